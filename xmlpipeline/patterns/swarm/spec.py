"""The spec of a vote, as a client submits it. A value that is out of bounds raises `ValueError`."""

import hashlib
import json
from collections import Counter
from typing import Any, Literal

import attrs

from xmlpipeline.errors import suggestion
from xmlpipeline.patterns.checks import between, identifier, sized

MAX_AGENTS = 200
TIE_RULES = ("confidence_weighted", "stochastic", "reexplore")
NULL_RULES = ("finalize_null", "reexplore")


@attrs.frozen
class Voter:
    agent_id: str = attrs.field(validator=identifier(100))
    executor: str = attrs.field(validator=sized(1, 200))
    prompt: str
    profile: str = attrs.field(default="default", validator=sized(1, 200))
    weight: float = attrs.field(default=1.0, validator=between(0, 1_000_000))
    priority: int = 0


@attrs.frozen
class RetryPolicy:
    max_attempts: int = attrs.field(default=2, validator=between(1, 20))
    backoff_ms: int = attrs.field(default=1500, validator=between(0, 86_400_000))


def _lowered(names: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(name.lower() for name in names)


def _check_rules(chain: tuple[str, ...], known: tuple[str, ...]) -> None:
    for name in chain:
        if name not in known:
            advice = suggestion(name, known) or f"; the rules are {', '.join(known)}"
            raise ValueError(f"there is no rule {name[:100]!r}{advice}")


@attrs.frozen
class TiePolicy:
    chain: tuple[str, ...] = attrs.field(default=TIE_RULES[:2], converter=_lowered, validator=sized(0, 10))

    def __attrs_post_init__(self) -> None:
        _check_rules(self.chain, TIE_RULES)


@attrs.frozen
class NullPolicy:
    chain: tuple[str, ...] = attrs.field(default=NULL_RULES[:1], converter=_lowered, validator=sized(0, 10))

    def __attrs_post_init__(self) -> None:
        _check_rules(self.chain, NULL_RULES)


@attrs.frozen
class Aggregation:
    mode: Literal["all_done", "quorum"] = "all_done"
    quorum: int | None = attrs.field(default=None, validator=between(1, MAX_AGENTS))
    tie_policy: TiePolicy = TiePolicy()
    null_policy: NullPolicy = NullPolicy()


@attrs.frozen(kw_only=True)
class SpecOptions:
    """The parts of a spec that may be left out."""

    task_type: str = attrs.field(default="generic.v1", validator=sized(1, 200))
    shared_inputs: Any = attrs.field(factory=dict)
    retry: RetryPolicy = RetryPolicy()
    aggregation: Aggregation = Aggregation()
    reuse: bool = False


@attrs.frozen(kw_only=True)
class RunSpec(SpecOptions):
    """One question, who is to vote on it, and how the votes are counted."""

    run_id: str = attrs.field(validator=identifier(200))
    agents: tuple[Voter, ...] = attrs.field(validator=sized(1, MAX_AGENTS))

    def __attrs_post_init__(self) -> None:
        [(agent_id, times)] = Counter(voter.agent_id for voter in self.agents).most_common(1)
        if times > 1:
            raise ValueError(f"the agent_id {agent_id!r} is used more than once")

    @property
    def digest(self) -> str:
        return _digest(attrs.asdict(self))

    @property
    def question_digest(self) -> str:
        """A hash of the question: the same for all runs that have this task type and these inputs."""
        return _digest([self.task_type, self.shared_inputs])


def _digest(value: object) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()
