"""What a step commits beside its messages and its state: tags, delayed messages and starts."""

from collections.abc import Mapping
from typing import Any

import attrs

from xmlpipeline.pump.injection import Injection
from xmlpipeline.pump.recorder import recorded_start
from xmlpipeline.pump.registry import ValidatedMessage
from xmlpipeline.pump.state import Delivery
from xmlpipeline.pump.transitions import Transitions


@attrs.define(eq=False)
class Outbox:
    """Made on first use, so that a step with none of these pays nothing."""

    tags: dict[str, str | None] = attrs.field(factory=dict)
    """None removes one."""
    delayed: list[tuple[ValidatedMessage, float]] = attrs.field(factory=list)
    """Each with its delay in seconds."""
    starts: list[tuple[Injection, ValidatedMessage]] = attrs.field(factory=list)

    @property
    def message_count(self) -> int:
        return len(self.delayed) + len(self.starts)

    def applied_to(self, tags: Mapping[str, str]) -> dict[str, str]:
        return {name: value for name, value in {**tags, **self.tags}.items() if value is not None}

    def recorded(self) -> dict[str, Any]:
        """Its fields of the step's `Recording`."""
        return {
            "tags_set": dict(self.tags) or None,
            "delays": tuple(seconds for _, seconds in self.delayed),
            "starts": tuple(recorded_start(*start) for start in self.starts),
        }

    def commit(self, transitions: Transitions, delivery: Delivery) -> None:
        """Put into the open batch what it changes in the step's own thread."""
        transitions.threads.tag(delivery.thread, self.tags)
        transitions.threads.count_starts(delivery.thread, len(self.starts))
        for message, seconds in self.delayed:
            transitions.post_later(delivery, message, seconds)
