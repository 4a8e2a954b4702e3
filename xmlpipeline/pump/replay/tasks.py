"""The tasks and deadlines of a running handler.

Trio runs ready tasks in a random order, which a repeat could not follow. So a handler's tasks begin in the
order in which they were started, each gets an id from who started it, and it is known when all of them wait.
A handler that runs on another event loop is `Remote`: its bridge does the same for its tasks there.
"""

import math
import sys
from collections import deque
from collections.abc import Coroutine, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from hashlib import blake2b
from typing import Any, Protocol, cast

import attrs
import trio
from trio.lowlevel import Task

MAX_SETTLING_ROUNDS = 100
"""How many turns a step's tasks get between two outcomes, if they never all wait."""
REMOTE_CALL = "a call from another event loop"
"""The name of a trio task that stands for a remote one, and so shares its branch."""
BY_A_SIBLING = "a task beside it has ended"
"""The reason for cancelling a remote call where trio would have a nursery do it."""


class Deadline(Protocol):
    """A timeout of the handler's own, such as a `trio.CancelScope`."""

    deadline: float

    @property
    def cancel_called(self) -> bool: ...

    def cancel(self) -> None: ...


class Remote(Protocol):
    """The tasks of a step that run on another event loop."""

    @property
    def settled(self) -> bool:
        """Whether they have acted on all that they were told, and trio has heard the result."""

    async def settle(self) -> None:
        """Return when they have said all that they have to say by now."""


@attrs.frozen
class RemoteCaller:
    """What a call would find on its own stack, if it were made on trio."""

    deadlines: Sequence[Deadline]
    handling: BaseException | None


remote_caller: ContextVar[RemoteCaller | None] = ContextVar("remote_caller", default=None)


@attrs.define(eq=False)
class Tasks:
    """All the tasks of one step."""

    several: bool = False
    runnable: set[Task] = attrs.field(factory=set)
    unstarted: deque[Task] = attrs.field(factory=deque)
    remote: Remote | None = None

    async def settle(self) -> None:
        """Return when each of them waits for something."""
        for _ in range(MAX_SETTLING_ROUNDS):
            if self.remote is not None and not self.remote.settled:
                await self.remote.settle()
            elif self.runnable:
                await trio.lowlevel.checkpoint()
            else:
                return


@attrs.define(eq=False)
class Branch:
    """One task of a step, or the function of one of its `once` calls."""

    tasks: Tasks = attrs.field(factory=Tasks)
    id: str = ""
    """The same in each run of the step; "" for the task that calls the handler."""
    inside: object = None
    """Stands for the outermost `once` whose function it belongs to."""
    functions: str = ""
    """The ids of all the `once` functions that it belongs to, as `Memo.inside` has them."""
    counts: dict[str, int] = attrs.field(factory=dict)

    def count(self, name: str) -> int:
        """How often this branch has come to `name`, with this time."""
        count = self.counts[name] = self.counts.get(name, 0) + 1
        return count

    def child(self, name: str, inside: object = None) -> "Branch":
        path = f"{self.id}/{name}/{self.count(name)}".encode(errors="replace")
        id_ = blake2b(path, digest_size=6).hexdigest()
        functions = self.functions if inside is None else f"{self.functions}/{id_}"
        return Branch(self.tasks, id_, self.inside or inside, functions)


current_branch: ContextVar[Branch | None] = ContextVar("current_branch", default=None)


@contextmanager
def in_branch(branch: Branch) -> Iterator[None]:
    token = current_branch.set(branch)
    try:
        yield
    finally:
        current_branch.reset(token)


class SpawnTracker(trio.abc.Instrument):
    """Gives each task that a handler starts its branch. One serves all the pumps of an event loop."""

    def task_spawned(self, task: Task) -> None:
        if (parent := task.context.get(current_branch)) is None:
            return
        own_branch = task.name != REMOTE_CALL
        parent.tasks.several |= own_branch
        trio.lowlevel.add_instrument(_RUNNABLE_TRACKER)  # Only now, since it costs every task a little.
        # A system task is a `def` handler's own call, made from its thread.
        if task.parent_nursery and task.parent_nursery.parent_task is not trio.lowlevel.current_root_task():
            if own_branch:
                task.context.run(current_branch.set, parent.child(task.name.partition(" at 0x")[0]))
            parent.tasks.unstarted.append(task)
            task.coro = cast(Any, _begin_in_order(parent.tasks.unstarted, task.coro))


async def _begin_in_order(unstarted: deque[Task], coro: Coroutine[Any, Any, Any]) -> Any:
    """So that the same task is first at a lock, a limiter or a shared list in every run."""
    while unstarted[0] is not trio.lowlevel.current_task():
        await trio.lowlevel.cancel_shielded_checkpoint()
    unstarted.popleft()
    return await coro


class _RunnableTracker(trio.abc.Instrument):
    def task_scheduled(self, task: Task) -> None:
        if (branch := task.context.get(current_branch)) is not None:
            branch.tasks.runnable.add(task)

    def before_task_step(self, task: Task) -> None:
        if (branch := task.context.get(current_branch)) is not None:
            branch.tasks.runnable.discard(task)


SPAWN_TRACKER = SpawnTracker()
_RUNNABLE_TRACKER = _RunnableTracker()


def being_handled() -> BaseException | None:
    """The exception that the caller is handling."""
    return sys.exception() if (caller := remote_caller.get()) is None else caller.handling


def deadlines_within(outer: trio.CancelScope) -> list[Deadline]:
    """The scopes with a deadline that can cancel this task, inside `outer`, and outermost first.

    Trio has no public way to list them. Without this one there are none, and a repeat waits them out.
    """
    scopes: list[Any] = []
    status = getattr(trio.lowlevel.current_task(), "_cancel_status", None)
    while (scope := getattr(status, "_scope", outer)) is not outer:
        if scope.deadline != math.inf:
            scopes.append(scope)
        status = None if scope.shield else getattr(status, "parent", None)
    caller = remote_caller.get()
    return [*(caller.deadlines if caller else ()), *reversed(scopes)]
