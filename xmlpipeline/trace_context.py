"""W3C Trace Context: how a caller says which trace its request belongs to."""

import re
import sys
from typing import Any, NamedTuple

MAX_STATE_LENGTH = 512

_TRACEPARENT = re.compile(r"(?!ff)([0-9a-f]{2})-([0-9a-f]{32})-([0-9a-f]{16})-([0-9a-f]{2})(-.*)?")


class TraceContext(NamedTuple):
    """A trace, and the span in it that new spans go under."""

    trace_id: int
    span_id: int
    """0 if the trace has no span yet."""
    sampled: bool | None = None
    """None if the trace began in this organism, and so its own sampler decides."""
    state: str = ""
    """The `tracestate` that came with it."""

    @classmethod
    def parse(cls, traceparent: str | None, tracestate: str | None = None) -> "TraceContext | None":
        """None for one that is missing or invalid, which the standard says to ignore."""
        found = _TRACEPARENT.fullmatch((traceparent or "").strip())
        if found is None or (found[1] == "00" and found[5]):
            return None
        trace_id, span_id, flags = (int(part, 16) for part in found.group(2, 3, 4))
        state = (tracestate or "").strip()
        usable = len(state) <= MAX_STATE_LENGTH and state.isascii() and state.isprintable()
        return cls(trace_id, span_id, bool(flags & 1), state * usable) if trace_id and span_id else None

    @classmethod
    def of_current_span(cls) -> "TraceContext | None":
        """That of the calling program, if it uses OpenTelemetry. Nothing is imported to find out."""
        library: Any = sys.modules.get("opentelemetry.trace")
        if not hasattr(library, "get_current_span"):
            return None
        span = library.get_current_span().get_span_context()
        if not span.is_valid:
            return None
        return cls(span.trace_id, span.span_id, span.trace_flags.sampled, span.trace_state.to_header())

    def headers(self) -> dict[str, str]:
        parent = {"traceparent": f"00-{self.trace_id:032x}-{self.span_id:016x}-{bool(self.sampled):02x}"}
        return {**parent, "tracestate": self.state} if self.state else parent
