"""What traces cost the relay, in processor time, with a collector in another process. Prints JSON.

python -m benchmarks.traces [CONVERSATIONS]
"""

import json
import multiprocessing
import os
import statistics
import sys
import tempfile
import time
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import trio
from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import ExportTraceServiceRequest

from benchmarks.kernel import relay_organism, run_relay

RATIOS = (None, 0.01, 1.0)
"""The share of traces that is kept. None turns them off."""
ROUNDS = 3


def collect(port, spans) -> None:
    class Handler(BaseHTTPRequestHandler):
        def do_POST(self) -> None:
            request = ExportTraceServiceRequest.FromString(
                self.rfile.read(int(self.headers["content-length"]))
            )
            spans.value += sum(len(s.spans) for each in request.resource_spans for s in each.scope_spans)
            self.send_response(200)
            self.end_headers()

        def log_message(self, *_: object) -> None:
            pass

    server = HTTPServer(("127.0.0.1", 0), Handler)
    port.put(server.server_port)
    server.serve_forever()


async def seconds_of_cpu(conversations: int) -> float:
    """Until the organism has stopped, and so has sent its last spans."""
    with tempfile.TemporaryDirectory() as folder:
        async with relay_organism(Path(folder) / "relay.db") as organism:
            started = time.process_time()
            await run_relay(organism, conversations)
        return time.process_time() - started


def main(conversations: int) -> None:
    port, spans = multiprocessing.Queue(), multiprocessing.Value("q")
    multiprocessing.Process(target=collect, args=[port, spans], daemon=True).start()
    os.environ["OTEL_EXPORTER_OTLP_ENDPOINT"] = f"http://127.0.0.1:{port.get()}"
    os.environ["OTEL_TRACES_SAMPLER"] = "traceidratio"
    runs = {ratio: [] for ratio in RATIOS}
    for ratio in RATIOS * ROUNDS:
        os.environ.update(OTEL_SDK_DISABLED=str(ratio is None), OTEL_TRACES_SAMPLER_ARG=str(ratio))
        spans.value = 0
        runs[ratio].append((trio.run(seconds_of_cpu, conversations), spans.value))
    for ratio, results in runs.items():
        seconds, received = map(statistics.median, zip(*results, strict=True))
        each = round(seconds / conversations * 1e6)
        print(json.dumps({"ratio": ratio, "microseconds_a_conversation": each, "spans": received}))


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 10_000)
