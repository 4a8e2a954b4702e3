"""Turning traces on and off, and collectors that do not keep up."""

import os
import socket
import subprocess
import sys

import pytest

from tests.support.kernel import Note, agent, echo, running, until
from tests.support.manual import ROOT
from xmlpipeline.pump import tracing
from xmlpipeline.testing import open_test_organism
from xmlpipeline.tracing import service
from xmlpipeline.tracing.variables import read_settings

ENDPOINT = {"OTEL_EXPORTER_OTLP_ENDPOINT": "http://127.0.0.1:4318"}


async def inject_many(organism, count, text=""):
    for _ in range(count):
        assert (await organism.inject("echo", Note(text))).status == "completed"


@pytest.mark.parametrize("text", ["", "x" * 400], ids=["many", "large"])
async def test_a_collector_that_hangs_holds_up_no_message_and_no_stop(collector, monkeypatch, caplog, text):
    monkeypatch.setenv("OTEL_BSP_MAX_QUEUE_SIZE", "10")
    monkeypatch.setenv("OTEL_INSTRUMENTATION_GENAI_CAPTURE_MESSAGE_CONTENT", "true")
    monkeypatch.setattr(tracing, "MAX_QUEUED_CHARACTERS", 1000)
    monkeypatch.setattr(service, "FLUSH_TIMEOUT", 0.01)
    collector.answering.clear()
    async with running("memory", agent("echo", echo)) as organism:
        await inject_many(organism, 1)
        await until(lambda: collector.requests)
        await inject_many(organism, 20, text)
        notes = organism.pump.step_environment.traces.take()
        assert len(notes) == 10
        assert sum(len(note.content.get("payload", "")) for note in notes) <= 1000
    assert collector.spans == []
    assert "spans were dropped" in caplog.text


async def test_spans_flow_again_when_the_collector_does(collector, monkeypatch):
    monkeypatch.setenv("OTEL_BSP_MAX_QUEUE_SIZE", "4")
    collector.answering.clear()
    async with running("memory", agent("echo", echo), agent("later", echo)) as organism:
        await inject_many(organism, 10)
        collector.answering.set()
        await until(lambda: not len(organism.pump.step_environment.traces))
        await organism.inject("later", Note())
        await collector.has("step later")


async def test_a_collector_that_is_down_is_logged_in_one_line_with_the_cause(collector, monkeypatch, caplog):
    with socket.socket() as unheard:
        unheard.bind(("127.0.0.1", 0))
        monkeypatch.setenv("OTEL_EXPORTER_OTLP_ENDPOINT", f"http://127.0.0.1:{unheard.getsockname()[1]}")
        monkeypatch.setenv("OTEL_EXPORTER_OTLP_TIMEOUT", "0.1")
        async with running("memory", agent("echo", echo)) as organism:
            await inject_many(organism, 3)
            await until(lambda: "the collector is down" in caplog.text)
            [line] = caplog.messages
    assert "Connection refused" in line or "timeout" in line


async def test_without_the_extra_it_starts_and_says_so(collector, monkeypatch, caplog):
    monkeypatch.setitem(sys.modules, "xmlpipeline.tracing.sdk", None)
    async with running("memory", agent("echo", echo)) as organism:
        await inject_many(organism, 1)
    assert "pip install '.[otel]'" in caplog.text


async def test_a_test_organism_sends_nothing(collector):
    async with open_test_organism({"agents": [agent("echo", echo)]}) as organism:
        await inject_many(organism, 1)
    assert collector.requests == 0


@pytest.mark.parametrize(
    ("variables", "exporters", "logged"),
    [
        ({"OTEL_SERVICE_NAME": "shop", "OTEL_EXPORTER_OTLP_ENDPOINT": ""}, None, ""),
        (ENDPOINT, {"otlp"}, ""),
        ({"OTEL_TRACES_EXPORTER": "OTLP, console"}, {"otlp", "console"}, ""),
        ({**ENDPOINT, "OTEL_SDK_DISABLED": "True"}, None, ""),
        ({**ENDPOINT, "OTEL_TRACES_EXPORTER": "none"}, None, ""),
        ({**ENDPOINT, "OTEL_TRACES_EXPORTER": "zipkin"}, None, "zipkin"),
        ({**ENDPOINT, "OTEL_EXPORTER_OTLP_PROTOCOL": "grpc"}, None, "port 4318"),
        ({**ENDPOINT, "OTEL_BSP_MAX_QUEUE_SIZE": "-1"}, {"otlp"}, "20000 is used"),
    ],
)
def test_the_variables(caplog, variables, exporters, logged):
    settings = read_settings(variables)
    assert (settings and settings.exporters) == exporters
    assert logged in caplog.text if logged else not caplog.text


def test_without_the_variables_nothing_of_opentelemetry_is_imported():
    program = """
import sys, trio, xmlpipeline.cli, xmlpipeline.server
from tests.support.kernel import Note, agent, echo, running
async def main():
    async with running("memory", agent("echo", echo)) as organism:
        await organism.inject("echo", Note())
trio.run(main)
print([name for name in sys.modules if name.startswith(("opentelemetry", "google"))])"""
    variables = {name: value for name, value in os.environ.items() if not name.startswith("OTEL_")}
    assert subprocess.check_output([sys.executable, "-c", program], cwd=ROOT, env=variables).strip() == b"[]"
