"""The journal's driver in one process: real SQL, with seeded latency and faults."""

import trio

from tests.simulation.determinism import TICK
from xmlpipeline.journal import JournalError
from xmlpipeline.journal.driver import Driver

LATENCIES = [(0,), (0, 0, TICK, 4 * TICK), (TICK, 4 * TICK, 16 * TICK), (0, 16 * TICK, 64 * TICK)]
"""A run takes one of these. Each read and write waits for one of its values before, and one after."""

MAX_COMMIT_TIME = 2 * max(map(max, LATENCIES))

WRITE_FAULTS = ("commit fails", "commit's answer lost", "crash before commit", "crash after commit")


class FaultyDriver(Driver):
    """As with a real driver's worker thread, a read or write that has begun cannot be cancelled."""

    def __init__(self, world, process):
        self._world = world
        self._process = process
        self._writing = trio.Lock()

    async def read(self, work):
        world = self._world
        await trio.lowlevel.checkpoint_if_cancelled()
        with trio.CancelScope(shield=True):
            await self._delay()
            if world.take_fault(["read fails"]):
                self._fail("read fails")
            result = await world.database.read(work)
            await self._delay()
        return result

    async def write(self, work):
        async with self._writing:
            with trio.CancelScope(shield=True):
                await self._delay()
                fault = self._world.take_fault(WRITE_FAULTS)
                if fault in ("commit fails", "crash before commit"):
                    self._fail(fault)
                result = await self._world.database.write(lambda db: self._transact(db, work))
                await self._delay()
                if fault is not None:
                    self._fail(fault)
        return result

    async def scrub(self):
        async with self._writing:
            with trio.CancelScope(shield=True):
                await self._delay()
                if fault := self._world.take_fault(("commit fails", "crash before commit")):
                    self._fail(fault)
                self._world.scrubbed()
                await self._delay()

    async def aclose(self):
        pass

    def _transact(self, db, work):
        self._require_alive()
        result = work(db)
        self._world.committed(db)
        return result

    async def _delay(self):
        if seconds := self._world.random.choice(self._world.latencies):
            await trio.sleep(seconds)
        self._require_alive()

    def _require_alive(self):
        if self._process.dead:
            raise JournalError("the process is dead")

    def _fail(self, fault):
        if fault.startswith("crash"):
            self._process.crash(fault)
        else:
            self._world.trace.add(fault)
            self._world.interrupted()
        raise JournalError(f"simulated: {fault}")
