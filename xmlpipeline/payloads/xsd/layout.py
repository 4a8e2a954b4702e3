"""The children of an element that is being written, and where new ones go among them."""

from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from itertools import accumulate

import attrs

from xmlpipeline.payloads.xsd.alignment import Alignment, Item
from xmlpipeline.payloads.xsd.content import Content
from xmlpipeline.payloads.xsd.existing import Old
from xmlpipeline.payloads.xsd.markup import indentation
from xmlpipeline.payloads.xsd.views import fingerprint, same


class NoPlace(Exception):
    """The content model takes the children only if some that were not touched are moved."""

    def __init__(self, keys: list[str]) -> None:
        self.keys = keys
        """Of the lists that gained or lost items."""


class Layout:
    """An element's content: `between[0]`, `items[0]`, `between[1]`, and so on.

    The methods take the indexes of the content as it was, and `arrange` carries out what they were told.
    """

    def __init__(self, content: Content, between: list[str], olds: list[Old], in_scope: bool) -> None:
        """With `in_scope`, the text of an old child means the same where it is written."""
        self.between = between
        self.items: list[Item | None] = [None] * len(olds)
        """None is a child that was removed."""
        self.lists: defaultdict[str, list[Item]] = defaultdict(list)
        """All the children, by key, in the dict's order."""
        self.in_scope = in_scope
        self._olds = olds
        self._content = content
        self._inserted: defaultdict[int, list[Item]] = defaultdict(list)
        self._appended: list[Item] = []

    def insert(self, index: int, item: Item) -> None:
        self._inserted[index].append(item)

    def append(self, item: Item) -> None:
        """Add a child after the last one that the content model puts before it or beside it."""
        self._appended.append(item)

    def arrange(self, write_new: Callable[[Item], str]) -> tuple[list[str], list[Item]]:
        """The texts and the children, in an order that the content model takes if one is found.

        `write_new` gives the text of a child that turns out to be new. Raises `NoPlace`.
        """
        content = self._content
        if (
            not self.items
            and self.between == [""]
            and content.ranks_suffice(each.name for each in self._appended)
        ):
            return [""] * (len(self._appended) + 1), sorted(self._appended, key=self._rank)
        added = [*self._appended, *(item for items in self._inserted.values() for item in items)]
        between, items = self._merged(self._inserted)
        names = [item.name for item in items]
        if not (added or None in self.items) or len(set(names)) < 2 or content.ranks_suffice(names):
            return between, items
        changed = {item.key for item in added}
        changed |= {old.child.key for old, item in zip(self._olds, self.items, strict=True) if item is None}
        fits = bool(self.items or not content.has_repeated_sequence) and content.accepts(names)
        if not fits and self._inserted and self._accepts((tried := self._merged(self._as_rounds()))[1]):
            fits, (between, items) = True, tried
        if self.items and (not fits or self._is_ambiguous(changed)) and (found := self._aligned(write_new)):
            return found
        if fits:
            return between, items
        ordered = [items[at] for at in content.model_order(names)]
        if not self.items:
            return between, ordered if self._accepts(ordered) or not content.accepts(names) else items
        if self._accepts(ordered):
            raise NoPlace(sorted(changed))
        return between, items

    def _is_ambiguous(self, keys: set[str]) -> bool:
        """Whether these lists, each by itself, leave it open which items came or went, or in which round."""
        if len(keys) > 1 and self._inserted:
            return True
        before = [(old.child.key, fingerprint(old.value)) for old in self._olds if old.child.key in keys]
        after = [(key, fingerprint(item.value)) for key in keys for item in self.lists[key]]
        return any(len(set(values)) < len(values) for values in (before, after))

    def _aligned(self, write_new: Callable[[Item], str]) -> tuple[list[str], list[Item]] | None:
        if (steps := Alignment(self._content, self._olds, self.items, self.lists).steps()) is None:
            return None
        layout = Layout(self._content, self.between, self._olds, self.in_scope)
        olds = self._olds
        kept = {
            olds[at].position
            for at, in_place, item in steps
            if in_place and item and item.stands_for(olds[at])
        }
        for index, in_place, item in steps:
            if item is None:
                continue
            if not in_place:
                is_new = item.source is not None and item.source.position in kept
                layout.insert(index, attrs.evolve(item, xml=write_new(item)) if is_new else item)
            elif self.in_scope and not item.certain and same(item.value, olds[index].value):
                layout.items[index] = attrs.evolve(item, xml=olds[index].xml)
            else:
                layout.items[index] = item
        return layout._merged(layout._inserted)

    def _accepts(self, items: Sequence[Item]) -> bool:
        return self._content.accepts([item.name for item in items])

    def _declared_order(self) -> Callable[[Item], int]:
        order = {name: at for at, name in enumerate(self._content.declared)}
        return lambda item: order.get(item.name, len(order))

    def _in_rounds(self, items: Sequence[Item]) -> list[Item]:
        """The first of each name, then the second of each, as a repeating sequence takes them."""
        turns, declared = Counter[str](), self._declared_order()

        def order(item: Item) -> tuple[int, int]:
            turns[item.key] += 1
            return turns[item.key], declared(item)

        return sorted(items, key=order)

    def _as_rounds(self) -> dict[int, list[Item]]:
        """The inserted children, each moved back to where the round of its successor begins."""
        moved: defaultdict[int, list[Item]] = defaultdict(list)
        start, previous, declared = 0, None, self._declared_order()
        for index, item in enumerate(self.items):
            if item is None:
                continue
            if (
                previous is None
                or declared(item) < declared(previous)
                or self._rank(item) > self._rank(previous)
            ):
                start = index
            moved[start] += self._inserted.get(index, ())
            previous = item
        return {index: self._in_rounds(items) for index, items in moved.items()}

    def _rank(self, item: Item) -> int:
        return self._content.rank(item.name)

    def _appended_by_place(self) -> dict[int, list[Item]]:
        placed: defaultdict[int, list[Item]] = defaultdict(list)
        if not self._appended:
            return placed
        last_of_rank: dict[int, int] = {}
        last_of_key: dict[str, int] = {}
        for index, item in enumerate(self.items, 1):
            if item is not None:
                last_of_rank[self._rank(item)] = last_of_key[item.key] = index
        ranks = sorted({*last_of_rank, *map(self._rank, self._appended)})
        places = dict(zip(ranks, accumulate((last_of_rank.get(each, 0) for each in ranks), max), strict=True))
        in_rounds = self._content.has_repeated_sequence and self.items
        for item in sorted(self._in_rounds(self._appended) if in_rounds else self._appended, key=self._rank):
            placed[max(places[self._rank(item)], last_of_key.get(item.key, 0))].append(item)
        return placed

    def _merged(self, inserted: Mapping[int, list[Item]]) -> tuple[list[str], list[Item]]:
        """Where the content is not mixed, a child comes and goes with its indentation."""
        mixed, old, appended = self._content.mixed, self.between, self._appended_by_place()
        items: list[Item] = []
        between: list[str] = []
        pending: list[str] = []
        for index, text in enumerate(old):
            indent = "" if mixed or not self.items else indentation(old[min(index, len(old) - 2)])
            pending.append(text if mixed else "")
            for item in (*appended.get(index, ()), *inserted.get(index, ())):
                between.append("".join(pending) + indent)
                items.append(item)
                pending = []
            pending.append("" if mixed else text)
            if index == len(self.items):
                break
            if (kept := self.items[index]) is None:
                pending[-1] = pending[-1].removesuffix(indent)
            else:
                between.append("".join(pending))
                items.append(kept)
                pending = []
        return [*between, "".join(pending)], items
