"""The resources of one version of the config, as its steps see them. `xmlpipeline.resources` opens them."""

import threading
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import attrs
import trio

from xmlpipeline.errors import suggestion
from xmlpipeline.pump.failures import PermanentError
from xmlpipeline.settings.specs import Loop


@attrs.frozen
class Resource:
    value: Any
    loop: Loop | None
    """The event loop that it belongs to. None where any handler may use it."""


class Resources:
    """Counts who uses them: steps, and threads and tasks that have outlasted theirs. Any thread may count."""

    def __init__(self, by_name: Mapping[str, Resource]) -> None:
        self._by_name = by_name
        self._users = 0
        self._lock = threading.Lock()
        self._token = trio.lowlevel.current_trio_token()
        self._unused: trio.Event | None = None

    def get(self, name: str, agent: str, loop: Loop) -> Any:
        """For a handler on `loop`. Raises `PermanentError`."""
        if (resource := self._by_name.get(name)) is None:
            raise no_such_resource(name, self._by_name)
        if resource.loop not in (None, loop):
            raise PermanentError(
                f"the resource {name!r} belongs to the {resource.loop} loop, and {agent} runs on {loop}; "
                "give both the same `loop`"
            )
        return resource.value

    def __enter__(self) -> None:
        self.acquire()

    def __exit__(self, *_: object) -> None:
        self.release()

    def acquire(self) -> None:
        with self._lock:
            self._users += 1

    def release(self) -> None:
        with self._lock:
            self._users -= 1
            if not self._users and self._unused is not None:
                with suppress(trio.RunFinishedError):
                    self._token.run_sync_soon(self._unused.set)

    async def wait_unused(self) -> None:
        """For when no new step can get them."""
        with self._lock:
            if not self._users:
                return
            unused = self._unused = self._unused or trio.Event()
        await unused.wait()


def no_such_resource(name: str, known: Mapping[str, object]) -> PermanentError:
    advice = suggestion(str(name), known) or "; declare it under `resources`"
    return PermanentError(f"there is no resource {name!r}{advice}")
