"""The rules for who speaks next, and when a phase or the team is over. No I/O: times are passed in."""

from collections.abc import Iterable

import attrs

from xmlpipeline.patterns.teams.feed import FeedMessage
from xmlpipeline.patterns.teams.records import PHASES, Phase, TeamSpec, TeamState, Turn
from xmlpipeline.patterns.teams.replies import addressee, says_done

MESSAGES_PER_TURN = 4
"""A turn and its reply; and as many again where the member is an agent."""


@attrs.frozen
class Reply:
    """How a turn ended."""

    text: str = ""
    error: str | None = None
    spent: bool = False
    """The thread has no tokens or no money left for the turn."""

    _stored_ref = "xmlpipeline.patterns.teams.floor:Reply"


@attrs.define
class TurnScheduler:
    """A team's turn-taking. It changes `state`, and gathers in `outbox` the messages to commit with it."""

    spec: TeamSpec
    state: TeamState
    outbox: list[FeedMessage] = attrs.field(factory=list)

    @property
    def turns(self) -> list[Turn]:
        return [member.turn for member in self.state.seats.values() if member.turn is not None]

    def add_notice(self, text: str) -> None:
        self.outbox.append(FeedMessage(content=text))

    def begin(self, now: int) -> None:
        self.state.status, self.state.formed = "active", True
        self._begin_phase(PHASES[0] if self.spec.phase_times else None, now)

    def read_messages(self, feed: Iterable[FeedMessage]) -> None:
        """Apply the feed's new messages. One from outside sets a team that has ended going again."""
        state = self.state
        for message in feed:
            state.cursor, state.messages = message.seq, state.messages + 1
            if message.is_retry:
                self._retry(message.to, message.at)
            for name, member in state.remaining.items():
                if message.reaches(name, self.spec.feed_mode):
                    member.due = True
                    member.called |= message.posted
                    if message.posted and state.status == "completed":
                        self._reopen()

    def answer(self, turn: Turn, reply: Reply) -> None:
        member = self.state.seats[turn.member]
        member.turn = None
        if reply.spent:
            self.state.spent = member.due = True
            return
        self.state.opened = True
        if reply.error is not None:  # Its mail stays new, for the case that it is given another turn.
            member.failed = True
            failure = f"{turn.member} failed: {reply.error}"
            self.outbox.append(FeedMessage(content=failure, sender=turn.member, kind="error"))
            return
        member.heard = turn.until
        if reply.text:
            member.done = says_done(reply.text)
            to = addressee(reply.text, self.state.seats.keys() - {turn.member})
            self.outbox.append(FeedMessage(content=reply.text, sender=turn.member, to=to, kind="chat"))

    def set_paused(self, paused: bool, now: int) -> None:
        """Pause or resume. A phase's clock stands still during a pause."""
        state = self.state
        if paused and state.paused_at is None:
            state.paused_at = now
        elif not paused and state.paused_at is not None:
            if state.deadline is not None:
                state.deadline += now - state.paused_at
            state.paused_at = None

    def advance(self, now: int, messages_left: int) -> str | None:
        """Give out the turns that are due; or say why the team is at its end."""
        state = self.state
        if not state.remaining:
            return "Every member has failed."
        if state.paused_at is not None:
            return None
        late = state.deadline is not None and now >= state.deadline
        if late or (state.all_done and not self.turns):
            if state.phase is None or state.phase == PHASES[-1]:
                return f"The {state.phase} phase timed out." if late else self._done_reason()
            self.add_notice(f"The {state.phase} phase {'timed out' if late else 'is done'}.")
            self._begin_phase(PHASES[PHASES.index(state.phase) + 1], now)
        waiting = [] if state.all_done else self._waiting()
        for name in waiting:
            if not state.spent and messages_left >= MESSAGES_PER_TURN * (len(self.turns) + 1):
                self._give_turn(name)
        return "The budget is spent." if (waiting or state.spent) and not self.turns else None

    def withdraw_turns(self) -> None:
        for member in self.state.seats.values():
            member.turn = None

    def _retry(self, name: str, now: int) -> None:
        state, member = self.state, self.state.seats[name]
        member.failed = member.done = False
        member.due = member.called = True
        if state.status == "failed" and state.phase is not None:  # Its clock starts again.
            state.deadline, state.paused_at = now + self.spec.phase_times[PHASES.index(state.phase)], None
        if state.status in ("completed", "failed"):
            self._reopen()

    def _reopen(self) -> None:
        state = self.state
        state.status, state.spent, state.opened = "active", False, True
        state.ended_at = state.result = state.error = None

    def _done_reason(self) -> str:
        failed = [name for name, member in self.state.seats.items() if member.failed]
        return f"{', '.join(failed)} failed, and the rest are done." if failed else "Every member is done."

    def _begin_phase(self, phase: Phase | None, now: int) -> None:
        state = self.state
        self.withdraw_turns()
        state.phase, state.opened = phase, False
        for member in state.seats.values():
            member.due, member.done = True, False
        if phase is not None:
            state.deadline = now + self.spec.phase_times[PHASES.index(phase)]
            self.add_notice(f"The {phase} phase begins.")

    def _waiting(self) -> list[str]:
        members = self.state.remaining
        if not self.state.opened and self.spec.lead in members:
            members = {self.spec.lead: members[self.spec.lead]}
        return [name for name, member in members.items() if member.due and member.turn is None]

    def _give_turn(self, name: str) -> None:
        state, member = self.state, self.state.seats[name]
        state.turns += 1
        member.turn = Turn(self.spec.id, name, state.turns, member.heard, state.cursor, state.phase)
        member.due = member.called = False
