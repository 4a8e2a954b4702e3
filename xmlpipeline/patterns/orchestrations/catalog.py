"""Keeps the definitions in the journal. Each change is on disk when its method returns."""

from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager
from typing import Any, TypeVar

import attrs

from xmlpipeline.errors import Conflict, NotFound
from xmlpipeline.patterns.kernel import Effects, Record, StreamPump, now
from xmlpipeline.patterns.orchestrations.definitions import Entity, Hook, Orchestration
from xmlpipeline.patterns.records import from_record, to_data

Part = TypeVar("Part", Entity, Hook)

MOST_ORCHESTRATIONS = 1000
MOST_PARTS = 100
"""Of entities, and of hooks, in one orchestration."""


class Catalog:
    def __init__(self, pump: StreamPump) -> None:
        self._pump = pump
        self._journal = pump.journal

    async def all(self) -> list[Orchestration]:
        """Newest first."""
        found = await self._journal.records(Orchestration.kind, newest_first=True, limit=MOST_ORCHESTRATIONS)
        return [from_record(record, Orchestration) for record in found]

    async def find(self, id: str) -> Orchestration:
        if (record := await self._journal.record(Orchestration.kind, id)) is None:
            raise NotFound(f"No orchestration exists with the given ID: {id[:100]!r}")
        return from_record(record, Orchestration)

    @asynccontextmanager
    async def holding(self, id: str) -> AsyncIterator[Orchestration]:
        """The orchestration, which with its parts stays as it is on every node until the block ends."""
        async with self._journal.exclusive(f"{Orchestration.kind}:{id[:100]!r}"):
            yield await self.find(id)

    async def create(self, orchestration: Orchestration) -> Orchestration:
        async with self._journal.exclusive(Orchestration.kind):
            if await self._journal.records(Orchestration.kind, limit=1, offset=MOST_ORCHESTRATIONS - 1):
                raise Conflict(f"there are already {MOST_ORCHESTRATIONS} orchestrations, which is the limit")
            await self._save(orchestration)
        return orchestration

    async def update(self, id: str, changes: Mapping[str, Any]) -> Orchestration:
        async with self.holding(id) as orchestration:
            orchestration = attrs.evolve(orchestration, **changes, updated_at=now())
            await self._save(orchestration)
        return orchestration

    async def delete(self, id: str) -> None:
        """With its entities and hooks. Its runs go on, and stay for as long as their threads."""
        async with self.holding(id):
            parts: list[Entity | Hook] = [*await self._parts(Entity, id), *await self._parts(Hook, id)]
            removed = [(Orchestration.kind, id), *((part.kind, part.id) for part in parts)]
            await self._pump.write(Effects(removed=removed))

    async def parts(self, cls: type[Part], id: str) -> list[Part]:
        """By position, and then oldest first."""
        await self.find(id)
        return await self._parts(cls, id)

    async def add(self, part: Part) -> Part:
        async with self.holding(part.orchestration_id):
            if len(await self._parts(type(part), part.orchestration_id)) >= MOST_PARTS:
                raise Conflict(f"an orchestration has at most {MOST_PARTS} entities and {MOST_PARTS} hooks")
            await self._save(part)
        return part

    async def update_entity(self, id: str, entity_id: str, changes: Mapping[str, Any]) -> Entity:
        async with self.holding(id):
            entity = attrs.evolve(await self._part(Entity, id, entity_id), **changes)
            await self._save(entity)
        return entity

    async def remove(self, cls: type[Part], id: str, part_id: str) -> None:
        async with self.holding(id):
            await self._part(cls, id, part_id)
            await self._pump.write(Effects(removed=[(cls.kind, part_id)]))

    async def _parts(self, cls: type[Part], id: str) -> list[Part]:
        found = await self._journal.records(cls.kind, parent=id, limit=MOST_PARTS)
        return sorted((from_record(record, cls) for record in found), key=lambda part: part.position)

    async def _part(self, cls: type[Part], id: str, part_id: str) -> Part:
        record = await self._journal.record(cls.kind, part_id)
        if record is None or record.parent != id:
            noun = cls.__name__.lower()
            raise NotFound(f"No {noun} exists with the given ID for this orchestration: {part_id[:100]!r}")
        return from_record(record, cls)

    async def _save(self, value: Orchestration | Entity | Hook) -> None:
        parent = "" if isinstance(value, Orchestration) else value.orchestration_id
        await self._pump.write(Effects([Record(value.kind, value.id, to_data(value), parent)]))
