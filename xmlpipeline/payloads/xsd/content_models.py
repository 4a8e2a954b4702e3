"""What a complex type's content model requires and repeats."""

from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any

from xmlpipeline.payloads.xsd.names import alternatives

_Pending = tuple[tuple[Any, int], ...]
Progress = frozenset[_Pending]
"""Each way in which a model may go on: the particles to come, and how often each has occurred."""


def is_group(particle: Any) -> bool:
    return hasattr(particle, "model")


def advance(progress: Progress, name: str) -> Progress:
    """The progress after one more child; empty if the model does not take it there."""
    return frozenset(after for pending in progress for after in _after(pending, name))


def is_complete(progress: Progress) -> bool:
    return any(all(_may_end(*each) for each in pending) for pending in progress)


def _may_end(particle: Any, times: int) -> bool:
    return bool(times >= particle.min_occurs or particle.is_emptiable())


def _after(pending: _Pending, name: str) -> Iterator[_Pending]:
    for at, (particle, times) in enumerate(pending):
        if particle.max_occurs is None or times < particle.max_occurs:
            counted = min(times + 1, particle.max_occurs or particle.min_occurs)
            rest = ((particle, counted), *pending[at + 1 :])
            if is_group(particle):
                members = tuple((each, 0) for each in particle)
                for branch in [members] if particle.model == "sequence" else [(each,) for each in members]:
                    yield from (inner + rest for inner in _after(branch, name))
            elif particle.match(name) is not None:
                yield rest
        if not _may_end(particle, times):
            return


def repeated_names(xsd_type: Any) -> set[str]:
    """The children whose keys hold lists, as xmlschema decides it: a substitute goes by its own bounds."""
    group, repeats = xsd_type.model_group, dict[str, bool]()
    single = group is not None and group.is_single()
    for particle in group.iter_elements() if group is not None else ():
        for declaration in alternatives(particle):
            repeats.setdefault(declaration.name, not (single and declaration.is_single()))
    return {name for name, repeated in repeats.items() if repeated}


def repeatable_names(particle: Any) -> set[str]:
    """The children that can occur twice, if only because an inner group does."""
    if particle is None or particle.max_occurs == 0:
        return set()
    if particle.max_occurs != 1:
        return set(child_names(particle))
    children = list(particle) if is_group(particle) else []
    repeatable = {name for child in children for name in repeatable_names(child)}
    if children and particle.model != "choice":
        counts = Counter(name for child in children for name in set(child_names(child)))
        repeatable |= {name for name, count in counts.items() if count > 1}
    return repeatable


def required_names(particle: Any, *, with_choices: bool = False) -> Iterator[str]:
    """The children that must be there; `with_choices`, also those of which one must."""
    if particle is None or particle.min_occurs == 0:
        return
    if not is_group(particle):
        options = list(alternatives(particle))
        if particle.name and (with_choices or options == [particle]):
            yield from (each.name for each in options)
    elif particle.model != "choice" or len(particle) == 1 or (with_choices and not particle.is_emptiable()):
        for child in particle:
            yield from required_names(child, with_choices=with_choices)


def child_names(particle: Any) -> list[str]:
    """Every child that the particle declares, in its order."""
    particles = particle.iter_elements() if is_group(particle) else [particle]
    return [each.name for element in particles for each in alternatives(element) if each.name]


def missing_names(particle: Any, present: set[str], expected: Callable[[list[str]], bool]) -> list[list[str]]:
    """What the particle needs besides the children that are `present`: of each list, one.

    Where several branches of a choice lack equally much, it is one that goes on with what is `expected`.
    """
    started = not present.isdisjoint(child_names(particle))
    if not is_group(particle):
        return [] if started or particle.min_occurs == 0 or not particle.name else [child_names(particle)]
    if not started and particle.is_emptiable():
        return []
    if particle.model != "choice":
        return [names for child in particle for names in missing_names(child, present, expected)]
    if started:
        begun = (child for child in particle if not present.isdisjoint(child_names(child)))
        lacks = (missing_names(child, present, expected) for child in begun)
        return min(lacks, key=lambda lack: (len(lack), bool(lack) and not expected(lack[0])))
    branches = [missing_names(child, present, expected) for child in particle]
    return (
        [list(dict.fromkeys(name for each in branches for name in each[0]))]
        if branches and all(branches)
        else []
    )
