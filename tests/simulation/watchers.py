"""Clients that follow the events, and resume after a restart from the last that they got."""

from contextlib import suppress

import trio

from tests.simulation import checks
from xmlpipeline.journal import JournalError
from xmlpipeline.pump import Filter


class Follower:
    def __init__(self, world, kinds, pause):
        self._world = world
        self._pause = pause
        self.kinds = kinds
        """The kinds of event that it wants; None for all."""
        self.seq = 0

    async def follow(self, process):
        while True:
            with suppress(JournalError), process.pump.watch(self.seq, Filter(events=self.kinds)) as watcher:
                while True:
                    events = await watcher.receive()
                    if process.dead:
                        return
                    for event in events:
                        if event.seq:
                            self._world.check(checks.AT_EVENT, self, event)
                            self.seq = event.seq
                    self._world.trace.add("watcher receives", "to seq", self.seq)
                    if self._pause:
                        await trio.sleep(self._pause)


def random_followers(world):
    """One that keeps up with everything, and at times a slow one with a filter."""
    followers = [Follower(world, None, 0)]
    if world.random.random() < 0.3:
        followers.append(Follower(world, frozenset({"message", "error"}), 0.5))
    return followers
