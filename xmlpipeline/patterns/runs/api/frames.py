"""Events as frames, and which of them a client wants."""

from collections.abc import Sequence
from typing import Any

import attrs

from xmlpipeline.errors import suggestion, validation_error
from xmlpipeline.patterns.kernel import Event
from xmlpipeline.patterns.runs import events

RUN_RESULT = "run_result"
RUN_ENDED = events.PREFIX + "ensemble_completed"
EVERY_TYPE = "*"

_ALWAYS_NULL = {"review_requested": ("prompt", "requiredRole"), "tool_called": ("structuredResult",)}
"""Fields that AgentEnsemble's dashboard expects, and that have no counterpart here."""


def type_of(event: Event) -> str:
    return event.kind.removeprefix(events.PREFIX)


def frame_of(event: Event) -> dict[str, Any]:
    name = type_of(event)
    frame = {**dict.fromkeys(_ALWAYS_NULL.get(name, ())), **event.fields, "type": name}
    return frame | {"seq": event.seq} if event.seq else frame


@attrs.frozen
class Subscription:
    types: tuple[str, ...] = (EVERY_TYPE,)
    run_id: str | None = None

    @classmethod
    def of(cls, types: Sequence[str] | None, run_id: str | None = None) -> "Subscription":
        """A checked subscription. Raises `Malformed` for a type that would never come."""
        known = (*events.TYPES, RUN_RESULT, "heartbeat", EVERY_TYPE)
        for name in types or ():
            if name not in known:
                raise validation_error(
                    "events", f"{name[:100]!r} is not a type of event{suggestion(name, known)}"
                )
        if not types or EVERY_TYPE in types:
            return cls(run_id=run_id)
        return cls(tuple(dict.fromkeys(types)), run_id)

    def wants(self, name: str, run_id: str) -> bool:
        return self.run_id in (None, run_id) and (EVERY_TYPE in self.types or name in self.types)
