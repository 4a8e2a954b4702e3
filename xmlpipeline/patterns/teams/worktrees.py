"""A team's files: making its worktrees, committing each turn's edits, and listing the changes.

Nothing here writes to the user's own checkout or its index, and each part can be done again after a crash.
"""

import os
import shutil
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import attrs
import trio

from xmlpipeline.patterns.teams.feed import storable
from xmlpipeline.patterns.teams.git import Git, open_git
from xmlpipeline.patterns.teams.processes import CommandFailed, file_lock
from xmlpipeline.patterns.teams.records import TeamSpec, TeamState
from xmlpipeline.patterns.teams.workspace import Repository, find_repository
from xmlpipeline.settings import OrganismSpec

MAX_FILES = 10_000

_PATCH = ("--patch", "--stat=200", "--stat-count=100", "--find-renames", "--no-ext-diff", "--no-textconv")


@attrs.define
class FileChanges:
    files: set[str] = attrs.field(factory=set)
    problems: list[str] = attrs.field(factory=list)

    @property
    def listed(self) -> list[str]:
        return sorted(map(storable, self.files))[:MAX_FILES]

    @property
    def caveats(self) -> list[str]:
        """Why `listed` may lack some files."""
        cut = f"Only the first {MAX_FILES} of {len(self.files)} changed files are listed."
        return [*self.problems, cut] if len(self.files) > MAX_FILES else self.problems


@attrs.frozen
class TeamFiles:
    organism: OrganismSpec
    spec: TeamSpec

    @property
    def _repository(self) -> Repository:
        assert self.spec.site.repository is not None
        return self.spec.site.repository

    async def prepare(self) -> str | None:
        """Make the worktrees; or, with none, return git's name for the files as they are now.

        Raises `Untracked`, `CommandFailed` or `OSError`.
        """
        spec = self.spec
        await self._make_folder()
        if spec.site.repository is None:
            await find_repository(self.organism, Path(spec.site.directory))  # It raises the reason.
            raise CommandFailed("git could not read the repository when the team was made")
        if not spec.worktrees:
            return await self._tree(await self._shared(), spec.site.repository.base)
        git, base = await self._git(Path(self._repository.top)), self._repository.base or ""
        for member in spec.members:
            path = spec.worktree(member.name)
            await self._remove(git, path)  # In case a crash left it half made.
            branch = spec.branch(member.name)
            await git.run("worktree", "add", "--no-checkout", "-B", branch, str(path), base)
            # Settings can depend on the branch and the folder, so they are looked at again from inside.
            inside = await open_git(self.organism, path, git.lock, GIT_WORK_TREE=str(path))
            await inside.run("read-tree", "--reset", "-u", "HEAD")
        return None

    async def commit_turn(self, name: str) -> None:
        """Commit a member's edits to its branch, once its processes are gone.

        Raises `CommandFailed` or `OSError`.
        """
        path, branch = self.spec.worktree(name), self._ref(name)
        async with file_lock(self.spec.lock(name)):
            if not await _is_folder(path):
                raise CommandFailed(f"its worktree {path} is gone")
            git = await self._git(path)
            await _commit(git, name, branch, await self._tree(git, branch, name))
            # Otherwise the worktree's own index would undo that commit in the next one that the member makes.
            own = await trio.to_thread.run_sync(_git_directory_of, path, self._repository)
            git = await open_git(
                self.organism, path, self.spec.lock("git"), GIT_DIR=own, GIT_WORK_TREE=str(path)
            )
            await git.run("read-tree", "--reset", "HEAD")

    async def patches(self, names: Sequence[str]) -> dict[str, str]:
        """What each of these members has on its branch, as a diff; or why that is unknown."""
        patches = {}
        for name in names:
            try:
                git = await open_git(self.organism, Path(self._repository.git_directory), GIT_DIR=".")
                ends = self._repository.base or "", self._ref(name)
                patches[name] = await git.run("diff-tree", *_PATCH, *ends, "--")
            except CommandFailed as failure:
                patches[name] = f"The branch could not be read: {failure}"
        return patches

    async def changes(self, state: TeamState, *, closing: bool) -> FileChanges:
        """What the team has changed, once its processes are gone. `closing` also commits and clears up.

        A worktree that holds anything which could not be committed is left where it is.
        """
        changes = FileChanges()
        for name in state.seats:
            try:
                await self._make_folder()
                async with file_lock(self.spec.lock(name)):
                    if self.spec.worktrees:
                        await self._collect(name, state.formed, closing, changes)
            except (CommandFailed, OSError) as failure:
                changes.problems.append(f"The files of {name} are left as they are: {failure}")
        if state.first_tree is not None:
            try:
                git = await self._shared()
                changes.files |= await _differing(
                    git, state.first_tree, await self._tree(git, state.first_tree)
                )
            except (CommandFailed, OSError) as failure:
                changes.problems.append(f"The changed files could not be listed: {failure}")
        return changes

    async def clear(self) -> None:
        """Remove the team's folder, unless a worktree is left in it."""
        for member in self.spec.members:
            if await trio.Path(self.spec.worktree(member.name)).exists():
                return
        await trio.to_thread.run_sync(shutil.rmtree, self.spec.folder, True)

    async def _make_folder(self) -> None:
        folder = trio.Path(self.spec.folder)
        await folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        await (folder / "objects").mkdir(exist_ok=True)
        await (folder / ".gitignore").write_text("*\n")  # The workspace may lie in the user's checkout.

    async def _git(self, directory: Path, top: Path | None = None) -> Git:
        """Git, told where the repository is, since a member can rewrite the `.git` file of its worktree."""
        where = {"GIT_DIR": self._repository.git_directory, "GIT_WORK_TREE": str(top or directory)}
        return await open_git(self.organism, directory, self.spec.lock("git"), **where)

    async def _shared(self) -> Git:
        """Git in the working directory, with what it stores going to the team's folder."""
        git = await self._git(Path(self.spec.site.directory), Path(self._repository.top))
        theirs = f"{self._repository.git_directory}/objects".replace("\\", "\\\\").replace('"', '\\"')
        ours = str(self.spec.folder / "objects")
        return git.using({"GIT_OBJECT_DIRECTORY": ours, "GIT_ALTERNATE_OBJECT_DIRECTORIES": f'"{theirs}"'})

    async def _tree(self, git: Git, start: str | None, member: str | None = None) -> str:
        """Store the files that are not ignored, by way of an index of our own.

        A member's index is kept from turn to turn, so that git reads only the files that have changed.
        """
        index = self.spec.folder / (f"{member}.index" if member else "index")
        await trio.Path(f"{index}.lock").unlink(missing_ok=True)
        git = git.using({"GIT_INDEX_FILE": str(index)})
        await git.run("read-tree", *(["--reset"] if member else []), start or "--empty")
        # Git would look into a repository inside this one, under settings that nobody has disabled.
        inner = []
        for entry in await git.entries("ls-files", "-z", "-t", "--stage", "--others", "--exclude-standard"):
            if entry.startswith("? ") and entry.endswith("/"):
                inner.append(entry[2:-1])
            elif entry.startswith("H 160000 "):
                inner.append(entry.partition("\t")[2])
        paths = [".", ":(exclude,glob)**/.xmlpipeline/**", *(f":(exclude,literal){path}" for path in inner)]
        await git.run("add", "--all", "--pathspec-from-file=-", "--pathspec-file-nul", stdin="\0".join(paths))
        return await git.run("write-tree")

    def _ref(self, name: str) -> str:
        return f"refs/heads/{self.spec.branch(name)}"

    async def _collect(self, name: str, formed: bool, closing: bool, changes: FileChanges) -> None:
        path, branch = self.spec.worktree(name), self._ref(name)
        present = await _is_folder(path)
        git = await self._git(path if present else Path(self._repository.top))
        if formed:  # Until then a worktree may be half filled, which is nobody's work.
            tree = await self._tree(git, branch, name) if present else branch
            changes.files |= await _differing(git, self._repository.base or "", tree)
            if closing and present:
                await _commit(git, name, branch, tree)
        if closing:
            if present and await trio.to_thread.run_sync(_holds_repository, path):
                raise CommandFailed(f"{path} holds another repository, which a commit cannot keep")
            if present and formed and (submodule := await _filled_submodule(git, branch)):
                raise CommandFailed(f"{submodule} is a submodule, whose files a commit cannot keep")
            await self._remove(attrs.evolve(git, directory=Path(self._repository.top)), path)

    async def _remove(self, git: Git, path: Path) -> None:
        # Moved away at a stroke, or after a crash its missing files would be committed as deletions.
        trash = path.with_suffix(".removed")
        await trio.to_thread.run_sync(shutil.rmtree, trash, True)
        with suppress(FileNotFoundError):
            await trio.Path(path).rename(trash)
        with suppress(CommandFailed):  # Git may have forgotten it already, or never have known it.
            forgetting = git.using({"GIT_WORK_TREE": self._repository.top})
            await forgetting.run("worktree", "remove", "--force", "--force", str(path))
        await trio.to_thread.run_sync(shutil.rmtree, trash, True)


async def _is_folder(path: Path) -> bool:
    return await trio.Path(path).is_dir() and not await trio.Path(path).is_symlink()


def _git_directory_of(worktree: Path, repository: Repository) -> str:
    """Where git keeps a worktree's HEAD and index, by the repository's word and not the worktree's."""
    for link in Path(repository.git_directory).glob("worktrees/*/gitdir"):
        with suppress(FileNotFoundError):  # Another team's worktree may be on its way out.
            target = link.parent / os.fsdecode(link.read_bytes().rstrip(b"\n"))
            if target.parent.resolve() == worktree.resolve():
                return str(link.parent)
    raise CommandFailed(f"git no longer knows the worktree {worktree}")


async def _differing(git: Git, old: str, new: str) -> set[str]:
    return set(await git.entries("diff-tree", "-r", "-z", "--name-only", "--no-renames", old, new))


async def _commit(git: Git, author: str, branch: str, tree: str) -> None:
    tip, committed = (await git.run("rev-parse", branch, f"{branch}^{{tree}}")).split()
    if tree == committed:
        return
    for role in ("AUTHOR", "COMMITTER"):
        git = git.using({f"GIT_{role}_NAME": author, f"GIT_{role}_EMAIL": f"{author}@xmlpipeline.invalid"})
    message = f"Keep the uncommitted work of {author}"
    commit = await git.run("commit-tree", "--no-gpg-sign", "-p", tip, "-m", message, tree)
    await git.run("update-ref", "--no-deref", branch, commit, tip)


async def _filled_submodule(git: Git, commit: str) -> Path | None:
    """A submodule's folder that has files. It starts empty in a worktree, and git ignores what is added."""
    for entry in await git.entries("ls-tree", "-r", "-d", "-z", commit):
        folder = trio.Path(git.directory, entry.partition("\t")[2])
        if entry.startswith("160000 ") and await folder.is_dir() and list(await folder.iterdir()):
            return Path(folder)
    return None


def _holds_repository(worktree: Path) -> bool:
    inner = (folders + files for place, folders, files in os.walk(worktree) if place != str(worktree))
    return any(".git" in names for names in inner)
