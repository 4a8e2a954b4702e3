"""Hands spans to the OpenTelemetry SDK. Everything here blocks, and so is for a worker thread.

The tracer provider is a private one. The global one, which an embedding program may set, is never touched.
"""

import logging
import threading
from collections.abc import Collection, Iterable

from opentelemetry import context, trace
from opentelemetry.exporter.otlp.proto.http.trace_exporter import OTLPSpanExporter
from opentelemetry.sdk.resources import Resource
from opentelemetry.sdk.trace import ReadableSpan, SpanProcessor, TracerProvider
from opentelemetry.sdk.trace.export import ConsoleSpanExporter, SpanExporter, SpanExportResult
from opentelemetry.sdk.trace.id_generator import IdGenerator
from opentelemetry.sdk.trace.sampling import Decision

from xmlpipeline.trace_context import TraceContext
from xmlpipeline.tracing.spans import Span
from xmlpipeline.version import __version__

SCHEMA_URL = "https://opentelemetry.io/schemas/1.41.0"
"""The version of the semantic conventions that the spans follow."""


class _GivenIds(IdGenerator):
    trace_id = span_id = 0

    def generate_trace_id(self) -> int:
        return self.trace_id

    def generate_span_id(self) -> int:
        return self.span_id


class _Ended(SpanProcessor):
    def __init__(self) -> None:
        self.spans: list[ReadableSpan] = []

    def on_end(self, span: ReadableSpan) -> None:
        self.spans.append(span)


class _Complaints(logging.Filter):
    """Keeps out of the log what the SDK says in this thread, which is a line for each try of each export."""

    def __init__(self) -> None:
        self.first = ""
        self._thread = threading.get_ident()

    def filter(self, record: logging.LogRecord) -> bool:
        if record.thread != self._thread or record.levelno < logging.WARNING:
            return True
        self.first = self.first or record.getMessage()
        return False


class Exporter:
    """The SDK, set up from the `OTEL_*` variables. One thread uses it at a time."""

    def __init__(self, exporters: Collection[str], organism: str) -> None:
        resource = Resource.create()
        if str(resource.attributes.get("service.name")).startswith("unknown_service"):
            resource = resource.merge(Resource({"service.name": organism}))
        self._ids, self._ended = _GivenIds(), _Ended()
        provider = TracerProvider(resource=resource, id_generator=self._ids, shutdown_on_exit=False)
        provider.add_span_processor(self._ended)
        self._sampler = provider.sampler
        self._tracer = provider.get_tracer("xmlpipeline", __version__, SCHEMA_URL)
        self._exporters: list[SpanExporter] = [
            OTLPSpanExporter() if name == "otlp" else ConsoleSpanExporter() for name in exporters
        ]

    def is_sampled(self, caller: TraceContext) -> bool:
        """Every node comes to the same answer for a trace, since it depends only on the id and the flag."""
        above = context.Context() if caller.sampled is None else _as_parent(caller, caller.sampled)
        return (
            self._sampler.should_sample(above, caller.trace_id, "inject").decision
            is Decision.RECORD_AND_SAMPLE
        )

    def export(self, spans: Iterable[Span]) -> str | None:
        """Returns why they have not been taken, or None. Their traces must be sampled."""
        self._ended.spans = []
        for span in spans:
            self._add(span)
        # A program that traces its HTTP requests must not get a span for each export.
        unset = context.attach(context.set_value(context._SUPPRESS_INSTRUMENTATION_KEY, True))
        sdk_log, complaints = logging.getLogger(OTLPSpanExporter.__module__), _Complaints()
        sdk_log.addFilter(complaints)
        try:
            results = [exporter.export(self._ended.spans) for exporter in self._exporters]
        finally:
            sdk_log.removeFilter(complaints)
            context.detach(unset)
        return complaints.first if SpanExportResult.FAILURE in results else None

    def close(self) -> None:
        """Also ends the pause between two tries of an export, in another thread."""
        for exporter in self._exporters:
            exporter.shutdown()

    def _add(self, span: Span) -> None:
        self._ids.trace_id, self._ids.span_id = span.parent.trace_id, span.id
        above = _as_parent(span.parent, True) if span.parent.span_id else context.Context()
        made = self._tracer.start_span(
            span.name, above, trace.SpanKind[span.kind], span.attributes, start_time=span.start * 1000
        )
        if span.error is not None:
            made.set_status(trace.StatusCode.ERROR, span.error)
        made.end(span.end * 1000)


def _as_parent(parent: TraceContext, sampled: bool) -> context.Context:
    state = trace.TraceState.from_header([parent.state]) if parent.state else None
    span = trace.SpanContext(parent.trace_id, parent.span_id, True, trace.TraceFlags(sampled), state)
    return trace.set_span_in_context(trace.NonRecordingSpan(span), context.Context())
