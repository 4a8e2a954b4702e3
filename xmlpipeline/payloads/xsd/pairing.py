"""Which item of an edited list stands for which item of the list that was read."""

from collections import Counter, defaultdict, deque
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

from xmlpipeline.payloads.xsd.views import fingerprint, same


def pair(new: Sequence[Any], old: Sequence[Any], known: Mapping[int, int]) -> dict[int, int]:
    """The index in `old` for each index in `new` that has one, beginning with those `known`.

    Equal items are paired first, then those that alone share some member, then those in the same place.
    It takes linear time.
    """
    if len(new) == len(old) == 1:
        return {0: 0}
    pairs = dict(known)
    for find in (_unmoved, _in_order, _equal, _alike, _in_place):
        if len(pairs) == min(len(new), len(old)):
            break
        taken = set(pairs.values())
        left = {index: item for index, item in enumerate(new) if index not in pairs}
        find(left, {index: item for index, item in enumerate(old) if index not in taken}, pairs)
    return pairs


def _unmoved(new: dict[int, Any], old: dict[int, Any], pairs: dict[int, int]) -> None:
    """The equal items at both ends; and in between too, if none was added or removed."""
    for step in (1, -1):
        for ours, theirs in zip([*new][::step], [*old][::step], strict=False):
            if same(new[ours], old[theirs]):
                pairs[ours] = theirs
                del new[ours], old[theirs]
            elif len(new) != len(old):
                break


def _in_order(new: dict[int, Any], old: dict[int, Any], pairs: dict[int, int]) -> None:
    """All of the shorter list, if items were only added or only removed."""
    grew = len(new) > len(old)
    rest, found = iter(new if grew else old), {}
    for index in old if grew else new:
        for other in rest:
            ours, theirs = (other, index) if grew else (index, other)
            if same(new[ours], old[theirs]):
                found[ours] = theirs
                break
        else:
            return
    pairs.update(found)


def _equal(new: dict[int, Any], old: dict[int, Any], pairs: dict[int, int]) -> None:
    waiting: defaultdict[Hashable, deque[int]] = defaultdict(deque)
    for index, item in old.items():
        waiting[fingerprint(item)].append(index)
    for index, item in new.items():
        if found := waiting.get(fingerprint(item)):
            pairs[index] = found.popleft()


def _alike(new: dict[int, Any], old: dict[int, Any], pairs: dict[int, int]) -> None:
    owners: dict[Hashable, int | None] = {}
    for index, item in old.items():
        for member in _members(item):
            owners[member] = None if member in owners else index
    votes = Counter(
        (index, owner)
        for index, item in new.items()
        for member in _members(item)
        if (owner := owners.get(member)) is not None
    )
    for ours, theirs in sorted(votes, key=lambda each: (-votes[each], abs(each[0] - each[1]))):
        if ours not in pairs and theirs in old:
            pairs[ours] = theirs
            del old[theirs]


def _members(item: Any) -> list[Hashable]:
    return [(key, fingerprint(each)) for key, each in item.items()] if isinstance(item, Mapping) else []


def _in_place(new: dict[int, Any], old: dict[int, Any], pairs: dict[int, int]) -> None:
    """An item takes the place after that of the item before it, if that is free."""
    for index in new:
        place = pairs.get(index - 1, -2) + 1 if index else 0
        if place in old:
            pairs[index] = place
            del old[place]
