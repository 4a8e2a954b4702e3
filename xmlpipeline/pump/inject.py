"""Messages from outside: checked, given a thread, and acknowledged once they are on disk."""

from collections import Counter
from collections.abc import Collection, Sequence

import attrs

from xmlpipeline.errors import Full, Invalid, Problem, Refusal
from xmlpipeline.journal import Effects, agent_of
from xmlpipeline.pump.engine import Engine, no_such_thread
from xmlpipeline.pump.failures import too_many_scheduled
from xmlpipeline.pump.health import MIN_PROBE_SIZE, require_disk_space
from xmlpipeline.pump.injection import Injection, Receipt
from xmlpipeline.pump.intake import Intake, intake
from xmlpipeline.pump.registry import Registry, ValidatedMessage

MAX_BATCH_SIZE = 1000


def check_all(registry: Registry, injections: Sequence[Injection]) -> list[ValidatedMessage]:
    """Check a batch. The first kind of refusal is raised, with every message that it applies to."""
    messages: list[ValidatedMessage] = []
    refusals: list[tuple[int, Refusal]] = []
    for index, injection in enumerate(injections):
        try:
            messages.append(injection.check(registry))
        except Refusal as refusal:
            refusals.append((index, refusal))
    if not refusals:
        return messages
    index, first = refusals[0]
    details = [problem for i, r in refusals if type(r) is type(first) for problem in _located(i, r)]
    raise type(first)(f"messages[{index}]: {first.message}", details)


def _located(index: int, refusal: Refusal) -> list[Problem]:
    if not isinstance(refusal, Invalid) or not refusal.details:
        return [Problem(f"messages[{index}]", refusal.message)]
    return [Problem(f"messages[{index}].payload.{p.path}".rstrip("."), p.problem) for p in refusal.details]


async def inject(
    engine: Engine,
    injections: Sequence[Injection],
    messages: Sequence[ValidatedMessage],
    key: str | None,
    effects: Effects | None,
) -> list[Receipt]:
    """Commit all the messages or none. A repeat with the same `key` gets the same ids and changes nothing."""
    if (size := sum([len(m.payload.xml) + len(m.payload.view) for m in messages])) > MIN_PROBE_SIZE:
        await require_disk_space(engine.journal, size)
    for injection in injections:
        if injection.subject and injection.thread_id is not None:
            thread = await engine.journal.thread(injection.thread_id)
            if thread is None or thread.subject != injection.subject:
                raise no_such_thread(injection.thread_id)
    async with intake(engine, injections, messages, key) as ready:
        if ready.new:
            _require_room(engine, ready.new.values())
            _add(engine, ready, effects)
    if ready.batch is not None:
        await ready.batch.committed()
    receipts = ready.receipts()
    if unsure := [(r.thread_id, r.message_id) for r in receipts if not r.exact]:
        seqs = await engine.delivered(unsure)
        return [attrs.evolve(r, seq=seqs.get(r.message_id, r.seq)) for r in receipts]
    return receipts


def _add(engine: Engine, ready: Intake, effects: Effects | None) -> None:
    batch = engine.committer.batch
    if effects is not None:
        batch.apply(attrs.evolve(effects, events=()))
    ready.add()
    if effects is not None:
        batch.apply(Effects(events=effects.events))


def _require_room(engine: Engine, new: Collection[tuple[Injection, ValidatedMessage]]) -> None:
    limits, timers = engine.registry.limits, engine.scheduler.timers
    now = [agent_of(m.to) for i, m in new if not (due_at := i.due_at(timers)) or due_at <= timers.now()]
    for agent, count in Counter(now).items():
        if engine.depth(agent) + count > limits.mailbox:
            raise Full(f"the mailbox of {agent} is full: limits.mailbox is {limits.mailbox}")
    if (delayed := len(new) - len(now)) and timers.count + delayed > limits.max_scheduled:
        raise Full(too_many_scheduled(limits.max_scheduled))
