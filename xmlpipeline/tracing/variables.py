"""The standard `OTEL_*` variables that the SDK does not read for us."""

import logging
from collections.abc import Mapping

import attrs

log = logging.getLogger("xmlpipeline")

_PROTOCOL = "http/protobuf"
_CONTENT = "OTEL_INSTRUMENTATION_GENAI_CAPTURE_MESSAGE_CONTENT"


@attrs.frozen(kw_only=True)
class TraceSettings:
    exporters: frozenset[str]
    delay: float
    """The most seconds for which a span waits for others to be sent with."""
    queue_size: int
    batch_size: int
    with_content: bool


def read_settings(variables: Mapping[str, str]) -> TraceSettings | None:
    """None if traces are off. As the standard asks, a wrong value is logged, and stops nothing."""

    def get(*names: str) -> str:
        return next(filter(None, (variables.get(name, "").strip().lower() for name in names)), "")

    def number(name: str, default: int) -> int:
        text = get(name)
        if text.isdecimal() and len(text) < 10 and int(text):
            return int(text)
        if text:
            log.warning("%s must be a whole number above 0, so %d is used", name, default)
        return default

    endpoint = get("OTEL_EXPORTER_OTLP_TRACES_ENDPOINT", "OTEL_EXPORTER_OTLP_ENDPOINT")
    named = {name.strip() for name in (get("OTEL_TRACES_EXPORTER") or "otlp" * bool(endpoint)).split(",")}
    if named <= {""} or "none" in named or get("OTEL_SDK_DISABLED") == "true":
        return None
    exporters = named & {"otlp", "console"}
    for name in sorted(named - exporters - {""}):
        log.warning("No traces go to %r: OTEL_TRACES_EXPORTER may be otlp, console or none", name)
    protocol = get("OTEL_EXPORTER_OTLP_TRACES_PROTOCOL", "OTEL_EXPORTER_OTLP_PROTOCOL") or _PROTOCOL
    if "otlp" in exporters and protocol != _PROTOCOL:
        log.warning("No traces are sent over %s: use %s, usually on port 4318", protocol, _PROTOCOL)
        exporters.remove("otlp")
    if not exporters:
        return None
    return TraceSettings(
        exporters=frozenset(exporters),
        delay=number("OTEL_BSP_SCHEDULE_DELAY", 1000) / 1000,
        queue_size=number("OTEL_BSP_MAX_QUEUE_SIZE", 20_000),
        batch_size=number("OTEL_BSP_MAX_EXPORT_BATCH_SIZE", 512),
        with_content=get(_CONTENT) in ("true", "span_only", "span_and_event"),
    )
