"""Joining the cluster, staying in it, and putting out the nodes whose lease has ended."""

import logging
import socket
from collections.abc import Callable, Iterable
from functools import partial
from itertools import chain, count

import trio

from xmlpipeline.journal import JournalError
from xmlpipeline.journal.cluster import nodes
from xmlpipeline.journal.cluster.nodes import Applicant, Member
from xmlpipeline.journal.driver import SharedDriver
from xmlpipeline.pump.cluster.seat import ANSWERS, ARRIVALS, LOCKS, MEMBERS, OFFERS, Seat
from xmlpipeline.pump.engine import Identity
from xmlpipeline.settings import OrganismSpec

log = logging.getLogger("xmlpipeline")

CHANGED = (MEMBERS, OFFERS, ARRIVALS, ANSWERS, LOCKS)
"""All that may be different once a node has come or gone."""

LOOK_EVERY = 0.05
LONGEST_HOST_NAME = 56


async def join(seat: Seat, driver: SharedDriver, identity: Identity, spec: OrganismSpec) -> int:
    """Become a member, under a name that no working node has. Returns the newest seq."""
    host = socket.gethostname()[:LONGEST_HOST_NAME] or "node"
    while True:
        first = {m.id: m.seen_at for m in await seat.journal.read(nodes.members)}
        numbered = (f"{host}-{number}" for number in count(2))
        names = [identity.name] if identity.chosen else chain(filter(None, [identity.name, host]), numbered)
        name, replacing = await _free_name(seat, driver, names, first, spec.name)
        applicant = Applicant(name, driver.tag, spec.name, identity.started_at, spec.digest, seat.lease)
        await driver.aside(nodes.disconnect_expired)
        seq = await driver.write(partial(nodes.join, me=seat.id, applicant=applicant, replacing=replacing))
        if seq is not None:
            identity.name = name
            return seq


async def _free_name(
    seat: Seat, driver: SharedDriver, names: Iterable[str], first: dict[str, int], organism: str
) -> tuple[str, list[str]]:
    """The first of the names that is free or a dead node's, and the ids of the nodes to replace."""
    for name in names:
        while True:
            members, connected = await seat.journal.read(lambda db: (nodes.members(db), nodes.connected(db)))
            others = [
                m for m in members if m.tag != driver.tag and (m.name == name or m.organism != organism)
            ]
            doubtful = [m for m in others if not m.expired and m.tag in connected]
            if not doubtful:
                return name, [m.id for m in others]
            # A node whose machine has vanished keeps its connections for a while. Only a renewal is proof.
            if alive := [m for m in doubtful if m.seen_at != first.setdefault(m.id, m.seen_at)]:
                break
            await trio.sleep(LOOK_EVERY)
        if alive[0].organism != organism:
            raise JournalError(
                f"cannot join: the node {alive[0].name!r} runs the organism {alive[0].organism!r} on this "
                f"journal, and this one is {organism!r}. Give each organism a database or a schema of its own"
            )
    raise JournalError(f"cannot join: a node named {name!r} is running; give this one another name")


async def stay(seat: Seat, driver: SharedDriver, seen: Callable[[list[Member]], None]) -> None:
    """Renew the lease for ever. Raises `JournalError` when it is lost, or may soon be."""
    expired: set[str] = set()
    while True:
        known, bell = expired, seat.bell(MEMBERS)
        with trio.move_on_after(seat.lease - 2 * seat.beat) as patience:
            members = await driver.aside(lambda db: nodes.renew(db, seat.id, seat.lease))
            if expired := {member.name for member in members if member.expired}:
                await driver.aside(nodes.disconnect_expired)
        if patience.cancelled_caught:
            raise JournalError("the journal failed: PostgreSQL did not answer in time to renew the lease")
        if seat.id not in [member.id for member in members]:
            raise JournalError(nodes.LOST)
        for name in sorted(expired - known):
            log.warning("the lease of %s has ended, and its threads go to other nodes", name)
        if expired:
            seat.tell(nodes.expel_expired, [], *CHANGED)
        seen(members)
        await seat.wait(bell)
