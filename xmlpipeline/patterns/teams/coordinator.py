"""The step that keeps a team going.

It does not replay its past. Each change of state is committed with the messages that it causes, and a
repeat of the step goes on from the latest. Asking for a turn that the state names finds the same ask again.
A signal only wakes it: what is new is read from the journal, so no signal needs to be trusted.
"""

import math
from copy import deepcopy

import attrs
import trio

from xmlpipeline.models import ModelError
from xmlpipeline.patterns.coordination import Wakeup
from xmlpipeline.patterns.kernel import AgentError, BudgetExceeded, Context, Effects, Event, System
from xmlpipeline.patterns.teams import results
from xmlpipeline.patterns.teams.config import TEAMS
from xmlpipeline.patterns.teams.feed import Said, read_feed
from xmlpipeline.patterns.teams.floor import Floor, Reply
from xmlpipeline.patterns.teams.member import MEMBER
from xmlpipeline.patterns.teams.processes import CommandFailed
from xmlpipeline.patterns.teams.records import ENDED, Result, Status, Turn
from xmlpipeline.patterns.teams.standing import Team, read_team
from xmlpipeline.patterns.teams.worktrees import Files
from xmlpipeline.settings import OrganismSpec

COORDINATOR = "system.team"
WAKE = "team.wake"
UPDATED = "team.updated"


@attrs.frozen
class Convene:
    team_id: str


async def coordinate(convene: Convene, ctx: Context) -> None:
    team = await read_team(System(ctx).journal, convene.team_id)
    async with trio.open_nursery() as tasks:
        await _Coordinator(ctx, team, tasks).run()
        tasks.cancel_scope.cancel()


@attrs.frozen
class _Ask:
    scope: trio.CancelScope = attrs.field(factory=trio.CancelScope)
    ended: trio.Event = attrs.field(factory=trio.Event)


class _Coordinator:
    def __init__(self, ctx: Context, team: Team, tasks: trio.Nursery) -> None:
        self._ctx = ctx
        self._system = System(ctx)
        self._spec = self._system.service(OrganismSpec)
        self._now = self._system.journal.now
        self._tasks = tasks
        self._charter = team.charter
        self._state = team.state
        self._floor = Floor(team.charter, team.state)
        self._files = Files(self._spec, team.charter)
        self._saved = deepcopy(team.state)
        if team.killed:  # This is the thread that disbands it, which must not forget when and why it ended.
            team.state.ended_at, team.state.error = team.ended_at, team.error
        self._asks: dict[Turn, _Ask] = {}
        self._replies: list[tuple[Turn, Reply]] = []
        self._wakeup = Wakeup()

    async def run(self) -> None:
        floor, state, journal = self._floor, self._state, self._system.journal
        self._tasks.start_soon(self._wakeup.set_on_signal, self._ctx, WAKE)
        while state.status != "disbanded":
            self._wakeup.clear()
            await self._take_replies()
            wish = (await read_team(journal, self._charter.id)).charter.wish
            floor.hear(await read_feed(journal, self._charter.id, after=state.cursor))
            if wish == "disband":
                await self._end("disbanded", "The team was disbanded.")
            elif state.status in ENDED:
                return
            elif state.status == "forming":
                await self._form()
            else:
                floor.set_paused(wish == "pause", self._now())
                if reason := floor.advance(self._now(), self._system.messages_left):
                    await self._end("completed" if state.remaining else "failed", reason)
                else:
                    await self._save()
                    await self._wait()
        await self._files.clear()

    async def _wait(self) -> None:
        for turn in self._floor.turns:
            if turn not in self._asks:
                self._asks[turn] = _Ask()
                self._tasks.start_soon(self._ask, turn, self._asks[turn])
        deadline = self._state.deadline if self._state.paused_at is None else None
        with trio.move_on_after(math.inf if deadline is None else max(0, deadline - self._now()) / 1e6):
            await self._wakeup.wait()

    async def _ask(self, turn: Turn, ask: _Ask) -> None:
        with ask.scope:
            try:
                reply = await self._ctx.ask(f"{MEMBER}/{turn.member}", turn)
            except AgentError as error:
                reply = Reply(error=error.message)
            self._replies.append((turn, reply))
            self._wakeup.set()
        ask.ended.set()

    async def _take_replies(self) -> None:
        replies, self._replies = self._replies, []
        for turn, reply in replies:
            if turn in self._floor.turns:
                self._floor.answer(turn, reply)
        if replies:
            await self._save()

    async def _save(self) -> None:
        floor, state, team_id = self._floor, self._state, self._charter.id
        # Withdrawn first: an ask that outlived the state's memory of it would be run after a crash.
        for turn in self._asks.keys() - floor.turns:
            ask = self._asks.pop(turn)
            ask.scope.cancel()
            await ask.ended.wait()
        if not floor.said and state == self._saved:
            return
        state.revision += 1
        events = [said.event(team_id) for said in floor.said]
        if (state.status, state.phase) != (self._saved.status, self._saved.phase):
            events.append(Event(UPDATED, team_id, (), {"status": state.status, "phase": state.phase}))
        floor.said, self._saved = [], deepcopy(state)
        await self._system.publish(
            f"revision {state.revision}", Effects([state.record(team_id)], events=events)
        )

    async def _form(self) -> None:
        try:
            self._state.first_tree = await self._files.prepare()
        except (CommandFailed, OSError) as failure:
            problem = self._system.clean(str(failure))
            if self._charter.worktrees or isinstance(failure, OSError):
                await self._end("failed", f"The team could not be formed: {problem}")
                return
            self._floor.notice(f"The changed files will not be listed: {problem}")
        self._floor.begin(self._now())
        await self._save()

    async def _end(self, status: Status, reason: str) -> None:
        floor, state = self._floor, self._state
        for turn in floor.turns:
            state.seats[turn.member].due = True
        floor.withdraw_turns()
        await self._save()
        changes = await self._files.changes(state, closing=status == "disbanded")
        for problem in changes.problems:
            floor.notice(self._system.clean(problem))
        state.ended_at = state.ended_at or self._now()
        if state.result is None:
            minutes = await self._minutes()
            duration = (state.ended_at - self._charter.created_at) // 1000
            state.result = Result(minutes.summary, minutes.decisions, minutes.discoveries, [], duration)
        state.result = attrs.evolve(state.result, files_changed=changes.listed)
        state.status, state.deadline = status, None
        if status == "failed":
            state.error = reason
        floor.said.append(Said(content=reason, kind="result"))
        await self._save()

    async def _minutes(self) -> results.Minutes:
        feed = await read_feed(self._system.journal, self._charter.id)
        if (model := TEAMS.of(self._spec).summary_model) and any(said.kind == "chat" for said in feed):
            try:
                return await results.from_model(self._ctx, model, self._charter, feed)
            except (ModelError, BudgetExceeded) as error:
                self._floor.notice(self._system.clean(f"The summary is in the members' own words: {error}"))
        return results.from_own_words(feed)
