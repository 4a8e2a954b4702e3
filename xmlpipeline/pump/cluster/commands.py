"""Commands from any node: what concerns a thread is done where the thread is, and the rest everywhere."""

from collections import ChainMap
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import trio

from xmlpipeline.errors import Conflict, Refusal, Unavailable
from xmlpipeline.journal import Effects
from xmlpipeline.journal.cluster import nodes
from xmlpipeline.payloads import parse_xml
from xmlpipeline.pump.cluster.engine import ClusterEngine
from xmlpipeline.pump.cluster.rpc import NotTaken, OwnedElsewhere, Service, effects_from, request
from xmlpipeline.pump.commands import Commands, Decision
from xmlpipeline.pump.transitions import APPROVAL

MAX_REDIRECTS = 20
"""How often a request follows a thread from node to node."""
PAUSE_TIMEOUT = 2.0
"""Seconds to wait for the other nodes to take up a pause. One that is slower finds it by itself."""


class ClusterCommands(Commands):
    engine: ClusterEngine

    def __init__(self, engine: ClusterEngine, offered: dict[str, Service]) -> None:
        """`offered` are further things that other nodes may ask of this one."""
        super().__init__(engine)
        self._pausing = trio.Lock()
        here = Commands(engine)
        own: dict[str, Service] = {
            "kill": lambda thread_id, effects: here.kill(thread_id, effects_from(effects)),
            "cancel": here.cancel,
            "retry": here.retry,
            "dismiss": here.dismiss,
            "unschedule": here.unschedule,
            "decide": lambda message_id, decision, xml, reason, by: here.decide(
                message_id, decision, xml and parse_xml(xml, comments=True), reason, by
            ),
            "signal": lambda thread_id, name, value, awaited, effects: here.signal(
                thread_id, name, value, awaited, effects_from(effects)
            ),
            "pause": self._read_pauses,
        }
        engine.services = ChainMap(own, offered)
        engine.background_jobs.append(self._watch_pauses)

    async def kill(self, thread_id: str, effects: Effects | None) -> None:
        await self._at_owner(partial(super().kill, thread_id, effects), "kill", [thread_id, effects])

    async def cancel(self, thread_id: str, by: str | None) -> list[str]:
        return list(await self._at_owner(partial(super().cancel, thread_id, by), "cancel", [thread_id, by]))

    async def retry(self, thread_id: str, message_ids: Sequence[str] | None) -> list[str]:
        arguments = (thread_id, message_ids)
        return list(await self._at_owner(partial(super().retry, *arguments), "retry", arguments))

    async def dismiss(self, thread_id: str, message_ids: Sequence[str] | None) -> list[str]:
        arguments = (thread_id, message_ids)
        return list(await self._at_owner(partial(super().dismiss, *arguments), "dismiss", arguments))

    async def unschedule(self, thread_id: str, message_id: str) -> None:
        arguments = (thread_id, message_id)
        await self._at_owner(partial(super().unschedule, *arguments), "unschedule", arguments)

    async def signal(
        self, thread_id: str, name: str, value: object, awaited: bool, effects: Effects | None
    ) -> bool:
        arguments = (thread_id, name, value, awaited, effects)
        return bool(await self._at_owner(partial(super().signal, *arguments), "signal", arguments))

    async def decide(
        self, message_id: str, decision: Decision, payload: object, reason: str | None, by: str | None
    ) -> str:
        here = partial(super().decide, message_id, decision, payload, reason, by)
        with suppress(OwnedElsewhere):
            return await here()
        xml = await self._edited(message_id, payload) if decision == "edit" else None
        return str(await self._at_owner(here, "decide", [message_id, decision, xml, reason, by]))

    async def set_paused(self, name: str, paused: bool) -> None:
        async with self.engine.journal.exclusive("pause"):
            with trio.CancelScope(shield=True):
                async with self._pausing:
                    await self.engine.read_pauses()
                    await super().set_paused(name, paused)
        with trio.move_on_after(PAUSE_TIMEOUT):
            await self.on_other_nodes("pause")

    async def on_other_nodes(self, service: str) -> dict[str, Refusal]:
        refusals = {}

        async def ask(node_id: str, name: str) -> None:
            try:
                await request(self.engine.membership, node_id, service, [])
            except NotTaken:
                pass
            except Refusal as refusal:
                refusals[name] = refusal

        members = await self.engine.journal.read(nodes.members)
        async with trio.open_nursery() as nursery:
            for member in members:
                if member.id != self.engine.membership.id:
                    nursery.start_soon(ask, member.id, member.name)
        return refusals

    async def _at_owner(
        self, here: Callable[[], Awaitable[Any]], service: str, arguments: Sequence[object]
    ) -> Any:
        for _ in range(MAX_REDIRECTS):
            try:
                return await here()
            except OwnedElsewhere as elsewhere:
                holder = elsewhere.holder
            with suppress(NotTaken):
                return await request(self.engine.membership, holder, service, arguments)
        raise Unavailable("the thread keeps moving between nodes; try again")

    async def _edited(self, message_id: str, payload: object) -> str:
        """The payload as XML, which unlike an instance or a Decimal reaches another node as it is."""
        journal = self.engine.journal
        record = await journal.record(APPROVAL, message_id)
        for stored in await journal.stored([record.thread_id] if record and record.thread_id else []):
            for message in stored.messages:
                if message.id == message_id:
                    return (await self._check_edit(message, payload)).payload.xml
        raise Conflict(f"approval {message_id} is no longer pending")

    async def _read_pauses(self) -> None:
        async with self._pausing:
            await self.engine.read_pauses()

    async def _watch_pauses(self) -> None:
        """For a pause whose node did not live to pass it on."""
        while True:
            await trio.sleep(self.engine.membership.heartbeat)
            await self._read_pauses()
