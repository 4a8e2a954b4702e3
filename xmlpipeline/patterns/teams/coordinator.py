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
from xmlpipeline.patterns.copying import copy_as
from xmlpipeline.patterns.kernel import AgentError, BudgetExceeded, Context, Effects, Event, System
from xmlpipeline.patterns.teams import summary
from xmlpipeline.patterns.teams.config import TEAMS
from xmlpipeline.patterns.teams.feed import FeedMessage, read_feed
from xmlpipeline.patterns.teams.feed_file import FeedFile
from xmlpipeline.patterns.teams.member import MEMBER
from xmlpipeline.patterns.teams.processes import CommandFailed
from xmlpipeline.patterns.teams.records import ENDED, Status, TeamResult, Turn
from xmlpipeline.patterns.teams.status import Team, read_team
from xmlpipeline.patterns.teams.turns import Reply, TurnScheduler
from xmlpipeline.patterns.teams.workspace import Untracked
from xmlpipeline.patterns.teams.worktrees import TeamFiles
from xmlpipeline.settings import OrganismSpec

COORDINATOR = "system.team"
WAKE = "team.wake"
UPDATED = "team.updated"


@attrs.frozen
class Convene:
    """The message that starts a team's coordinator."""

    team_id: str


async def coordinate(convene: Convene, ctx: Context) -> None:
    team = await read_team(System(ctx).journal, convene.team_id)
    async with trio.open_nursery() as tasks:
        await _Coordinator(ctx, team, tasks).run()
        tasks.cancel_scope.cancel()


@attrs.frozen
class _RunningTurn:
    scope: trio.CancelScope = attrs.field(factory=trio.CancelScope)
    ended: trio.Event = attrs.field(factory=trio.Event)


class _Coordinator:
    def __init__(self, ctx: Context, team: Team, tasks: trio.Nursery) -> None:
        self._ctx = ctx
        self._system = System(ctx)
        self._organism = self._system.service(OrganismSpec)
        self._now = self._system.journal.now
        self._tasks = tasks
        self._spec = team.spec
        self._state = team.state
        self._scheduler = TurnScheduler(team.spec, team.state)
        self._files = TeamFiles(self._organism, team.spec)
        folder = TEAMS.of(self._organism).feed_files
        self._feed_file = FeedFile(folder, team.spec.id) if folder else None
        self._saved = deepcopy(team.state)
        if team.killed:  # This is the thread that disbands it, which must not forget when and why it ended.
            team.state.ended_at, team.state.error = team.ended_at, team.error
        self._running: dict[Turn, _RunningTurn] = {}
        self._replies: list[tuple[Turn, Reply]] = []
        self._wakeup = Wakeup()

    async def run(self) -> None:
        scheduler, state, journal = self._scheduler, self._state, self._system.journal
        self._tasks.start_soon(self._wakeup.set_on_signal, self._ctx, WAKE)
        while state.status != "disbanded":
            self._wakeup.clear()
            await self._take_replies()
            wish = (await read_team(journal, self._spec.id)).spec.wish
            scheduler.read_messages(await read_feed(journal, self._spec.id, after=state.cursor))
            if wish == "disband":
                await self._end("disbanded", "The team was disbanded.")
            elif state.status in ENDED:
                return
            elif state.status == "forming":
                await self._form()
            else:
                scheduler.set_paused(wish == "pause", self._now())
                if reason := scheduler.advance(self._now(), self._system.messages_left):
                    await self._end("completed" if state.remaining else "failed", reason)
                else:
                    await self._save()
                    await self._wait()
        await self._files.clear()

    async def _update_feed_file(self) -> None:
        try:
            if self._feed_file:
                await self._feed_file.update(self._system.journal)
        except OSError as error:
            self._feed_file = None
            self._scheduler.add_notice(self._system.clean(f"The feed's file cannot be written: {error}"))
            await self._save()

    async def _wait(self) -> None:
        for turn in self._scheduler.turns:
            if turn not in self._running:
                self._running[turn] = _RunningTurn()
                self._tasks.start_soon(self._ask, turn, self._running[turn])
        deadline = self._state.deadline if self._state.paused_at is None else None
        with trio.move_on_after(math.inf if deadline is None else max(0, deadline - self._now()) / 1e6):
            await self._wakeup.wait()

    async def _ask(self, turn: Turn, ask: _RunningTurn) -> None:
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
            if turn in self._scheduler.turns:
                self._scheduler.answer(turn, reply)
        if replies:
            await self._save()

    async def _save(self) -> None:
        scheduler, state, team_id = self._scheduler, self._state, self._spec.id
        # Withdrawn first: an ask that outlived the state's memory of it would be run after a crash.
        for turn in self._running.keys() - scheduler.turns:
            ask = self._running.pop(turn)
            ask.scope.cancel()
            await ask.ended.wait()
        # Also first: whoever is told that a turn is over must find its edits, even after a crash.
        for name, before in self._saved.seats.items():
            if self._spec.worktrees and before.turn not in (None, state.seats[name].turn):
                await self._commit_turn(name)
        if not scheduler.outbox and state == self._saved:
            return
        state.revision += 1
        events = [message.event(team_id) for message in scheduler.outbox]
        if (state.status, state.phase) != (self._saved.status, self._saved.phase):
            events.append(Event(UPDATED, team_id, (), {"status": state.status, "phase": state.phase}))
        scheduler.outbox, self._saved = [], deepcopy(state)
        await self._system.publish(
            f"revision {state.revision}", Effects([state.record(team_id)], events=events)
        )
        await self._update_feed_file()

    async def _commit_turn(self, name: str) -> None:
        member = self._state.seats[name]
        try:
            await self._files.commit_turn(name)
            member.commit_error = None
        except (CommandFailed, OSError) as failure:
            member.commit_error = self._system.clean(str(failure))
            self._scheduler.add_notice(f"Git failed on the edits of {name}: {member.commit_error}")

    async def _form(self) -> None:
        try:
            self._state.first_tree = await self._files.prepare()
        except (Untracked, CommandFailed, OSError) as failure:
            problem = self._system.clean(str(failure))
            if self._spec.worktrees or isinstance(failure, OSError):
                await self._end("failed", f"The team could not be formed: {problem}")
                return
            self._state.files_error = f"The changed files cannot be listed: {problem}"
            if not isinstance(failure, Untracked):
                self._scheduler.add_notice(self._state.files_error)
        self._scheduler.begin(self._now())
        await self._save()

    async def _end(self, status: Status, reason: str) -> None:
        scheduler, state = self._scheduler, self._state
        for turn in scheduler.turns:
            state.seats[turn.member].due = True
        scheduler.withdraw_turns()
        await self._save()
        changes = await self._files.changes(state, closing=status == "disbanded")
        for problem in changes.problems:
            scheduler.add_notice(self._system.clean(problem))
        state.ended_at = state.ended_at or self._now()
        if state.result is None:
            written = await self._summarize()
            duration = (state.ended_at - self._spec.created_at) // 1000
            state.result = copy_as(TeamResult, written, files_changed=[], files_error=None, duration=duration)
        files_error = state.files_error or self._system.clean("\n".join(changes.caveats)) or None
        state.result = attrs.evolve(state.result, files_changed=changes.listed, files_error=files_error)
        state.status, state.deadline = status, None
        if status == "failed":
            state.error = reason
        scheduler.outbox.append(FeedMessage(content=reason, kind="result"))
        await self._save()

    async def _summarize(self) -> summary.Summary:
        model = TEAMS.of(self._organism).summary_model
        if model:
            try:
                if written := await summary.from_model(self._ctx, model, self._spec):
                    return written
            except (ModelError, BudgetExceeded) as error:
                notice = f"The summary is in the members' own words: {error}"
                self._scheduler.add_notice(self._system.clean(notice))
        return await summary.from_messages(self._system, self._spec.id)
