"""One connection to PostgreSQL, on which no wait lasts for ever.

TCP's keep-alives do not find a connection that has gone silent behind a proxy or a pooler, which answers
them itself. And silence alone proves nothing, since a statement may be slow. So after a while the server is
asked, on another connection, whether it is still working for this one.
"""

import time
from collections.abc import Callable
from typing import Any, TypeVar

import psycopg
import trio
from psycopg.abc import PQGen

from xmlpipeline.journal.driver import Row

T = TypeVar("T")

STATEMENT_TIMEOUT = 60.0
SILENCE_TIMEOUT = 5.0
"""Seconds without a byte either way, after which the connection is looked into."""
MIN_UPLOAD_RATE = 100_000
"""Bytes a second. What we have sent may still be on its way, so a long statement is given more time."""
CANCEL_DELAY = 1.0
"""Seconds for which a call that was cancelled may go on, so that its connection can be used again."""

# The backend waits for us, and has done so for longer than an answer can have been on its way.
_END_IF_WAITING = """SELECT CASE WHEN wait_event_type = 'Client'
        AND COALESCE(state_change < clock_timestamp() - %s * interval '1s', true)
    THEN pg_terminate_backend(pid) ELSE false END
FROM pg_stat_activity WHERE pid = %s AND application_name = current_setting('application_name')"""


class Silent(psycopg.OperationalError):
    """No answer came. The connection is of no more use."""


class Session(psycopg.Connection[Any]):
    """It blocks, and is for trio's worker threads only."""

    timeout = STATEMENT_TIMEOUT
    """The server's limit on a statement. Silence for a little longer ends the wait, whatever its cause."""
    backend = 0
    """The server's process id. libpq's own figure is made up where there is a pooler."""
    reconnect: Callable[[], "Session"] | None = None
    """Makes another connection to the same server. Without it, silence is not looked into."""
    on_round_trip: Callable[[float], object] | None = None
    _upload_time = 0.0

    def exchange(self, statements: bytes) -> list[Row]:
        """Send statements in one round trip, and return the rows of the last."""
        began, self._upload_time = time.monotonic(), len(statements) / MIN_UPLOAD_RATE
        with self.execute(statements) as cursor:
            if self.on_round_trip is not None:
                self.on_round_trip(time.monotonic() - began)
            while cursor.nextset():
                pass
            return cursor.fetchall() if cursor.description else []

    def wait(self, gen: PQGen[T], *args: Any, **options: Any) -> T:
        return super().wait(self._with_deadlines(gen), *args, **options)

    def end_if_silent(self) -> bool:
        """Whether the server is doing nothing for this connection. If so, its side of it is ended too."""
        if self.reconnect is None:
            return True
        try:
            other = self.reconnect()
            try:
                row = other.execute(_END_IF_WAITING, [SILENCE_TIMEOUT / 2, self.backend]).fetchone()
            finally:
                other.close()
        except (Silent, psycopg.errors.ConnectionTimeout):
            return True
        except psycopg.Error:
            return False  # A server that has no connection to spare may well be working.
        return row is None or bool(row[0])

    def _with_deadlines(self, steps: PQGen[T]) -> PQGen[T]:
        """psycopg resumes `steps` when the socket is ready, and otherwise ten times a second with 0."""
        heard = checked = time.monotonic()
        try:
            wanted = next(steps)
            while True:
                ready = yield wanted
                now = time.monotonic()
                if ready:
                    heard = checked = now
                elif (silence := now - heard) > CANCEL_DELAY:
                    trio.from_thread.check_cancelled()
                    if silence > self.timeout + SILENCE_TIMEOUT:
                        raise Silent(f"no answer to a statement within {silence:.0f}s")
                    if now - checked > SILENCE_TIMEOUT + self._upload_time:
                        if self.end_if_silent():
                            raise Silent(self._why_silent(silence))
                        checked = time.monotonic()
                wanted = steps.send(ready)
        except StopIteration as end:
            result: T = end.value
            return result

    def _why_silent(self, seconds: float) -> str:
        if self.backend:
            return f"a connection went silent for {seconds:.0f}s, and was dropped"
        return f"a new connection got no answer within {seconds:.0f}s; if there is a pooler, it may be full"
