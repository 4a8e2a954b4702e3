"""Counting votes. Everything here is pure, and nothing depends on the order of the votes."""

import hashlib
import unicodedata
from collections import Counter
from collections.abc import Iterable
from fractions import Fraction

import attrs

from xmlpipeline.patterns.swarm.spec import Aggregation

REEXPLORE = "reexplore"


@attrs.frozen
class Vote:
    decision: str
    confidence: float = 0.5
    weight: float = 1.0
    answer: str | None = None
    evidence_count: int = 0

    @property
    def strength(self) -> Fraction:
        # Exact, so that 0.1 + 0.2 ties with 0.3, in whatever order they are added.
        return Fraction(str(self.weight)) * Fraction(str(self.confidence))


@attrs.frozen
class Verdict:
    """The outcome of a count."""

    paths: tuple[str, ...] = ()
    """The rules that were applied, in order."""
    decision: str | None = None
    answer: str | None = None
    confidence: float | None = None
    """The mean of the winning votes', by weight."""
    evidence_count: int = 0
    """Of the winning votes."""

    @property
    def asks_again(self) -> bool:
        return self.paths[-1:] == (REEXPLORE,)


def normalised(decision: str) -> str:
    """The form in which votes are compared."""
    # Folding can undo a normalisation, so it is done on both sides.
    return unicodedata.normalize("NFKC", unicodedata.normalize("NFKC", decision).casefold()).strip()


def count(votes: Iterable[Vote], policy: Aggregation, seed: str, *, may_ask_again: bool = True) -> Verdict:
    groups = _group_votes(votes)
    most = max(map(len, groups.values()), default=0)
    leaders = [key for key, group in groups.items() if len(group) == most]
    paths: list[str] = []
    if most >= (policy.quorum or 1):
        if len(leaders) == 1:
            return _verdict_for(groups[leaders[0]], ["quorum_match" if policy.quorum else "plurality"])
        for rule in _usable(policy.tie_policy.chain, may_ask_again):
            paths.append(rule)
            if rule == REEXPLORE:
                return Verdict(tuple(paths))
            leaders = [_seeded_choice(leaders, seed)] if rule == "stochastic" else _strongest(leaders, groups)
            if len(leaders) == 1:
                return _verdict_for(groups[leaders[0]], paths)
    [rule, *_] = [*_usable(policy.null_policy.chain, may_ask_again), "finalize_null"]
    return Verdict((*paths, rule))


def is_settled(votes: Iterable[Vote], pending: int, policy: Aggregation) -> bool:
    """Whether `count` would give the same decision, however `pending` more votes were cast or withheld."""
    first, second, *_ = [*sorted(map(len, _group_votes(votes).values()), reverse=True), 0, 0]
    quorum = policy.quorum or 1
    return not pending or first + pending < quorum or (first >= quorum and first > second + pending)


def _usable(chain: Iterable[str], may_ask_again: bool) -> list[str]:
    return [rule for rule in chain if may_ask_again or rule != REEXPLORE]


def _group_votes(votes: Iterable[Vote]) -> dict[str, list[Vote]]:
    groups: dict[str, list[Vote]] = {}
    for vote in votes:
        if key := normalised(vote.decision):
            groups.setdefault(key, []).append(vote)
    return groups


def _strongest(leaders: list[str], groups: dict[str, list[Vote]]) -> list[str]:
    strengths = {key: sum(vote.strength for vote in groups[key]) for key in leaders}
    greatest = max(strengths.values())
    return [key for key in leaders if strengths[key] == greatest]


def _seeded_choice(leaders: list[str], seed: str) -> str:
    return min(leaders, key=lambda key: hashlib.sha256(f"{seed}\0{key}".encode()).digest())


def _verdict_for(group: list[Vote], paths: list[str]) -> Verdict:
    spellings = Counter(vote.decision.strip() for vote in group)
    # The commonest spelling; among equals, `Paris` before `PARIS` and `paris`.
    decision = min(spellings, key=lambda text: (-spellings[text], text.islower() or text.isupper(), text))
    # An answer that only repeats the decision comes after all that say more.
    key = normalised(decision)
    answers = sorted((normalised(v.answer) == key, -v.strength, v.answer) for v in group if v.answer)
    if not any(vote.weight for vote in group):
        group = [attrs.evolve(vote, weight=1.0) for vote in group]
    confidence = sum(vote.strength for vote in group) / sum(Fraction(str(vote.weight)) for vote in group)
    return Verdict(
        paths=tuple(paths),
        decision=decision,
        answer=answers[0][-1] if answers else decision,
        confidence=float(confidence),
        evidence_count=sum(vote.evidence_count for vote in group),
    )
