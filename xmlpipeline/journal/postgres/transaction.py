"""One transaction, in as few round trips as it allows.

A commit holds the lock on `head`, so every node waits while it lasts. Statements whose rows nobody wants
are therefore kept back and sent together with the next one, their values quoted by psycopg.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from psycopg.adapt import Transformer

from xmlpipeline.journal.driver import Remote, Row
from xmlpipeline.journal.postgres.session import STATEMENT_TIMEOUT, Session

BYTES_PER_TRIP = 1024 * 1024
FIRST_FETCH = 16
LARGEST_FETCH = 256


class Transaction(Remote):
    def __init__(self, connection: Session, begin: bytes) -> None:
        self._connection = connection
        self._quote = Transformer(connection).as_literal
        self._unsent = [begin]
        self._unsent_size = 0
        self._cursors = 0

    def execute(self, sql: str, parameters: Sequence[Any] = (), /) -> Iterable[Row]:
        self._add(self._bind(sql, parameters))
        if sql.lstrip().startswith("SELECT") or "RETURNING" in sql:
            return self._send()
        if self._unsent_size > BYTES_PER_TRIP:
            self._send()
        return ()

    def insert(self, sql: str, rows: Sequence[Row]) -> None:
        before, after = sql.encode().split(b"{rows}")
        values: list[bytes] = []
        for row in rows:
            values.append(b"(%b)" % b",".join(map(self._literal, row)))
            self._unsent_size += len(values[-1])
            if self._unsent_size > BYTES_PER_TRIP:
                self._unsent.append(before + b",".join(values) + after)
                self._send()
                values = []
        if values:
            self._unsent.append(before + b",".join(values) + after)

    def stream(self, sql: str, parameters: Sequence[Any]) -> Iterator[Row]:
        self._cursors += 1
        name, count = b"stream%d" % self._cursors, FIRST_FETCH
        self._add(b"DECLARE %b NO SCROLL CURSOR FOR %b" % (name, self._bind(sql, parameters)))
        while True:
            self._add(b"FETCH %d FROM %b" % (count, name))
            rows = self._send()
            yield from rows
            if len(rows) < count:
                return
            size = sum(len(value) for row in rows for value in row if type(value) is str)
            count = min(max(count * BYTES_PER_TRIP // (size + 1), FIRST_FETCH), LARGEST_FETCH)

    def allow(self, seconds: float) -> None:
        """Give each further statement of this transaction so long."""
        self.execute(f"SET LOCAL statement_timeout = '{seconds:g}s'")
        self._connection.timeout = seconds

    def commit(self) -> None:
        self._add(b"COMMIT")
        self._send()
        self._connection.timeout = STATEMENT_TIMEOUT

    def _add(self, statement: bytes) -> None:
        self._unsent.append(statement)
        self._unsent_size += len(statement)

    def _send(self) -> list[Row]:
        """Send what was kept back, and return the rows of the last statement."""
        statements, self._unsent, self._unsent_size = self._unsent, [], 0
        return self._connection.exchange(b";\n".join(statements))

    def _bind(self, sql: str, parameters: Sequence[Any]) -> bytes:
        first, *rest = sql.encode().split(b"?")
        return first + b"".join([self._literal(v) + text for v, text in zip(parameters, rest, strict=True)])

    def _literal(self, value: Any) -> bytes:
        if value is None:
            return b"NULL"
        if type(value) is str and "\0" in value:
            # PostgreSQL's text cannot hold it. Payloads and JSON have it escaped, so this is a name being
            # looked for, which must find nothing rather than fail.
            value = value.replace("\0", "\N{REPLACEMENT CHARACTER}")
        return self._quote(value)
