"""An OTLP/HTTP receiver on loopback. The `collector` fixture also sets the variables that turn traces on."""

import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import attrs
import pytest
from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import ExportTraceServiceRequest

from tests.support.server import eventually

TRACE, CALLER = "4bf92f3577b34da6a3ce929d0e0e4736", "00f067aa0ba902b7"
TRACEPARENT = f"00-{TRACE}-{CALLER}-01"


@attrs.frozen
class Span:
    name: str
    trace: str
    id: str
    parent: str
    state: str
    start: int
    end: int
    attributes: dict
    error: str | None
    service: str


def _values(attributes):
    return {each.key: getattr(each.value, each.value.WhichOneof("value")) for each in attributes}


class Collector(ThreadingHTTPServer):
    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.spans = []
        self.bodies = b""
        self.requests = 0
        self.answering = threading.Event()
        self.answering.set()

    def take(self, body):
        self.bodies += body
        for group in ExportTraceServiceRequest.FromString(body).resource_spans:
            service = _values(group.resource.attributes)["service.name"]
            for s in (span for scope in group.scope_spans for span in scope.spans):
                assert (len(s.trace_id), len(s.span_id)) == (16, 8)
                assert 0 < s.start_time_unix_nano <= s.end_time_unix_nano
                ids = s.trace_id.hex(), s.span_id.hex(), s.parent_span_id.hex(), s.trace_state
                times = s.start_time_unix_nano, s.end_time_unix_nano
                error = s.status.message if s.status.code == s.status.STATUS_CODE_ERROR else None
                self.spans.append(Span(s.name, *ids, *times, _values(s.attributes), error, service))

    def named(self, name):
        return [span for span in self.spans if span.name == name]

    async def has(self, name, count=1):
        await eventually(lambda: len(self.named(name)) >= count)

    def tree(self, parent=CALLER):
        """The spans below one, as lines that are indented by depth. A failed one has its `error.type`."""
        assert len({span.id for span in self.spans}) == len(self.spans)
        lines = []
        for span in sorted((s for s in self.spans if s.parent == parent), key=lambda s: (s.start, s.name)):
            lines.append(span.name + ("" if span.error is None else f" ! {span.attributes['error.type']}"))
            lines += [f"  {line}" for line in self.tree(span.id)]
        return lines


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        body = self.rfile.read(int(self.headers["content-length"]))
        assert (self.path, self.headers["content-type"]) == ("/v1/traces", "application/x-protobuf")
        self.server.requests += 1
        self.server.answering.wait()
        self.server.take(body)
        self.send_response(200)
        self.send_header("content-length", "0")
        self.end_headers()

    def log_message(self, *_):
        pass


@pytest.fixture
def collector(monkeypatch):
    with Collector() as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        monkeypatch.setenv("OTEL_EXPORTER_OTLP_ENDPOINT", f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setenv("OTEL_BSP_SCHEDULE_DELAY", "10")
        monkeypatch.setenv("NO_PROXY", "127.0.0.1")
        monkeypatch.setattr("xmlpipeline.tracing.service.FLUSH_TIMEOUT", 30)  # For a loaded machine.
        yield server
        server.answering.set()
        server.shutdown()
