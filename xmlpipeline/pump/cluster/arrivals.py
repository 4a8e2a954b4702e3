"""Injects into threads that other nodes hold.

Only its holder may change a thread. So the node that accepts the message commits it as an arrival, together
with the rest of its batch, and whichever node holds the thread then moves it into the history.
"""

import json
from collections.abc import Sequence

import trio

from xmlpipeline.journal import Progress, new_id
from xmlpipeline.journal.cluster import mail
from xmlpipeline.payloads import TEXT_REPLY, Payload
from xmlpipeline.pump.cluster.custody import Custody
from xmlpipeline.pump.cluster.seat import ARRIVALS, ARRIVED, Seat
from xmlpipeline.pump.registry import Parcel
from xmlpipeline.pump.state import LiveThread
from xmlpipeline.pump.transitions import Ledger
from xmlpipeline.settings.specs import CONSOLE

THREADS_AT_A_TIME = 200
PATIENCE = 10.0
"""Seconds to wait for the holder, beyond its lease. After that the inject is answered all the same."""


def forward(seat: Seat, thread_id: str, parcel: Parcel) -> str:
    """Put the message into the open batch, and return its id."""
    message_id, p = new_id(), parcel.payload
    body = json.dumps([parcel.to, p.type_name, p.xml, p.view, p.shown_xml])
    seat.tell(mail.forward, [(message_id, thread_id, body)], ARRIVALS)
    return message_id


async def delivered(seat: Seat, messages: Sequence[tuple[str, str]]) -> dict[str, int]:
    """Wait until these messages, given by thread and id, are in the history. Returns their seqs."""
    with trio.move_on_after(seat.lease + PATIENCE):
        while True:
            bell = seat.bell(ARRIVED)
            if (seqs := await seat.journal.read(mail.seqs, messages)) is not None:
                return seqs
            await seat.wait(bell)
    return {}


async def take_in(seat: Seat, custody: Custody, ledger: Ledger) -> None:
    """Move arrivals into their threads, for ever."""
    while True:
        bell = seat.bell(ARRIVALS)
        ids = await seat.journal.read(mail.addressees, seat.id, THREADS_AT_A_TIME)
        async with custody.holding(ids) as found:
            # Read only now: until the threads were held, another node could have taken these in.
            rows = await seat.journal.read(mail.arrivals, list(found.here)) if found.here else []
            for message_id, thread_id, body in rows:
                _post(ledger, found.here[thread_id], message_id, body)
            batch = seat.tell(mail.arrived, [row[0] for row in rows], ARRIVED) if rows else None
        if batch is not None:
            await batch.committed()
        if len(ids) < THREADS_AT_A_TIME:
            await seat.wait(bell)


def _post(ledger: Ledger, thread: LiveThread, message_id: str, body: str) -> None:
    to, type_name, xml, view, shown_xml = json.loads(body)
    parcel = Parcel(to, Payload(type_name, xml, view, None, shown_xml), TEXT_REPLY)
    if thread.outcome == "killed":
        ledger.note(
            thread, CONSOLE, parcel, None, Progress("dropped", error="the thread was killed"), message_id
        )
        return
    ledger.renew(thread)
    ledger.post(thread, CONSOLE, parcel, None, message_id=message_id)
    if (delivery := thread.work.get(message_id)) is not None:
        delivery.payload = None  # Its step reads the XML, under this node's schema.
