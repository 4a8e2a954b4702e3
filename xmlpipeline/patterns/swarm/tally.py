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
    camps = _camps(votes)
    most = max(map(len, camps.values()), default=0)
    leaders = [key for key, camp in camps.items() if len(camp) == most]
    paths: list[str] = []
    if most >= (policy.quorum or 1):
        if len(leaders) == 1:
            return _won(camps[leaders[0]], ["quorum_match" if policy.quorum else "plurality"])
        for rule in _usable(policy.tie_policy.chain, may_ask_again):
            paths.append(rule)
            if rule == REEXPLORE:
                return Verdict(tuple(paths))
            leaders = [_drawn(leaders, seed)] if rule == "stochastic" else _strongest(leaders, camps)
            if len(leaders) == 1:
                return _won(camps[leaders[0]], paths)
    [rule, *_] = [*_usable(policy.null_policy.chain, may_ask_again), "finalize_null"]
    return Verdict((*paths, rule))


def is_settled(votes: Iterable[Vote], pending: int, policy: Aggregation) -> bool:
    """Whether `count` would give the same decision, however `pending` more votes were cast or withheld."""
    first, second, *_ = [*sorted(map(len, _camps(votes).values()), reverse=True), 0, 0]
    quorum = policy.quorum or 1
    return not pending or first + pending < quorum or (first >= quorum and first > second + pending)


def _usable(chain: Iterable[str], may_ask_again: bool) -> list[str]:
    return [rule for rule in chain if may_ask_again or rule != REEXPLORE]


def _camps(votes: Iterable[Vote]) -> dict[str, list[Vote]]:
    camps: dict[str, list[Vote]] = {}
    for vote in votes:
        if key := normalised(vote.decision):
            camps.setdefault(key, []).append(vote)
    return camps


def _strongest(leaders: list[str], camps: dict[str, list[Vote]]) -> list[str]:
    strengths = {key: sum(vote.strength for vote in camps[key]) for key in leaders}
    greatest = max(strengths.values())
    return [key for key in leaders if strengths[key] == greatest]


def _drawn(leaders: list[str], seed: str) -> str:
    return min(leaders, key=lambda key: hashlib.sha256(f"{seed}\0{key}".encode()).digest())


def _won(camp: list[Vote], paths: list[str]) -> Verdict:
    spellings = Counter(vote.decision.strip() for vote in camp)
    # The commonest spelling; among equals, `Paris` before `PARIS` and `paris`.
    decision = min(spellings, key=lambda text: (-spellings[text], text.islower() or text.isupper(), text))
    # An answer that only repeats the decision comes after all that say more.
    key = normalised(decision)
    answers = sorted((normalised(v.answer) == key, -v.strength, v.answer) for v in camp if v.answer)
    if not any(vote.weight for vote in camp):
        camp = [attrs.evolve(vote, weight=1.0) for vote in camp]
    confidence = sum(vote.strength for vote in camp) / sum(Fraction(str(vote.weight)) for vote in camp)
    return Verdict(
        paths=tuple(paths),
        decision=decision,
        answer=answers[0][-1] if answers else decision,
        confidence=float(confidence),
        evidence_count=sum(vote.evidence_count for vote in camp),
    )
