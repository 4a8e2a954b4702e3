"""Lets a step that is still on old code use a process pool after a reload.

`pickle` sends a function or a class as its name, and refuses unless that name leads to the very same object.
After a reload it leads to the new version's. For a pool, the name is enough.
"""

import pkgutil
from collections.abc import Iterable
from multiprocessing.reduction import ForkingPickler
from types import FunctionType
from typing import Any

_superseded: set[str] = set()


def send_by_name(module_names: Iterable[str]) -> None:
    """Call it before these modules are replaced."""
    _superseded.update(module_names)
    ForkingPickler.reducer_override = _reduce  # type: ignore[method-assign]


def _reduce(self: object, obj: Any) -> Any:
    if isinstance(obj, FunctionType | type) and obj.__module__ in _superseded and "<" not in obj.__qualname__:
        return pkgutil.resolve_name, (f"{obj.__module__}:{obj.__qualname__}",)
    return NotImplemented
