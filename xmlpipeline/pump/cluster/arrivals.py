"""Injects into threads that other nodes hold.

Only its holder may change a thread. So the node that accepts the message commits it as an arrival, together
with the rest of its batch, and whichever node holds the thread then moves it into the history.
"""

import json
from collections.abc import Sequence

import attrs
import trio

from xmlpipeline.journal import Progress
from xmlpipeline.journal.cluster import arrivals
from xmlpipeline.payloads import TEXT_REPLY, Payload
from xmlpipeline.pump import cancellation
from xmlpipeline.pump.cluster.leases import Leases
from xmlpipeline.pump.cluster.membership import ARRIVALS, ARRIVED, Membership
from xmlpipeline.pump.environment import StepEnvironment
from xmlpipeline.pump.injection import InjectHeader
from xmlpipeline.pump.registry import ValidatedMessage
from xmlpipeline.pump.state import LiveThread

THREADS_AT_A_TIME = 200
TIMEOUT = 10.0
"""Seconds to wait for the holder, beyond its lease. After that the inject is answered all the same."""


def forward(membership: Membership, thread_id: str, message: ValidatedMessage, header: InjectHeader) -> None:
    """Put the message into the open batch."""
    p = message.payload
    body = json.dumps(
        [message.to, p.type_name, p.xml, p.view, p.shown_xml, attrs.asdict(header), message.exempt]
    )
    membership.enqueue(arrivals.add, [(header.message_id, thread_id, body)], ARRIVALS)


async def delivered(membership: Membership, messages: Sequence[tuple[str, str]]) -> dict[str, int]:
    """Wait until these messages, given by thread and id, are in the history. Returns their seqs."""
    with trio.move_on_after(membership.lease + TIMEOUT):
        while True:
            notified = membership.subscribe(ARRIVED)
            if (seqs := await membership.journal.read(arrivals.seqs, messages)) is not None:
                return seqs
            await membership.wait(notified)
    return {}


async def take_in(membership: Membership, leases: Leases, environment: StepEnvironment) -> None:
    """Move arrivals into their threads, for ever."""
    while True:
        notified = membership.subscribe(ARRIVALS)
        ids = await membership.journal.read(arrivals.waiting_threads, membership.id, THREADS_AT_A_TIME)
        async with leases.acquire(ids) as found:
            # Read only now: until the threads were held, another node could have taken these in.
            rows = await membership.journal.read(arrivals.of_threads, list(found.here)) if found.here else []
            for message_id, thread_id, body in rows:
                _post(environment, found.here[thread_id], message_id, body)
            batch = membership.enqueue(arrivals.remove, [row[0] for row in rows], ARRIVED) if rows else None
        if batch is not None:
            await batch.committed()
        if len(ids) < THREADS_AT_A_TIME:
            await membership.wait(notified)


def _post(environment: StepEnvironment, thread: LiveThread, message_id: str, body: str) -> None:
    to, type_name, xml, view, shown_xml, *rest = json.loads(body)
    header = InjectHeader(**rest[0]) if rest else InjectHeader(message_id)  # Format 1 had none.
    message = ValidatedMessage(to, Payload(type_name, xml, view, None, shown_xml), TEXT_REPLY, *rest[1:])
    if thread.outcome == "killed":
        dropped = Progress("dropped", error="the thread was killed")
        threads = environment.transitions.threads
        threads.append_history(thread, header.sender, message, None, dropped, message_id)
        return
    cancellation.receive(environment, thread, message, header)
    if (delivery := thread.work.get(message_id)) is not None:
        delivery.payload = None  # Its step reads the XML, under this node's schema.
