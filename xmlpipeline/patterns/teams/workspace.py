"""A team's working directory: where it may be, and the repository that it is in."""

import os
import re
from pathlib import Path

import attrs
import trio

from xmlpipeline.errors import Malformed
from xmlpipeline.patterns.kernel import Context, System
from xmlpipeline.patterns.teams.config import TEAMS
from xmlpipeline.patterns.teams.git import Git, open_git
from xmlpipeline.patterns.teams.processes import CommandFailed
from xmlpipeline.settings import OrganismSpec

SURVEYOR = "system.team.surveyor"
BRANCHES = "collab"

_UNSAFE_CHARACTERS = re.compile(r"[\n\ud800-\udfff]")
"""What git cannot report on one line, or the journal cannot hold: bytes of a name that are not UTF-8."""


class Untracked(Exception):
    """Git does not follow the files of a directory."""


@attrs.frozen
class Repository:
    top: str
    git_directory: str
    """The one that all of its worktrees share."""
    base: str | None
    """The commit that was checked out when the team was made, if there was one."""


@attrs.frozen
class Site:
    """A team's absolute paths on its node. `directory` has no symbolic link in it."""

    directory: str
    workspace: str
    repository: Repository | None


@attrs.frozen
class Survey:
    """A request to check a working directory."""

    directory: str | None
    worktrees: bool


@attrs.frozen
class Findings:
    """The answer to a `Survey`: the paths, or why the directory will not do."""

    site: Site | None = None
    refusal: str | None = None

    _stored_ref = "xmlpipeline.patterns.teams.site:Findings"


async def answer_survey(asked: Survey, ctx: Context) -> Findings:
    try:
        return Findings(site=await inspect_directory(System(ctx).service(OrganismSpec), asked))
    except Malformed as refusal:
        return Findings(refusal=refusal.message)


async def inspect_directory(organism: OrganismSpec, asked: Survey) -> Site:
    """Look at a directory of this host, and change nothing. Raises `Malformed` if it will not do."""
    directory = await resolve_under_roots(organism, asked.directory or "", "workingDirectory")
    workspace = str(TEAMS.of(organism).workspace or organism.directory / ".xmlpipeline" / "teams")
    try:
        git, repository = await find_repository(organism, directory)
        if asked.worktrees:
            await _require_worktrees(organism, git, repository)
    except (CommandFailed, Untracked) as failure:
        if asked.worktrees:
            raise Malformed(f"useWorktrees needs a git repository in {directory}: {failure}") from None
        return Site(str(directory), workspace, None)  # The team reports why, when it forms.
    return Site(str(directory), workspace, repository)


async def find_repository(organism: OrganismSpec, directory: Path) -> tuple[Git, Repository]:
    """The repository that tracks a directory. Raises `Untracked` or `CommandFailed`."""
    # Git takes longer to say this than a look does, and says it less plainly.
    if not await trio.to_thread.run_sync(_under_git, directory):
        raise Untracked("neither the folder nor one above it has a .git")
    git = await open_git(organism, directory)
    repository = await _repository(git)
    if directory != Path(repository.top) and await git.query("check-ignore", str(directory)) is not None:
        raise Untracked("the folder is in a repository, but git ignores it")
    return git, repository


async def resolve_under_roots(organism: OrganismSpec, path: str, what: str) -> Path:
    """The real path of a folder under the roots, from the first of which a relative one starts."""

    def check() -> Path:
        roots = [os.path.realpath(root) for root in TEAMS.of(organism).roots or [organism.directory]]
        real = Path(os.path.realpath(os.path.join(roots[0], os.path.expanduser(path))))
        if not any(real.is_relative_to(root) for root in roots):
            raise Malformed(f"{what} {path!r} is outside teams.roots")
        if not os.path.isdir(real):
            raise Malformed(f"{what} {path!r} is not a folder")
        if _UNSAFE_CHARACTERS.search(str(real)):
            raise Malformed(f"{what} {path!r} has a line break, or bytes that are not UTF-8, in its path")
        if not os.access(real, os.X_OK):
            raise Malformed(f"{what} {path!r} may not be entered by the server's user")
        return real

    return await trio.to_thread.run_sync(check)


def _under_git(directory: Path) -> bool:
    return any(os.path.lexists(folder / ".git") for folder in (directory, *directory.parents))


async def _repository(git: Git) -> Repository:
    found = await git.run("rev-parse", "--path-format=absolute", "--show-toplevel", "--git-common-dir")
    top, _, git_directory = found.partition("\n")
    if not git.directory.is_relative_to(top) or _UNSAFE_CHARACTERS.search(git_directory):
        raise CommandFailed("its work tree is somewhere else")
    return Repository(top, git_directory, await git.query("rev-parse", "--verify", "--quiet", "HEAD"))


async def _require_worktrees(organism: OrganismSpec, git: Git, repository: Repository) -> None:
    if repository.base is None:
        raise Malformed(f"useWorktrees needs a commit to start from, and {repository.top} has none")
    for path in (repository.top, repository.git_directory):
        await resolve_under_roots(organism, path, "the repository")
    if await git.query("rev-parse", "--verify", "--quiet", f"refs/heads/{BRANCHES}"):
        raise Malformed(f"useWorktrees makes branches under {BRANCHES}/, so rename the branch {BRANCHES!r}")
