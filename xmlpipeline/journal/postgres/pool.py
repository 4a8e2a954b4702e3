"""A few connections, used from worker threads and remade when they break."""

import logging
import math
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import partial
from typing import TypeVar

import psycopg
import trio

from xmlpipeline.journal.driver import Connection, JournalError, run_in_thread
from xmlpipeline.journal.postgres.session import Session, Silent
from xmlpipeline.journal.postgres.transaction import Transaction

log = logging.getLogger("xmlpipeline")

T = TypeVar("T")

CLOSE_TIMEOUT = 3.0


class Pool:
    """Runs transactions. One that is cancelled is not waited for, since a server may never answer.

    With `repeatable`, one whose connection turns out to be broken is run again on a new one.
    Each runs inside `around`.
    """

    def __init__(
        self,
        connect: Callable[[], Session],
        begin: bytes,
        size: int,
        *,
        repeatable: bool = False,
        around: AbstractContextManager[None] | None = None,
    ) -> None:
        self._connect = connect
        self._begin = begin
        self._repeatable = repeatable
        self._around = around or nullcontext()
        self._idle: list[Session] = []
        self._closed = False
        self._limiter = trio.CapacityLimiter(size)

    async def run(self, work: Callable[[Connection], T], timeout: float | None = None) -> T:
        """`timeout` is for the whole. Each round trip has a deadline of its own."""
        run = partial(self._run, work)
        if timeout is None:
            return await trio.to_thread.run_sync(run, limiter=self._limiter, abandon_on_cancel=True)
        return await run_in_thread(run, self._limiter, timeout)

    async def aclose(self) -> None:
        self._closed = True
        with trio.move_on_after(CLOSE_TIMEOUT):
            while self._limiter.borrowed_tokens:  # noqa: ASYNC110
                await trio.sleep(0.005)
        self._limiter.total_tokens = math.inf  # Late callers must fail, not wait for ever.
        self.close_idle()

    def close_idle(self) -> None:
        while (session := self._take()) is not None:
            session.close()

    def _run(self, work: Callable[[Connection], T]) -> T:
        if self._closed:
            raise JournalError("the journal is closed")
        if (session := self._take()) is not None:
            try:
                return self._transact(session, work)
            except psycopg.OperationalError as error:
                if not self._repeatable or isinstance(error, psycopg.errors.QueryCanceled):
                    raise
                # What broke this connection, such as a restart of the server, has broken the others too.
                self.close_idle()
                if isinstance(error, Silent):
                    log.warning("PostgreSQL: %s", error)
        return self._transact(self._connect(), work)

    def _transact(self, session: Session, work: Callable[[Connection], T]) -> T:
        try:
            with self._around:
                transaction = Transaction(session, self._begin)
                result = work(transaction)
                transaction.commit()
        except BaseException:
            session.close()
            raise
        self._idle.append(session)
        if self._closed:
            self.close_idle()
        return result

    def _take(self) -> Session | None:
        with suppress(IndexError):
            return self._idle.pop()
        return None
