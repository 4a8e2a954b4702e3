"""Which payloads are too large to be worked on in the event loop, and the thread that takes them."""

from collections.abc import Callable
from itertools import islice
from typing import Any, TypeVar

import trio
from lxml import etree

from xmlpipeline.journal.driver import on_virtual_clock
from xmlpipeline.payloads.document import origin_of

T = TypeVar("T")

MAX_INLINE_CHARACTERS = 64 * 1024
MAX_INLINE_MEMBERS = 2000


def is_long(xml: str) -> bool:
    return len(xml) > MAX_INLINE_CHARACTERS


def is_large(value: object) -> bool:
    """Whether an element or a dict that is not yet checked is large, or is part of a long document."""
    if isinstance(value, etree._Element):
        return next(islice(value.iter(), MAX_INLINE_MEMBERS, None), None) is not None
    found: list[Any] = [value]
    for each in found:
        if isinstance(each, dict | list | tuple):
            origin = origin_of(each)
            if len(found) + len(each) > MAX_INLINE_MEMBERS or (origin is not None and is_long(origin.xml)):
                return True
            found += each.values() if isinstance(each, dict) else each
    return False


async def offload(work: Callable[[], T]) -> T:
    """Run `work` in a thread, to its end. A virtual clock would jump while a thread ran, so it gets none."""
    if on_virtual_clock():
        return work()
    with trio.CancelScope(shield=True):
        result = await trio.to_thread.run_sync(work)
    return result  # noqa: RET504 (mypy takes the scope for one that may end the block early)
