"""Who speaks next, and when a phase or the team is over. No I/O: times and budgets are passed in."""

from collections.abc import Iterable

import attrs

from xmlpipeline.patterns.teams.feed import Said
from xmlpipeline.patterns.teams.records import PHASES, Charter, Phase, State, Turn
from xmlpipeline.patterns.teams.replies import addressee, says_done

MESSAGES_PER_TURN = 4
"""A turn and its reply; and as many again where the member is an agent."""


@attrs.frozen
class Reply:
    text: str = ""
    error: str | None = None
    spent: bool = False
    """The thread has no tokens left for the turn."""


@attrs.define
class Floor:
    """Changes `state`, and gathers in `said` what is to be committed with it."""

    charter: Charter
    state: State
    said: list[Said] = attrs.field(factory=list)

    @property
    def turns(self) -> list[Turn]:
        return [seat.turn for seat in self.state.seats.values() if seat.turn is not None]

    def notice(self, text: str) -> None:
        self.said.append(Said(content=text))

    def begin(self, now: int) -> None:
        self.state.status, self.state.formed = "active", True
        self._open(PHASES[0] if self.charter.phase_times else None, now)

    def hear(self, feed: Iterable[Said]) -> None:
        """Take note of the feed's new messages. One from outside sets a completed team going again."""
        state = self.state
        for said in feed:
            state.cursor, state.messages = said.seq, state.messages + 1
            for name, seat in state.remaining.items():
                if said.reaches(name, self.charter.feed_mode):
                    seat.due = True
                    seat.called |= said.posted
                    if said.posted and state.status == "completed":
                        state.status, state.spent, state.opened = "active", False, True
                        state.ended_at = state.result = None

    def answer(self, turn: Turn, reply: Reply) -> None:
        seat = self.state.seats[turn.member]
        seat.turn = None
        if reply.spent:
            self.state.spent = seat.due = True
            return
        seat.heard = turn.until
        if reply.error is not None:
            seat.failed = True
            failure = f"{turn.member} failed: {reply.error}"
            self.said.append(Said(content=failure, sender=turn.member, kind="error"))
        elif reply.text:
            seat.done = says_done(reply.text)
            to = addressee(reply.text, self.state.seats.keys() - {turn.member})
            self.said.append(Said(content=reply.text, sender=turn.member, to=to, kind="chat"))
        self.state.opened = True

    def set_paused(self, paused: bool, now: int) -> None:
        """A phase's clock stands still during a pause."""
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
        if late or (state.agreed and not self.turns):
            if state.phase is None or state.phase == PHASES[-1]:
                return f"The {state.phase} phase timed out." if late else self._agreement()
            self.notice(f"The {state.phase} phase {'timed out' if late else 'is done'}.")
            self._open(PHASES[PHASES.index(state.phase) + 1], now)
        waiting = [] if state.agreed else self._waiting()
        for name in waiting:
            if not state.spent and messages_left >= MESSAGES_PER_TURN * (len(self.turns) + 1):
                self._give_turn(name)
        return "The budget is spent." if (waiting or state.spent) and not self.turns else None

    def withdraw_turns(self) -> None:
        for seat in self.state.seats.values():
            seat.turn = None

    def _agreement(self) -> str:
        failed = [name for name, seat in self.state.seats.items() if seat.failed]
        return f"{', '.join(failed)} failed, and the rest are done." if failed else "Every member is done."

    def _open(self, phase: Phase | None, now: int) -> None:
        state = self.state
        self.withdraw_turns()
        state.phase, state.opened = phase, False
        for seat in state.seats.values():
            seat.due, seat.done = True, False
        if phase is not None:
            state.deadline = now + self.charter.phase_times[PHASES.index(phase)]
            self.notice(f"The {phase} phase begins.")

    def _waiting(self) -> list[str]:
        seats = self.state.remaining
        if not self.state.opened and self.charter.lead in seats:
            seats = {self.charter.lead: seats[self.charter.lead]}
        return [name for name, seat in seats.items() if seat.due and seat.turn is None]

    def _give_turn(self, name: str) -> None:
        state, seat = self.state, self.state.seats[name]
        state.turns += 1
        seat.turn = Turn(self.charter.id, name, state.turns, seat.heard, state.cursor, state.phase)
        seat.due = seat.called = False
