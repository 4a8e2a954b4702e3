"""/metrics, for Prometheus. All is read at the scrape, so the path of a message pays nothing for it."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import get_args

import attrs
import trio
from prometheus_client import Metric, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, InfoMetricFamily
from prometheus_client.registry import Collector

from xmlpipeline.journal import Journal, JournalError, Query, ThreadStatus, Usage, dead_letters
from xmlpipeline.models import Models
from xmlpipeline.money import to_dollars
from xmlpipeline.organism import Organism
from xmlpipeline.pump import AgentState, StreamPump
from xmlpipeline.server import agentserver
from xmlpipeline.server.calls import ServerCall
from xmlpipeline.settings.secrets import Redactor
from xmlpipeline.version import __version__
from xmlpipeline.web.grants import Role
from xmlpipeline.web.routing import Api, RawResponse

TEXT_FORMAT = "text/plain; version=0.0.4; charset=utf-8"
TROUBLE_TIMEOUT = 2.0
"""Seconds that a scrape waits for a journal that is known to be failing."""

api = Api("Metrics", prefixes=["/metrics"], error=agentserver.api.error)


@api.route("GET", "/metrics", role=Role.VIEWER, media_types=["text/plain"])
async def metrics(call: ServerCall) -> RawResponse:
    """The organism's figures, in Prometheus's text format."""
    # Secrets are masked label by label, since masking the text could break it.
    redact, journal = call.organism.spec.redact, call.pump.journal
    stored: list[Metric] = []
    used: list[Metric] = []
    # What is in memory is wanted most when the journal cannot be read.
    with trio.move_on_after(TROUBLE_TIMEOUT if call.pump.trouble else math.inf), suppress(JournalError):
        stored, used = await _of_journal(journal), list(_of_models(await journal.usage(), redact))
    families = [
        *_of_node(call.organism, redact),
        *stored,
        *_of_agents(call.pump, redact),
        _of_mcp_servers(call.pump.registry.service(Models), redact),
        *used,
        *ProcessCollector(registry=None).collect(),
    ]
    return RawResponse(generate_latest(_Scrape(families)), TEXT_FORMAT)


@attrs.frozen
class _Scrape(Collector):
    """One scrape's figures. The library's own registry is the process's, which may hold several organisms."""

    families: Sequence[Metric]

    def collect(self) -> Sequence[Metric]:
        return self.families


def _of_node(organism: Organism, redact: Redactor) -> Iterator[Metric]:
    pump, identity = organism.pump, {"organism": redact(organism.spec.name), "version": __version__}
    healthy = not organism.stopping.is_set() and not pump.trouble
    yield InfoMetricFamily("xmlpipeline", "The organism's name and the runtime's version", identity)
    yield GaugeMetricFamily("xmlpipeline_uptime_seconds", "Time since the start", organism.uptime)
    yield GaugeMetricFamily("xmlpipeline_healthy", "1 while it takes messages", int(healthy))
    yield CounterMetricFamily("xmlpipeline_journal_failures", "Outages of the journal", pump.health.failures)
    round_trip = None if pump.journal.shared is None else pump.journal.shared.round_trip
    yield GaugeMetricFamily("xmlpipeline_journal_round_trip_seconds", "To PostgreSQL", round_trip)
    blocked = CounterMetricFamily(
        "xmlpipeline_event_loop_blocked_seconds", "Time in which nothing else ran", labels=["agent"]
    )
    # A series that begins above 0 shows no increase, so every agent has one from the start.
    for name in ("", *pump.registry.agents):
        blocked.add_metric([redact(name)], pump.loop_monitor.blocked_seconds.get(name, 0))
    yield blocked


async def _of_journal(journal: Journal) -> list[Metric]:
    totals = await journal.totals()
    unhandled = await journal.read(dead_letters.total, handled=False)
    handled = await journal.read(dead_letters.total, handled=True)
    held = await journal.messages(Query(status="held", limit=0))
    threads = GaugeMetricFamily("xmlpipeline_threads", "Threads in the journal", labels=["status"])
    for status in get_args(ThreadStatus):
        threads.add_metric([status], (await journal.threads(Query(status=status, limit=0))).total)
    return [
        GaugeMetricFamily("xmlpipeline_journal_free_bytes", "Room for SQLite", await journal.free_bytes()),
        # Retention lowers these, so they are not counters.
        GaugeMetricFamily("xmlpipeline_messages", "Messages in the journal", totals.messages),
        GaugeMetricFamily("xmlpipeline_dead_letters", "Messages that failed and are not handled", unhandled),
        GaugeMetricFamily("xmlpipeline_handled_dead_letters", "Those whose asker went on", handled),
        GaugeMetricFamily("xmlpipeline_pending_approvals", "Messages that are held", held.total),
        threads,
    ]


def _of_agents(pump: StreamPump, redact: Redactor) -> Iterator[Metric]:
    states = GaugeMetricFamily("xmlpipeline_agent_state", "1 for its state", labels=["agent", "state"])
    paused = GaugeMetricFamily("xmlpipeline_agent_paused", "1 while it is paused", labels=["agent"])
    queued = GaugeMetricFamily("xmlpipeline_agent_queue_depth", "Messages not begun", labels=["agent"])
    for name in pump.registry.agents:
        agent, status = redact(name), pump.status(name)
        for state in get_args(AgentState):
            states.add_metric([agent, state], int(state == status.state))
        paused.add_metric([agent], int(status.paused))
        queued.add_metric([agent], status.queue_depth)
    yield from (states, paused, queued)


def _of_mcp_servers(models: Models, redact: Redactor) -> Metric:
    up = GaugeMetricFamily("xmlpipeline_mcp_server_up", "1 while it is connected", labels=["server"])
    for name, server in models.servers.items():
        up.add_metric([redact(name)], int(server.is_up))
    return up


def _of_models(usage: Sequence[Usage], redact: Redactor) -> Iterator[Metric]:
    by = ["agent", "model"]
    tokens = CounterMetricFamily("xmlpipeline_model_tokens", "Tokens used", labels=[*by, "direction"])
    calls = CounterMetricFamily("xmlpipeline_model_calls", "Calls made", labels=by)
    estimated = CounterMetricFamily(
        "xmlpipeline_model_estimated_calls", "Calls whose tokens are an estimate", labels=by
    )
    cached = CounterMetricFamily(
        "xmlpipeline_model_cached_input_tokens", "Input tokens read from the provider's cache", labels=by
    )
    reasoning = CounterMetricFamily(
        "xmlpipeline_model_reasoning_tokens", "Output tokens spent on reasoning", labels=by
    )
    cost = CounterMetricFamily("xmlpipeline_model_cost_dollars", "Cost of the calls with a price", labels=by)
    unpriced = CounterMetricFamily(
        "xmlpipeline_model_unpriced_calls", "Calls whose price is unknown", labels=by
    )
    for row in usage:
        labels = [redact(row.agent), redact(row.model)]
        tokens.add_metric([*labels, "input"], row.input_tokens)
        tokens.add_metric([*labels, "output"], row.output_tokens)
        calls.add_metric(labels, row.calls)
        estimated.add_metric(labels, row.estimated_calls)
        cached.add_metric(labels, row.cached_input_tokens)
        reasoning.add_metric(labels, row.reasoning_tokens)
        unpriced.add_metric(labels, row.unpriced_calls)
        if (dollars := to_dollars(row.nanodollars, row.unpriced_calls)) is not None:
            cost.add_metric(labels, dollars)
    yield from (tokens, calls, estimated, cached, reasoning, cost, unpriced)
