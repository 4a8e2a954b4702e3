"""Stops a handler's deadlines while it is given again what an earlier run had seen.

That takes a time of its own, for a slot or a read. A deadline that passed in it would change the step's path.
"""

from collections import Counter
from collections.abc import Sequence

import trio

from xmlpipeline.pump.replay.tasks import Deadline

POSTPONEMENT = 2.0**24
"""Seconds by which a stopped deadline is put off. It stays finite, so that it is still found as one."""


class StoppedDeadlines:
    def __init__(self) -> None:
        self._holders: dict[object, Sequence[Deadline]] = {}
        self._counts: Counter[Deadline] = Counter()
        self._since: dict[Deadline, float] = {}

    def __bool__(self) -> bool:
        return bool(self._since)

    def stop(self, holder: object, scopes: Sequence[Deadline]) -> None:
        """Stop their clocks, until all who have stopped them have resumed."""
        self._holders[holder] = scopes = [scope for scope in scopes if not scope.cancel_called]
        self._counts.update(scopes)
        for scope in scopes:
            if scope not in self._since:
                self._since[scope] = trio.current_time()
                scope.deadline += POSTPONEMENT

    def resume(self, holder: object) -> None:
        for scope in self._holders.pop(holder, ()):
            self._counts[scope] -= 1
            if not self._counts[scope]:
                self._restart(scope)

    def resume_due_within(self, seconds: float) -> None:
        """Resume those that have no more than so long left, whoever has stopped them."""
        due = {
            scope for scope, since in self._since.items() if scope.deadline - since <= POSTPONEMENT + seconds
        }
        for scope in due:
            self._restart(scope)
        for holder, scopes in self._holders.items() if due else ():
            self._holders[holder] = [scope for scope in scopes if scope not in due]

    def resume_all(self) -> None:
        for holder in list(self._holders):
            self.resume(holder)

    def _restart(self, scope: Deadline) -> None:
        del self._counts[scope]
        since = self._since.pop(scope)
        if scope.deadline > since + POSTPONEMENT / 2:  # Or it has been set anew.
            scope.deadline += trio.current_time() - since - POSTPONEMENT
