"""The children of an element that is being written, and where new ones go among them."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from itertools import accumulate

import attrs

from xmlpipeline.payloads.xsd.content import Content
from xmlpipeline.payloads.xsd.markup import indentation

MAX_SEARCHED = 200
"""Among up to this many children, every place is tried for one that is hard to place."""


@attrs.define(eq=False)
class Item:
    """A child element's full name, its key in the dict, and its text."""

    name: str
    key: str
    xml: str


class Layout:
    """An element's content: `between[0]`, `items[0]`, `between[1]`, and so on.

    The methods take the indexes of the content as it was, and `arrange` carries out what they were told.
    """

    def __init__(self, content: Content, between: list[str], items: list[Item | None]) -> None:
        self.between = between
        self.items = items
        """None is a child that was removed."""
        self._content = content
        self._inserted: defaultdict[int, list[Item]] = defaultdict(list)
        self._appended: list[Item] = []

    def insert(self, index: int, item: Item) -> None:
        self._inserted[index].append(item)

    def append(self, item: Item) -> None:
        """Add a child after the last one that the content model puts before it or beside it."""
        self._appended.append(item)

    def arrange(self) -> list[Item]:
        """The children, in an order that the content model takes if one is found. `between` fits them."""
        content, added = self._content, [*self._appended]
        added += [item for items in self._inserted.values() for item in items]
        changed, fresh = bool(added) or None in self.items, not self.items
        self._place_appended()
        items = self._merge()
        names = [item.name for item in items]
        if not changed or len(set(names)) < 2 or content.ranks_suffice(names):
            return items
        if not (fresh and content.has_repeated_sequence) and content.accepts(names):
            return items
        if len(added) == 1 and len(items) <= MAX_SEARCHED and (found := self._search(items, added[0])):
            return found
        order = content.model_order(names)
        better = content.accepts([names[at] for at in order]) or not content.accepts(names)
        return [items[at] for at in order] if better else items

    def _place_appended(self) -> None:
        content, turns = self._content, Counter[str]()
        if not self._appended:
            return
        last_of_rank: dict[int, int] = {}
        last_of_key: dict[str, int] = {}
        for index, item in enumerate(self.items, 1):
            if item is not None:
                last_of_rank[content.rank(item.name)] = last_of_key[item.key] = index
        declared = {name: at for at, name in enumerate(content.declared)}

        def order(item: Item) -> tuple[int, ...]:
            if not (content.has_repeated_sequence and self.items):
                return (content.rank(item.name),)
            turns[item.key] += 1  # One of each name makes a round of the sequence.
            return content.rank(item.name), turns[item.key], declared.get(item.name, len(declared))

        ranks = sorted({*last_of_rank, *(content.rank(item.name) for item in self._appended)})
        places = dict(zip(ranks, accumulate((last_of_rank.get(each, 0) for each in ranks), max), strict=True))
        earlier, self._inserted = self._inserted, defaultdict(list)
        for item in sorted(self._appended, key=order):
            self.insert(max(places[content.rank(item.name)], last_of_key.get(item.key, 0)), item)
        for index, items in earlier.items():
            self._inserted[index] += items

    def _merge(self) -> list[Item]:
        """Where the content is not mixed, a child comes and goes with its indentation."""
        mixed, old = self._content.mixed, self.between
        items: list[Item] = []
        between = [""]
        for index, text in enumerate(old):
            indent = "" if mixed or not self.items else indentation(old[min(index, len(old) - 2)])
            if mixed:
                between[-1], text = between[-1] + text, ""
            for item in self._inserted.get(index, ()):
                between[-1] += indent
                items.append(item)
                between.append("")
            between[-1] += text
            if index == len(self.items):
                break
            if (kept := self.items[index]) is not None:
                items.append(kept)
                between.append("")
            else:
                between[-1] = between[-1].removesuffix(indent)
        self.between = between
        return items

    def _search(self, items: Sequence[Item], added: Item) -> list[Item] | None:
        """The last place for `added` that the model takes, among those that keep its list's order."""
        now = items.index(added)
        others = [*items[:now], *items[now + 1 :]]
        namesakes = [at for at, item in enumerate(others) if item.key == added.key]
        first = max((at + 1 for at in namesakes if at < now), default=0)
        last = min((at for at in namesakes if at >= now), default=len(others))
        for place in range(last, first - 1, -1):
            tried = [*others[:place], added, *others[place:]]
            if self._content.accepts([item.name for item in tried]):
                self.between.insert(place, self.between.pop(now + self._content.mixed))
                return tried
        return None
