"""A team's files: making its worktrees, listing its changes, and committing them at the end.

Nothing here writes to the user's own checkout or its index, and each part can be done again after a crash.
"""

import os
import shutil
from contextlib import suppress
from pathlib import Path

import attrs
import trio

from xmlpipeline.patterns.teams.feed import storable
from xmlpipeline.patterns.teams.git import Git, open_git
from xmlpipeline.patterns.teams.processes import CommandFailed, file_lock
from xmlpipeline.patterns.teams.records import TeamSpec, TeamState
from xmlpipeline.patterns.teams.workspace import Repository
from xmlpipeline.settings import OrganismSpec

MAX_FILES = 10_000


@attrs.define
class FileChanges:
    files: set[str] = attrs.field(factory=set)
    problems: list[str] = attrs.field(factory=list)

    @property
    def listed(self) -> list[str]:
        return sorted(map(storable, self.files))[:MAX_FILES]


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

        Raises `CommandFailed` or `OSError`.
        """
        spec = self.spec
        await self._make_folder()
        if not spec.worktrees:
            repository = spec.site.repository
            return await self._tree(await self._shared(), repository.base) if repository else None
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

    async def _tree(self, git: Git, start: str | None) -> str:
        """Store the files that are not ignored, by way of an index of our own."""
        index = self.spec.folder / "index"
        await trio.Path(f"{index}.lock").unlink(missing_ok=True)
        git = git.using({"GIT_INDEX_FILE": str(index)})
        await git.run("read-tree", start or "--empty")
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

    async def _collect(self, name: str, formed: bool, closing: bool, changes: FileChanges) -> None:
        path, branch = self.spec.worktree(name), f"refs/heads/{self.spec.branch(name)}"
        present = await trio.Path(path).is_dir() and not await trio.Path(path).is_symlink()
        git = await self._git(path if present else Path(self._repository.top))
        if formed:  # Until then a worktree may be half filled, which is nobody's work.
            tip, committed = (await git.run("rev-parse", branch, f"{branch}^{{tree}}")).split()
            tree = await self._tree(git, tip) if present else committed
            changes.files |= await _differing(git, self._repository.base or "", tree)
            if closing and tree != committed:
                await _commit(git, name, branch, tip, tree)
        if closing:
            if present and await trio.to_thread.run_sync(_holds_repository, path):
                raise CommandFailed(f"{path} holds another repository, which a commit cannot keep")
            if present and formed and (submodule := await _filled_submodule(git, tip)):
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


async def _differing(git: Git, old: str, new: str) -> set[str]:
    return set(await git.entries("diff-tree", "-r", "-z", "--name-only", "--no-renames", old, new))


async def _commit(git: Git, author: str, branch: str, tip: str, tree: str) -> None:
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
