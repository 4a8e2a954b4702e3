"""Where a team may work."""

import os
from contextlib import suppress
from pathlib import Path

import attrs
import trio

from xmlpipeline.config import OrganismSpec
from xmlpipeline.errors import Malformed
from xmlpipeline.patterns.teams.git import open_git
from xmlpipeline.patterns.teams.processes import CommandFailed
from xmlpipeline.pump import Context, System

SURVEYOR = "system.team.surveyor"


@attrs.frozen
class Repository:
    top: str
    git_directory: str
    """The one that all of its worktrees share."""
    base: str | None
    """The commit that was checked out when the team was made, if there was one."""


@attrs.frozen
class Site:
    """Absolute paths on the team's node. `directory` has no symbolic link in it."""

    directory: str
    workspace: str
    repository: Repository | None


@attrs.frozen
class Survey:
    directory: str | None
    worktrees: bool


@attrs.frozen
class Findings:
    site: Site | None = None
    refusal: str | None = None


async def surveyor(asked: Survey, ctx: Context) -> Findings:
    try:
        return Findings(site=await survey(System(ctx).service(OrganismSpec), asked))
    except Malformed as refusal:
        return Findings(refusal=refusal.message)


async def survey(spec: OrganismSpec, asked: Survey) -> Site:
    """Look at a directory of this host, and change nothing. Raises `Malformed` if it will not do."""
    directory = await permitted(spec, asked.directory or "", "workingDirectory")
    workspace = str(spec.teams.workspace or spec.directory / ".xmlpipeline" / "teams")
    try:
        repository = await _repository(spec, directory)
    except CommandFailed as failure:
        if asked.worktrees:
            raise Malformed(f"useWorktrees needs a git repository in {directory}: {failure}") from None
        return Site(str(directory), workspace, None)
    if asked.worktrees:
        if repository.base is None:
            raise Malformed(f"useWorktrees needs a commit to start from, and {repository.top} has none")
        for path in (repository.top, repository.git_directory):
            await permitted(spec, path, "the repository")
    return Site(str(directory), workspace, repository)


async def permitted(spec: OrganismSpec, path: str, what: str) -> Path:
    """The real path of a folder under the roots, from the first of which a relative one starts."""

    def check() -> Path:
        roots = [os.path.realpath(root) for root in spec.teams.roots or [spec.directory]]
        real = Path(os.path.realpath(os.path.join(roots[0], os.path.expanduser(path))))
        if not any(real.is_relative_to(root) for root in roots):
            raise Malformed(f"{what} {path!r} is outside teams.roots")
        if not os.path.isdir(real) or not str(real).isprintable():
            raise Malformed(f"{what} {path!r} is not a folder")
        return real

    return await trio.to_thread.run_sync(check)


async def _repository(spec: OrganismSpec, directory: Path) -> Repository:
    git = await open_git(spec, directory)
    found = await git.run("rev-parse", "--path-format=absolute", "--show-toplevel", "--git-common-dir")
    top, _, git_directory = found.partition("\n")
    if not directory.is_relative_to(top) or not git_directory.isprintable():
        raise CommandFailed("its work tree is somewhere else")
    base = None
    with suppress(CommandFailed):
        base = await git.run("rev-parse", "--verify", "HEAD^{commit}")
    return Repository(top, git_directory, base)
