"""The first difference between a recorded JSON value and today's, in words."""

import json
from typing import Any

from xmlpipeline.journal.changes import common_length
from xmlpipeline.settings.secrets import MASK

MAX_SHOWN = 300
"""Characters of a value. Of a longer text, the part around the difference is shown."""
_BEFORE = 60

ABSENT: Any = object()


def difference(what: str, recorded: Any, today: Any) -> str | None:
    """None if there is none. The order of keys is none, and a recorded `***` stands for anything."""
    if (found := _first(recorded, today, "")) is None:
        return None
    path, recorded, today = found
    if isinstance(recorded, str) and isinstance(today, str):
        start = max(0, common_length(recorded, today) - _BEFORE)
        recorded, today = ("..." * bool(start) + text[start:] for text in (recorded, today))
    return contrast(f"{what} differs" + f" at {path.lstrip('.')}" * bool(path), shown(recorded), shown(today))


def contrast(headline: str, recorded: str, today: str) -> str:
    return f"{headline}\n  recorded: {recorded}\n  today:    {today}"


def matches(recorded: Any, today: Any) -> bool:
    return _first(recorded, today, "") is None


def shown(value: Any) -> str:
    text = "nothing" if value is ABSENT else json.dumps(value, ensure_ascii=False)
    return text if len(text) <= MAX_SHOWN else f"{text[:MAX_SHOWN]}..."


def _first(recorded: Any, today: Any, path: str) -> tuple[str, Any, Any] | None:
    if isinstance(recorded, dict) and isinstance(today, dict):
        places = {f"{path}.{k}": (recorded.get(k, ABSENT), today.get(k, ABSENT)) for k in recorded | today}
    elif isinstance(recorded, list) and isinstance(today, list):
        length = max(len(recorded), len(today))
        padded = (items + [ABSENT] * (length - len(items)) for items in (recorded, today))
        places = {f"{path}[{index}]": pair for index, pair in enumerate(zip(*padded, strict=True))}
    else:
        return None if _same_leaf(recorded, today) else (path, recorded, today)
    return next(filter(None, (_first(*pair, place) for place, pair in places.items())), None)


def _same_leaf(recorded: Any, today: Any) -> bool:
    if recorded == MASK:
        return today is not ABSENT
    if not (isinstance(recorded, str) and isinstance(today, str) and MASK in recorded):
        return bool(recorded == today) and isinstance(recorded, bool) == isinstance(today, bool)
    first, *middle, last = recorded.split(MASK)
    if not (today.startswith(first) and (rest := today[len(first) :]).endswith(last)):
        return False
    rest, position = rest[: len(rest) - len(last)], 0
    for piece in middle:
        if (position := rest.find(piece, position)) < 0:
            return False
        position += len(piece)
    return True
