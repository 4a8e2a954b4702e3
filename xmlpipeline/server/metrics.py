"""/metrics, for Prometheus. All is read at the scrape, so the path of a message pays nothing for it."""

from collections.abc import Iterator, Mapping, Sequence
from typing import get_args

import attrs
from prometheus_client import CollectorRegistry, Metric, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, InfoMetricFamily
from prometheus_client.registry import Collector

from xmlpipeline.journal import MessageStatus, Query, ThreadStatus, Usage
from xmlpipeline.organism import Organism
from xmlpipeline.pump import AgentState, AgentStatus
from xmlpipeline.server import agentserver
from xmlpipeline.server.calls import ServerCall
from xmlpipeline.settings.secrets import Redactor
from xmlpipeline.version import __version__
from xmlpipeline.web.grants import Role
from xmlpipeline.web.routing import Api, RawResponse

TEXT_FORMAT = "text/plain; version=0.0.4; charset=utf-8"

api = Api("Metrics", prefixes=["/metrics"], error=agentserver.api.error)


@api.route("GET", "/metrics", role=Role.VIEWER, media_types=["text/plain"])
async def metrics(call: ServerCall) -> RawResponse:
    """The organism's figures, in Prometheus's text format."""
    # The library's default registry is the process's, and a process may hold several organisms.
    registry = CollectorRegistry()
    registry.register(await _read(call.organism))
    return RawResponse(generate_latest(registry), TEXT_FORMAT)


@attrs.frozen(eq=False)
class _Scrape(Collector):
    """One scrape's figures. Secrets are masked label by label, since masking the text could break it."""

    name: str
    uptime: float
    healthy: bool
    messages: int
    dead_letters: int
    approvals: int
    threads: Mapping[ThreadStatus, int]
    agents: Mapping[str, AgentStatus]
    usage: Sequence[Usage]
    redact: Redactor

    def collect(self) -> Iterator[Metric]:
        yield from self._of_organism()
        yield from self._of_agents()
        yield from self._of_models()

    def _of_organism(self) -> Iterator[Metric]:
        identity = {"organism": self.redact(self.name), "version": __version__}
        yield InfoMetricFamily("xmlpipeline", "The organism's name and the runtime's version", identity)
        yield GaugeMetricFamily("xmlpipeline_uptime_seconds", "Time since the start", self.uptime)
        yield GaugeMetricFamily("xmlpipeline_healthy", "1 while it takes messages", int(self.healthy))
        # Retention lowers these, so they are not counters.
        yield GaugeMetricFamily("xmlpipeline_messages", "Messages in the journal", self.messages)
        yield GaugeMetricFamily("xmlpipeline_dead_letters", "Messages that failed", self.dead_letters)
        yield GaugeMetricFamily("xmlpipeline_pending_approvals", "Messages that are held", self.approvals)
        threads = GaugeMetricFamily("xmlpipeline_threads", "Threads in the journal", labels=["status"])
        for status, count in self.threads.items():
            threads.add_metric([status], count)
        yield threads

    def _of_agents(self) -> Iterator[Metric]:
        states = GaugeMetricFamily("xmlpipeline_agent_state", "1 for its state", labels=["agent", "state"])
        paused = GaugeMetricFamily("xmlpipeline_agent_paused", "1 while it is paused", labels=["agent"])
        queued = GaugeMetricFamily("xmlpipeline_agent_queue_depth", "Messages not begun", labels=["agent"])
        for name, status in self.agents.items():
            agent = self.redact(name)
            for state in get_args(AgentState):
                states.add_metric([agent, state], int(state == status.state))
            paused.add_metric([agent], int(status.paused))
            queued.add_metric([agent], status.queue_depth)
        yield from (states, paused, queued)

    def _of_models(self) -> Iterator[Metric]:
        by = ["agent", "model"]
        tokens = CounterMetricFamily("xmlpipeline_model_tokens", "Tokens used", labels=[*by, "direction"])
        calls = CounterMetricFamily("xmlpipeline_model_calls", "Calls made", labels=by)
        estimated = CounterMetricFamily(
            "xmlpipeline_model_estimated_calls", "Calls whose tokens are an estimate", labels=by
        )
        for row in self.usage:
            labels = [self.redact(row.agent), self.redact(row.model)]
            tokens.add_metric([*labels, "input"], row.input_tokens)
            tokens.add_metric([*labels, "output"], row.output_tokens)
            calls.add_metric(labels, row.calls)
            estimated.add_metric(labels, row.estimated_calls)
        yield from (tokens, calls, estimated)


async def _read(organism: Organism) -> _Scrape:
    journal, pump = organism.journal, organism.pump

    async def count_messages(status: MessageStatus) -> int:
        return (await journal.messages(Query(status=status, limit=0))).total

    async def count_threads(status: ThreadStatus) -> int:
        return (await journal.threads(Query(status=status, limit=0))).total

    return _Scrape(
        name=organism.spec.name,
        uptime=organism.uptime,
        healthy=not organism.stopping.is_set() and not pump.trouble,
        messages=(await journal.totals()).messages,
        dead_letters=await count_messages("failed"),
        approvals=await count_messages("held"),
        threads={status: await count_threads(status) for status in get_args(ThreadStatus)},
        agents={name: pump.status(name) for name in pump.registry.agents},
        usage=await journal.usage(),
        redact=organism.spec.redact,
    )
