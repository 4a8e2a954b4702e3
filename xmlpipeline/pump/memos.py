"""Every change to the memos of a step, and the asks and signals that bring their outcomes.

As in `transitions`, a change is made in memory and put into the open batch at once.
"""

import json
from typing import Any

import attrs

from xmlpipeline.journal import memos
from xmlpipeline.journal.memos import Abandoned, Cleared, Failure, Memo, Open, Outcome, Reply, Value
from xmlpipeline.pump.state import Delivery, LiveThread
from xmlpipeline.pump.threads import Threads

Ask = tuple[Delivery, str]
"""A step, and the key of the memo in which it waits for an answer."""


class Memos:
    def __init__(self, threads: Threads) -> None:
        self._threads = threads
        self._committer = threads.committer

    def write(self, delivery: Delivery, key: str, memo: Memo | None) -> None:
        """Write a memo, or with None remove it."""
        own, batch = delivery.need_memos(), self._committer.batch
        old = own.values.pop(key) if memo is None else own.values.get(key)
        if old is not None and isinstance(old.state, Open) and old.state.awaits:
            self._threads.remove_wait(old.state.awaits, delivery, key)
        if memo is not None:
            own.values[key] = memo
            if isinstance(memo.state, Open) and memo.state.awaits:
                self._threads.add_wait(memo.state.awaits, delivery, key)
        step = delivery.message.id
        batch.memos[delivery.thread.id, step, key] = None if memo is None else memos.encode(memo)
        # A dead letter is handled while its asker's memo says so, and once the asker has ended without it.
        if old is not None and (_has_dead_letter(old) or (memo is None and own.awaits_dead_letter(key, old))):
            handled = memo is None or memo.handled
            if handled != old.handled:
                self._threads.set_handled(delivery.thread, step, key, handled)

    def change(self, delivery: Delivery, key: str, **changes: Any) -> None:
        self.write(delivery, key, attrs.evolve(delivery.need_memos().values[key], **changes))

    def record_outcome(self, delivery: Delivery, key: str, outcome: Outcome) -> None:
        """Write an outcome under the next number, and have the step given it once that is on disk."""
        own = delivery.need_memos()
        own.last_order += 1
        if own.values[key].order:
            own.renumbered = self._committer.batch
        # A wait from before a retry may end before the step comes to it, which it may never do.
        optional = own.values[key].optional and isinstance(own.values[key].state, Open)
        self.change(delivery, key, state=outcome, order=own.last_order, optional=optional)
        own.unsaved[key] = self._committer.batch
        if own.outcomes is not None:
            own.outcomes.append((own.last_order, key))
        own.changed.unpark_all()

    def clear(self, delivery: Delivery, key: str) -> None:
        """Have the step do it afresh. An ask that was answered, or that can run again, is not sent again."""
        memo = delivery.need_memos().values[key]
        state = memo.state.missed if isinstance(memo.state, Abandoned) else memo.state
        if isinstance(state, Reply) or (isinstance(state, Failure) and state.reason in ("failed", "denied")):
            memo = attrs.evolve(memo, state=state, revive=_has_dead_letter(memo), optional=True)
        else:
            memo = attrs.evolve(memo, state=Cleared(), order=0, optional=False)
        self.write(delivery, key, attrs.evolve(memo, handled=False, expired=None))

    def signal(self, thread: LiveThread, name: str, value: object, first: bool = False) -> None:
        """Give a value to the thread's oldest `wait_for(name)`, or keep it for the next."""
        if name in thread.waits:
            self._threads.touch(thread)
            waiter, key = next(iter(thread.waits[name]))
            self.record_outcome(waiter, key, Value(json.dumps(value)))
            waiter.need_memos().unreceived[key] = None
        else:
            self._threads.keep_signal(thread, name, value, first)

    def return_signal(self, delivery: Delivery, key: str) -> None:
        """Give the thread back a signal that a step never received. The caller then changes the memo."""
        own = delivery.need_memos()
        own.unreceived.pop(key, None)
        if isinstance(state := own.values[key].state, Value):
            name = key.partition(":")[2].rpartition(":")[0]
            self.signal(delivery.thread, name, json.loads(state.text), first=True)

    def link(self, asker: Delivery, key: str, asked: Delivery) -> None:
        """Give `asked` the duty to answer an open ask."""
        asker.need_memos().asked[key] = asked
        asked.asker = asker

    def ask_of(self, delivery: Delivery) -> Ask | None:
        """The ask that this message is to answer, if one still waits."""
        asker, key = delivery.asker, delivery.message.ask_key
        if asker is None or key is None or asker.need_memos().asked.get(key) is not delivery:
            return None
        return asker, key

    def answer(self, ask: Ask, outcome: Outcome) -> None:
        del ask[0].need_memos().asked[ask[1]]
        self.record_outcome(*ask, outcome)

    def close(self, delivery: Delivery) -> None:
        """A dead letter keeps what its step had got, for a retry. Any other has only its recording."""
        own, failed = delivery.need_memos(), delivery.progress.status == "failed"
        own.changed.unpark_all()
        for key, memo in own.values.items():
            if isinstance(memo.state, Open) and memo.state.awaits:
                self._threads.remove_wait(memo.state.awaits, delivery, key)
        for key in list(reversed(own.unreceived)):
            self.return_signal(delivery, key)
            self.change(delivery, key, state=Abandoned())
        if failed:
            for key in own.asked:
                self.change(delivery, key, state=Cleared())
        else:
            for key in list(own.values):
                self.write(delivery, key, None)
        own.asked.clear()


def _has_dead_letter(memo: Memo) -> bool:
    state = memo.state.missed if isinstance(memo.state, Abandoned) else memo.state
    return isinstance(state, Failure) and state.reason == "failed"
