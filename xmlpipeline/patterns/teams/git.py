"""Git, run so that a repository's hooks and settings start no program."""

import os
import re
from collections.abc import Mapping
from pathlib import Path

import attrs

from xmlpipeline.patterns.teams import processes
from xmlpipeline.patterns.teams.processes import Command, CommandFailed
from xmlpipeline.settings import OrganismSpec

TIMEOUT = 120.0
MAX_OUTPUT = 256 * 1024 * 1024

_SETTINGS = {
    "core.hooksPath": os.devnull,
    "core.fsmonitor": "",
    "core.sparseCheckout": "false",
    "core.splitIndex": "false",
    "core.safecrlf": "false",
    "core.quotePath": "false",
    "submodule.recurse": "false",
    "gc.auto": "0",
    "maintenance.auto": "false",
}
# A partial clone would fetch what it lacks, through a helper that its own settings name.
_OFFLINE = {"GIT_ALLOW_PROTOCOL": "none", "GIT_NO_LAZY_FETCH": "1", "GIT_TERMINAL_PROMPT": "0"}
_DRIVER = re.compile(r"(filter|hook)\.(.*)\.[^.]+", re.DOTALL)
_DISABLED = {
    "filter": {"clean": "", "smudge": "", "process": "", "required": "false"},
    "hook": {"enabled": "false"},
}


@attrs.frozen
class Git:
    """A runner of git commands, from `open_git`. None may go into a submodule, which has its own settings."""

    program: str
    directory: Path
    env: Mapping[str, str]
    lock: Path | None

    def using(self, env: Mapping[str, str]) -> "Git":
        return attrs.evolve(self, env={**self.env, **env})

    async def run(self, *words: str, stdin: str = "") -> str:
        """Run a command, and return its output less the last line break. Raises `CommandFailed`."""
        command = Command(
            words=[self.program, "--no-pager", *words],
            directory=self.directory,
            env=self.env,
            stdin=os.fsencode(stdin),
            timeout=TIMEOUT,
            max_output=MAX_OUTPUT,
            lock=self.lock,
        )
        try:
            return os.fsdecode(await processes.run(command)).removesuffix("\n")
        except CommandFailed as failure:
            raise CommandFailed(f"git {words[0]}: {failure}", status=failure.status) from None

    async def query(self, *words: str) -> str | None:
        """The output of a command that says no with status 1, or None if it does. Raises `CommandFailed`."""
        try:
            return await self.run(*words)
        except CommandFailed as failure:
            if failure.status == 1:
                return None
            raise

    async def entries(self, *words: str) -> list[str]:
        """The output of a command that was given `-z`."""
        return (await self.run(*words)).split("\0")[:-1]


async def open_git(
    organism: OrganismSpec, directory: Path, lock: Path | None = None, **variables: str
) -> Git:
    """Git in `directory`, with every filter and hook that is set there now turned off."""
    env = processes.minimal_environment(organism) | _OFFLINE | variables
    git = Git(await processes.locate("git", env, directory), directory, env, lock)
    settings = dict(_SETTINGS)
    for name in await git.entries("config", "--list", "--name-only", "-z"):
        if driver := _DRIVER.fullmatch(name):
            settings |= {f"{driver[1]}.{driver[2]}.{k}": v for k, v in _DISABLED[driver[1]].items()}
    # Not with `-c`, which cannot spell a name that holds `=`.
    overrides = {"GIT_CONFIG_COUNT": str(len(settings))}
    for index, (key, value) in enumerate(settings.items()):
        overrides |= {f"GIT_CONFIG_KEY_{index}": key, f"GIT_CONFIG_VALUE_{index}": value}
    return git.using(overrides)
