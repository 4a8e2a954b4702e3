"""What clients ask of a schedule. A change is on disk when its function returns."""

import attrs

from xmlpipeline.errors import Conflict
from xmlpipeline.patterns.kernel import Receipt, StreamPump
from xmlpipeline.patterns.schedules.config import ScheduleSpec
from xmlpipeline.patterns.schedules.cursor import Cursor, is_running, lock_cursor, read_cursor, start_thread


async def run_now(pump: StreamPump, schedule: ScheduleSpec, by: str | None = None) -> Receipt:
    """Start a thread out of turn, even while the schedule is paused. Its due times stay as they are."""
    async with lock_cursor(pump.journal, schedule.name):
        cursor = await read_cursor(pump.journal, schedule)
        if schedule.overlap == "skip" and await is_running(pump.journal, cursor):
            raise Conflict(
                f"the thread {cursor.last_thread_id} of {schedule.name!r} is still active, "
                "and the schedule allows no overlap"
            )
        return await start_thread(pump, schedule, cursor, pump.journal.now(), by)


async def set_paused(pump: StreamPump, schedule: ScheduleSpec, paused: bool) -> Cursor:
    """The due times of a pause are not made up for: a schedule that is resumed begins now."""
    async with lock_cursor(pump.journal, schedule.name):
        cursor = await read_cursor(pump.journal, schedule)
        if cursor.paused != paused:
            cursor = attrs.evolve(cursor, paused=paused, position=max(cursor.position, pump.journal.now()))
            await pump.write(cursor.effects)
    return cursor
