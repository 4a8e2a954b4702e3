"""What every workload has."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any, ClassVar

import attrs

from benchmarks.crash.client import Client

Thread = dict[str, Any]
"""As `GET /threads/{id}` gives it, with its messages."""


@attrs.frozen
class History:
    """What the harness knows of a run, and its clients do not."""

    outages: list[tuple[float, float]]
    """The start and the end of each time in which no server was running."""
    journal: Path | None
    """SQLite's file."""


@attrs.define
class Workload:
    clients: ClassVar[int] = 1
    """How many tasks call `act`, each again and again."""

    threads: dict[str, Any] = attrs.field(factory=dict)
    """By the id of each thread, what `faults_in` must know of it."""

    async def act(self, client: Client) -> None:
        """Do one piece of work, such that its threads end without further help. Remember the answers."""
        raise NotImplementedError

    async def finish(self, client: Client) -> None:
        """Stop what would go on by itself."""

    async def thread_ids(self, client: Client) -> list[str]:
        """All the threads that the work has caused. It is asked once none is active."""
        return list(self.threads)

    def faults_in(self, thread: Thread) -> list[str]:
        """What is wrong with one of them."""
        raise NotImplementedError

    async def other_faults(self, client: Client, history: History) -> list[str]:
        """What is wrong, and shows in no one thread's messages. It is asked last."""
        return []


def differs(what: str, found: object, expected: object) -> list[str]:
    return [] if found == expected else [f"{what}: {found}, not {expected}"]


def replies(thread: Thread) -> list[Any]:
    return [message for message in thread["messages"] if message["to"] == "console"]


def fields(messages: Iterable[Any], *names: str) -> list[tuple[Any, ...]]:
    """Those fields of each message, or else of its payload."""
    return [tuple((message["payload"] | message).get(name) for name in names) for message in messages]
