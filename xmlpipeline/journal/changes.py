"""The difference between two JSON values, as a list of changes that makes one of the other.

A change is an object with a `path` of keys and indexes, and one of:

- `value`: what is put there;
- `remove`: true, for a key that goes;
- `keep`: the start and the end of the part of a list or a text that stays, with what comes `before` it and
  `after` it. So the change to a history that grows, or whose oldest entries go, is as small as what is new.
"""

import json
from collections.abc import Iterator, Sequence
from itertools import takewhile
from os.path import commonprefix
from typing import Any

Change = dict[str, Any]

MAX_DEPTH = 32
"""Below this a value is replaced as a whole."""
MIN_KEPT_CHARACTERS = 100
MAX_ALIGNMENTS = 8


def between(old: Any, new: Any, path: Sequence[str | int] = ()) -> list[Change]:
    if _same(old, new):
        return []
    if type(old) is type(new) and len(path) < MAX_DEPTH:
        if isinstance(new, dict) and [*new] == [*filter(new.__contains__, old), *_added(old, new)]:
            return _of_members(old, new, path)
        if isinstance(new, list) and (changes := _of_items(old, new, path)):
            return changes
        if isinstance(new, str) and (kept := common_length(old, new)) >= MIN_KEPT_CHARACTERS:
            return [_kept(path, new, 0, 0, kept)]
    return [{"path": [*path], "value": new}]


def applied(value: Any, changes: Sequence[Change]) -> Any:
    """`value` with the changes, which are made in place. Raises `ValueError` if one does not fit it."""
    root = {"": value}
    for change in changes:
        try:
            holder: Any = root
            path: list[Any] = ["", *change["path"]]
            *parents, last = path
            for key in parents:
                holder = holder[key]
            if "keep" in change:
                old, (start, end) = holder[last], change["keep"]
                holder[last] = change.get("before", old[:0]) + old[start:end] + change.get("after", old[:0])
            elif change.get("remove"):
                del holder[last]
            else:
                holder[last] = change["value"]
        except (LookupError, TypeError, ValueError):
            raise ValueError(f"this change does not fit: {json.dumps(change)[:200]}") from None
    return root.get("")


def common_length(first: str, second: str) -> int:
    """How many characters two texts begin with alike."""
    return len(commonprefix([first, second]))  # noqa: RUF071


def _same(old: Any, new: Any) -> bool:
    """To Python, 1, 1.0 and True are equal, and so are objects with their keys in another order."""
    return bool(old == new) and (isinstance(old, str) or json.dumps(old) == json.dumps(new))


def _added(old: dict[str, Any], new: dict[str, Any]) -> list[str]:
    return [key for key in new if key not in old]


def _of_members(old: dict[str, Any], new: dict[str, Any], path: Sequence[str | int]) -> list[Change]:
    changes: list[Change] = [{"path": [*path, key], "remove": True} for key in _added(new, old)]
    for key, member in new.items():
        here = [*path, key]
        changes += between(old[key], member, here) if key in old else [{"path": here, "value": member}]
    return changes


def _of_items(old: list[Any], new: list[Any], path: Sequence[str | int]) -> list[Change]:
    """Empty where no part of the list is worth keeping."""
    runs = [(_run(old[start:], new[place:]), start, place) for start, place in _alignments(old, new)]
    length, start, place = max(runs, key=lambda run: run[0], default=(0, 0, 0))
    if len(old) == len(new) and 2 * sum(a == b for a, b in zip(old, new, strict=True)) >= max(length + 1, 2):
        return [
            change for index, item in enumerate(new) for change in between(old[index], item, [*path, index])
        ]
    return [_kept(path, new, start, place, length)] if length else []


def _alignments(old: list[Any], new: list[Any]) -> Iterator[tuple[int, int]]:
    """Places at which a common run may begin. A list's first item may stay while those after it move."""
    for fixed in range(min(2, len(old), len(new))):
        yield from [(i, fixed) for i, item in enumerate(old) if item == new[fixed]][:MAX_ALIGNMENTS]
        yield from [(fixed, i) for i, item in enumerate(new) if item == old[fixed]][:MAX_ALIGNMENTS]


def _run(old: list[Any], new: list[Any]) -> int:
    length = sum(1 for _ in takewhile(lambda pair: pair[0] == pair[1], zip(old, new, strict=False)))
    return length if _same(old[:length], new[:length]) else 0


def _kept(path: Sequence[str | int], new: Sequence[Any], start: int, place: int, length: int) -> Change:
    around = {"before": new[:place], "after": new[place + length :]}
    return {"path": [*path], "keep": [start, start + length], **{k: v for k, v in around.items() if v}}
