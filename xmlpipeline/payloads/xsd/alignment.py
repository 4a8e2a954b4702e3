"""Which children of an edited element stay, and where new ones go, with all its lists considered together.

One list does not tell which of two equal values was removed. The content model and the other lists often do.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from functools import cache
from heapq import heappop, heappush
from itertools import count
from operator import add
from typing import Any, NamedTuple

import attrs

from xmlpipeline.payloads.xsd.content import Content
from xmlpipeline.payloads.xsd.content_models import Progress, advance, is_complete
from xmlpipeline.payloads.xsd.existing import Old
from xmlpipeline.payloads.xsd.views import fingerprint, same

MAX_STEPS = 50_000
"""Of one search, besides ten for each child."""

Step = tuple[int, bool, "Item | None"]
"""An old child's index, whether the step uses up its place, and what is written in or before that place."""
_Cost = tuple[int, int, int, int]
"""Children changed; rounds of a repeating sequence cut into; runs of changes; how early they come."""


@attrs.define(eq=False)
class Item:
    """A child element's full name, its key in the dict, its text and its value."""

    name: str
    key: str
    xml: str
    value: Any
    source: Old | None
    """The old child that it was paired with."""
    certain: bool
    """Whether it is known to be that child, and no other of equal value."""

    def stands_for(self, old: Old) -> bool:
        if self.source is old and (self.certain or isinstance(self.value, dict)):
            return True
        return not self.certain and same(self.value, old.value)


class _State(NamedTuple):
    place: int
    written: tuple[int, ...]
    """How many items of each list."""
    progress: Progress
    last: str | None
    changing: bool


class Alignment:
    """A search for the fewest changes that make `lists` of `olds`. It moves no child that was not touched."""

    def __init__(
        self,
        content: Content,
        olds: Sequence[Old],
        slots: Sequence[Item | None],
        lists: dict[str, list[Item]],
    ) -> None:
        self._content, self._olds = content, olds
        self._order = {name: at for at, name in enumerate(content.declared)}
        self._advance = cache(advance)
        groups: dict[str, list[Old]] = {key: [] for key in lists}
        for old in olds:
            groups.setdefault(old.child.key, []).append(old)
        self._numbers = {key: at for at, key in enumerate(groups)}
        self._lists = [lists.get(key, []) for key in groups]
        both = list(zip(groups.values(), self._lists, strict=True))
        self._only_adds = all(_is_within(group, items) for group, items in both)
        self._only_removes = all(_is_within(items, group) for group, items in both)
        before = Counter((old.child.key, fingerprint(old.value)) for old in olds)
        after = Counter((each.key, fingerprint(each.value)) for items in self._lists for each in items)
        self._fixed = {
            at: item
            for at, item in enumerate(slots)
            if item is not None
            and item.source is olds[at]
            and (item.certain or before[(mark := (item.key, fingerprint(item.value)))] == after[mark] == 1)
        }
        self._fixed_items = set(self._fixed.values())
        self._left = [(0,) * len(groups)]
        for old in reversed(olds):
            self._left.append(_one_more(self._left[-1], self._numbers[old.child.key]))
        self._left.reverse()

    def steps(self) -> list[Step] | None:
        """None if there is no way that the content model takes, or none is found within the limit."""
        ends = tuple(map(len, self._lists))
        start = _State(0, (0,) * len(ends), frozenset({((self._content.group, 0),)}), None, False)
        queue: list[Any] = [((), 0, (0, 0, 0, 0), start, None, None)]
        reached: dict[_State, tuple[_State, Step]] = {}
        turns, limit = count(-1, -1), MAX_STEPS + 10 * (len(self._olds) + sum(ends))
        while queue and len(reached) < limit:
            _, _, cost, state, previous, step = heappop(queue)
            if state in reached:
                continue
            reached[state] = previous, step
            if state.place == len(self._olds) and state.written == ends and is_complete(state.progress):
                steps = []
                while state != start:
                    state, step = reached[state]
                    steps.append(step)
                return steps[::-1]
            for following, step, price in self._moves(state):
                total = tuple(map(add, cost, price))
                lengths = zip(self._left[following.place], ends, following.written, strict=True)
                surplus = [left - (end - written) for left, end, written in lengths]
                if (self._only_adds and max(surplus) > 0) or (self._only_removes and min(surplus) < 0):
                    continue
                estimate = (total[0] + sum(map(abs, surplus)), *total[1:])
                heappush(queue, (estimate, next(turns), total, following, state, step))
        return None

    def _moves(self, state: _State) -> Iterator[tuple[_State, Step, _Cost]]:
        place, olds = state.place, self._olds
        old = olds[place] if place < len(olds) else None
        starts = old is None or self._starts_round(
            olds[place - 1].child.name if place else None, old.child.name
        )
        opens, early = not state.changing, len(olds) - place
        if old is not None and place not in self._fixed and not self._only_adds:
            removed = state._replace(place=place + 1, changing=True)
            yield removed, (place, True, None), (1, opens and not starts, opens, early)
        for number, items in enumerate(self._lists):
            if state.written[number] == len(items):
                continue
            item = items[state.written[number]]
            if not (progress := self._advance(state.progress, item.name)):
                continue
            after = _State(place, _one_more(state.written, number), progress, item.name, True)
            begins, free = self._starts_round(state.last, item.name), item not in self._fixed_items
            if free and not self._only_removes:
                yield after, (place, False, item), (1, opens and not begins, opens, early)
            if (
                old is None
                or old.child.key != item.key
                or self._fixed.get(place) is not (None if free else item)
            ):
                continue
            if (stays := item.stands_for(old)) or not (self._only_adds or self._only_removes):
                price = (0 if stays else 2, state.changing and not (starts and begins), 0, 0)
                yield after._replace(place=place + 1, changing=False), (place, True, item), price

    def _starts_round(self, previous: str | None, name: str) -> bool:
        if previous is None or self._content.rank(previous) != self._content.rank(name):
            return True
        return self._order.get(name, 0) <= self._order.get(previous, 0)


def _one_more(counts: tuple[int, ...], at: int) -> tuple[int, ...]:
    return (*counts[:at], counts[at] + 1, *counts[at + 1 :])


def _is_within(short: Sequence[Any], long: Sequence[Any]) -> bool:
    """Whether `long` has a counterpart for each of `short`, in order."""
    rest = iter(long)
    return all(
        any(each.stands_for(other) if isinstance(each, Item) else other.stands_for(each) for other in rest)
        for each in short
    )
