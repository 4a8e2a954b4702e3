"""The routes of schedules."""

from typing import Annotated, Literal

import attrs

from xmlpipeline.patterns.copying import copy_as
from xmlpipeline.patterns.kernel import Journal, to_iso
from xmlpipeline.patterns.schedules import service
from xmlpipeline.patterns.schedules.config import SCHEDULES, ScheduleSpec, find_schedule
from xmlpipeline.patterns.schedules.cursor import Cursor, read_cursor
from xmlpipeline.web.audit import Action
from xmlpipeline.web.errors import coded_error
from xmlpipeline.web.grants import Role
from xmlpipeline.web.routing import Api, Call

_PATH = "/api/v1/schedules"

api = Api("Schedules", prefixes=[], error=coded_error)


@attrs.frozen
class Schedule:
    name: str
    to: str
    cron: str | None
    timezone: str | None
    every: Annotated[float | None, "In seconds"]
    overlap: Literal["skip", "allow"]
    missed: Literal["once", "skip"]
    paused: bool
    next_at: Annotated[str | None, "When it is next due; null while it is paused"]
    last_at: Annotated[str | None, "When its last thread was due"]
    last_thread_id: str | None
    last_status: Annotated[str | None, "Of that thread; null once it has been removed"]


@attrs.frozen
class Schedules:
    schedules: list[Schedule]


@attrs.frozen
class ScheduleStarted:
    thread_id: str
    message_id: str


async def _show(journal: Journal, schedule: ScheduleSpec, cursor: Cursor) -> Schedule:
    timing = schedule.timing
    position = cursor.position if cursor.timing == str(timing) else journal.now()
    thread = await journal.thread(cursor.last_thread_id) if cursor.last_thread_id else None
    return copy_as(
        Schedule,
        schedule,
        timezone=schedule.cron and (schedule.timezone or "UTC"),
        paused=cursor.paused,
        next_at=None if cursor.paused else to_iso(timing.next_after(position)),
        last_at=None if cursor.last_at is None else to_iso(cursor.last_at),
        last_thread_id=cursor.last_thread_id,
        last_status=thread and thread.status,
    )


async def _set_paused(call: Call, name: str, paused: bool) -> Schedule:
    schedule = find_schedule(call.pump.registry.spec, name)
    return await _show(call.pump.journal, schedule, await service.set_paused(call.pump, schedule, paused))


@api.route("GET", _PATH, role=Role.VIEWER)
async def list_schedules(call: Call) -> Schedules:
    """The schedules, in the order of the file."""
    journal, schedules = call.pump.journal, SCHEDULES.of(call.pump.registry.spec)
    return Schedules([await _show(journal, each, await read_cursor(journal, each)) for each in schedules])


@api.route("POST", _PATH + "/{name}/run", role=Role.OPERATOR, action=Action("schedule.run", "{name}"))
async def run_schedule(call: Call, name: str) -> ScheduleStarted:
    """Start a thread of the schedule now. Its due times stay as they are."""
    receipt = await service.run_now(call.pump, find_schedule(call.pump.registry.spec, name), call.grant.name)
    return ScheduleStarted(receipt.thread_id, receipt.message_id)


@api.route("POST", _PATH + "/{name}/pause", role=Role.OPERATOR, action=Action("schedule.pause", "{name}"))
async def pause_schedule(call: Call, name: str) -> Schedule:
    """Let the schedule start no more threads."""
    return await _set_paused(call, name, True)


@api.route("POST", _PATH + "/{name}/resume", role=Role.OPERATOR, action=Action("schedule.resume", "{name}"))
async def resume_schedule(call: Call, name: str) -> Schedule:
    """Let a paused schedule go on from now."""
    return await _set_paused(call, name, False)
