"""Running a step, stopping the organism while it waits, and running it again."""

from tests.support.kernel import agent, ended, events, running, start, until


class Repeat:
    """`course(ctx)` is the body of the agent `a`. What it returns in each run is added to `seen`."""

    def __init__(self, store, **config):
        self.store = store
        self.seen = []
        self._config = config

    def agents(self, course, *others, **settings):
        async def handler(payload, ctx):
            self.seen.append(await course(ctx))
            await ctx.wait_for("end")

        return agent("a", handler, *settings.pop("peers", ["*"]), **settings), *others

    async def first(self, course, *others, meanwhile=None, **settings):
        async def waits_for_the_end():
            return "end" in await organism.journal.waits(self.thread_id)

        async with running(self.store, *self.agents(course, *others, **settings), **self._config) as organism:
            self.thread_id = await start(organism, "a")
            if meanwhile:
                await meanwhile(organism, self.thread_id)
            await until(waits_for_the_end)

    async def again(self, course, *others, **settings):
        """Sets `thread`, `asked` and `differences`."""
        async with running(self.store, *self.agents(course, *others, **settings), **self._config) as organism:

            async def has_run():
                thread = await organism.journal.thread(self.thread_id)
                return thread.status != "active" or len(self.seen) > runs

            runs = 1
            await until(has_run)
            if len(self.seen) > runs:
                await organism.pump.signal(self.thread_id, "end", None)
            self.thread = await ended(organism, self.thread_id)
            [stored] = await organism.journal.stored([self.thread_id], ["", "failed", "dropped"])
            self.asked = [(m.recipient, m.progress.status) for m in stored.messages if m.sender == "a"]
            diverged = await events(organism, self.thread_id, "replay_diverged")
            self.differences = [event["difference"] for event in diverged]

    async def same(self, course, *others, meanwhile=None, **settings):
        """What both runs saw, which must be the same."""
        await self.first(course, *others, meanwhile=meanwhile, **settings)
        await self.again(course, *others, **settings)
        assert (self.thread.error, self.differences) == (None, [])
        assert self.seen[1] == self.seen[0]
        return self.seen[0]


def failing(times, result="ok", error=ConnectionError):
    """A function that fails so often, and then succeeds. Its `calls` says how often it was called."""

    async def function(*_):
        function.calls += 1
        if function.calls <= times:
            raise error("down")
        return result

    function.calls = 0
    return function
