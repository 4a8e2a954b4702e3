"""What an executor says, in one form for agents, models and services."""

from typing import Any

import attrs

from xmlpipeline.errors import Invalid
from xmlpipeline.patterns.text import as_text

DEFAULT_CONFIDENCE = 0.5


@attrs.frozen
class Ballot:
    decision: str | None = None
    """None is an abstention."""
    answer: str | None = None
    confidence: float = DEFAULT_CONFIDENCE
    evidence: list[str] = attrs.field(factory=list)


@attrs.frozen
class Attempt:
    """How one execution of a step ended: with a ballot, or else with an error."""

    ballot: Ballot | None = None
    error: str = ""
    may_retry: bool = True


def read_ballot(reply: Any) -> Ballot:
    """The ballot in a reply's JSON. Raises `Invalid`."""
    if reply is None:
        return Ballot()
    if not isinstance(reply, dict) or not reply.keys() & {"decision", "answer", "text", "confidence"}:
        raise Invalid("the reply has no decision, answer or text")
    decision = _text_or_none(reply.get("decision"))
    answer = _text_or_none(reply.get("answer")) or _text_or_none(reply.get("text"))
    evidence = reply.get("evidence") or []
    listed = evidence if isinstance(evidence, list) else [evidence]
    pieces = [as_text(piece, sort_keys=True) for piece in listed]
    return Ballot(decision or answer, answer or decision, _confidence(reply.get("confidence")), pieces)


def _text_or_none(value: Any) -> str | None:
    text = "" if value is None else as_text(value, sort_keys=True)
    return text if text.strip() else None


def _confidence(value: Any) -> float:
    if value is None:
        return DEFAULT_CONFIDENCE
    try:
        if not isinstance(value, bool) and 0 <= float(value) <= 1:
            return float(value)
    except (TypeError, ValueError, OverflowError):
        pass
    raise Invalid(f"confidence must be a number from 0 to 1, not {as_text(value)[:50]}")
