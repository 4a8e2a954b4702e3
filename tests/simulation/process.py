"""One life of the server: a pump on the world's disk, from its start to its stop or its crash."""

import trio

from tests.simulation.driver import FaultyDriver
from xmlpipeline.journal import Journal, JournalError
from xmlpipeline.pump import StreamPump


class Process:
    """Once it is dead it writes nothing, and nothing that its tasks do while they unwind is observed."""

    def __init__(self, world):
        self._world = world
        self._life = trio.CancelScope()
        self.pump = StreamPump(Journal(FaultyDriver(world, self)), world.registry(self))
        self.ended = trio.Event()
        self.running = []
        """The runs of the handler that have begun and not ended."""
        self.clients = None
        """Once it has started, the nursery for requests and watchers, whose connections end with it."""

    @property
    def dead(self):
        return self.ended.is_set()

    async def run(self, watchers):
        world = self._world
        world.trace.add("process starts")
        world.history.versions.append((world.clock.now, world.agents))
        with self._life:
            async with trio.open_nursery() as tasks:
                await tasks.start(self._pump)
                self.clients = tasks
                for watcher in watchers:
                    tasks.start_soon(watcher.follow, self)

    def crash(self, kind):
        if not self.dead:
            self._world.trace.add(kind)
            self.end()

    def end(self):
        if not self.dead:
            self.ended.set()
            self._world.interrupted()
            self._life.cancel()

    async def _pump(self, task_status):
        try:
            await self.pump.run(task_status)
        except JournalError:
            self.crash("start fails")
        self.crash("process exits")
        await trio.lowlevel.checkpoint()
