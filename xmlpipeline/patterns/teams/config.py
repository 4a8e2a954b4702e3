"""The `teams` section: which programs a team may launch, and where."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated

import attrs

from xmlpipeline.settings import ConfigSection
from xmlpipeline.settings.base_types import Matching
from xmlpipeline.settings.environment import VARIABLE_NAME
from xmlpipeline.settings.field_types import AgentRef, Count, Duration, ModelRef, Size
from xmlpipeline.settings.load_context import Section

# A program's name becomes part of a branch's name and of a folder's.
_ProgramName = Annotated[
    str, Matching(r"[A-Za-z0-9][A-Za-z0-9_-]{0,39}", "a name of up to 40 letters, digits, '-' and '_'")
]
_VariableName = Annotated[str, Matching(VARIABLE_NAME.pattern, "the name of an environment variable")]


@attrs.frozen(kw_only=True)
class ProgramSpec:
    """What takes a member's turns: a command, a model or an agent."""

    command: tuple[str, ...] = ()
    """Run with no shell. Its first word is looked for on PATH, or is a path from this file's folder."""
    model: ModelRef | None = None
    agent: AgentRef | None = None
    env: Mapping[_VariableName, str] = attrs.field(factory=dict, repr=False)
    """Variables for the command, which inherits only a few harmless ones."""
    timeout: Duration | None = None
    """For one turn, in place of turn_timeout."""

    def check(self, section: Section) -> None:
        if sum(map(bool, (self.command, self.model, self.agent))) != 1:
            section.report("a program needs exactly one of 'command', 'model' and 'agent'")
        elif self.env and not self.command:
            section.report("'env' is only for a program that has a 'command'", "env")
        elif any("\0" in word for word in (*self.command, *self.env.values())):
            section.report("a command and its variables cannot hold a NUL")


@attrs.frozen(kw_only=True)
class TeamsSpec:
    roots: tuple[Path, ...] = ()
    """A team works only in or under these folders. By default, this file's folder."""
    programs: Mapping[_ProgramName, ProgramSpec] = attrs.field(factory=dict)
    """Nothing else can be launched."""
    turn_timeout: Duration = 600.0
    max_output: Size = 256 * 1024
    """Of one reply."""
    concurrency: Count = 16
    """Turns running at once, across teams."""
    summary_model: ModelRef | None = None
    """Writes a team's result. Without it, the result is taken from the members' own words."""
    workspace: Path | None = None
    """Where the members' worktrees go. By default, .xmlpipeline/teams beside this file."""
    feed_files: Path | None = None
    """If set, each team's feed is copied to TEAM/messages.jsonl in this folder."""


TEAMS = ConfigSection("teams", TeamsSpec, TeamsSpec())
