"""The SQL of the paged lists.

A page costs what it returns and skips, not what is stored. Totals come from the tallies, less the few
rows that are not `completed` or `done`; only those rows, and the span in which a `since` falls, are counted.
"""

from typing import Any

import attrs

from xmlpipeline.journal import reads, tallies, users
from xmlpipeline.journal.driver import Connection, number, one, stream
from xmlpipeline.journal.reads import NOT_DONE, THREAD_COLUMNS, WITH_PROGRESS, message_columns, to_message
from xmlpipeline.journal.rows import Message, Page, Query, Thread
from xmlpipeline.settings.specs import CONSOLE

_COUNT_TAGGED = "SELECT COUNT(*) FROM (SELECT 1 FROM tags WHERE name = ? AND value = ? LIMIT 1000) AS few"
_HELD_BACK = "d.status IN ('held', 'scheduled')"
_INDEXED_BY_THREAD: dict[str | None, str] = {
    "held": _HELD_BACK,
    "scheduled": _HELD_BACK,
    "failed": "d.status = 'failed'",
}
"""For a status, the condition of its partial index, which SQLite must see to use it."""
_TOOK_PART = "EXISTS (SELECT 1 FROM participants p WHERE p.agent = ? AND p.thread_seq = t.seq)"


@attrs.frozen
class Totals:
    seq: int
    """The newest event that these figures include."""
    messages: int
    threads: int
    active_threads: int


@attrs.frozen
class Snapshot:
    totals: Totals
    threads: list[Thread]
    """Active threads first, then the latest others; newest first within each."""


@attrs.frozen
class Where:
    """`FROM ... WHERE ...`, with its parameters."""

    sql: str
    values: tuple[Any, ...] = ()

    def also(self, condition: str, *values: Any) -> "Where":
        return Where(f"{self.sql} AND {condition}", (*self.values, *values))

    def count(self, db: Connection) -> int:
        return number(db, f"SELECT COUNT(*) FROM {self.sql}", self.values)


def totals(db: Connection) -> Totals:
    active = _unfinished_threads(Query(status="active"), 0).count(db)
    return Totals(reads.head(db), tallies.total(db, "messages"), tallies.total(db, "threads"), active)


def snapshot(db: Connection, limit: int) -> Snapshot:
    return Snapshot(totals(db), latest(db, None, limit))


def latest(db: Connection, user: str | None, limit: int = 100) -> list[Thread]:
    """The threads of a `Snapshot`; or one end user's, in the same order."""
    shown = {t.id: t for t in threads(db, Query(status="active", user=user, limit=limit)).items}
    shown |= {t.id: t for t in threads(db, Query(user=user, limit=limit)).items}
    return list(shown.values())[:limit]


def threads(db: Connection, query: Query) -> Page[Thread]:
    if query.key is not None or query.tags or query.user is not None:
        where, order = filtered_threads(db, query)
        return Page(_thread_page(db, where, order, query), where.count(db))
    if query.agent == CONSOLE:
        query = attrs.evolve(query, agent=None)
    first = _first_seq(db, "threads", "created_at", query.since)
    if query.status not in (None, "completed"):
        where, order = _unfinished_threads(query, first), "t.seq"
        total = where.count(db)
    else:
        if query.agent is None:
            where = counted = Where("threads t WHERE t.seq >= ?", (first,))
            order = "t.seq"
        else:
            mine = "p.agent = ? AND p.thread_seq >= ?"
            counted = Where(f"participants p WHERE {mine}", (query.agent, first))
            joined = f"participants p CROSS JOIN threads t WHERE t.seq = p.thread_seq AND {mine}"
            where, order = Where(joined, counted.values), "p.thread_seq"
        total = tallies.total(db, "threads", query.agent, first)
        if first:
            total += counted.also(f"{order} < ?", tallies.next_span(first)).count(db)
        if query.status:
            where = where.also("t.status = 'completed'")
            total -= _unfinished_threads(attrs.evolve(query, status=None), first).count(db)
    if query.until is not None:
        where = where.also(f"{order} < ?", _first_seq(db, "threads", "created_at", query.until))
        total -= threads(db, _past_the_end(query, query.until)).total
    return Page(_thread_page(db, where, order, query), total)


def filtered_threads(db: Connection, query: Query) -> tuple[Where, str]:
    """The threads `t` that pass every filter, and what to order them by.

    They are found along the index of the key, or else of the user or the rarest tag, or else among all.
    """
    tags = list(query.tags)
    if query.key is not None:
        where, order = Where("threads t WHERE t.key = ?", (query.key,)), "t.seq + 0"
        if query.user is not None:
            where = where.also("t.subject = ?", query.user)
    elif query.user is not None:
        where, order = Where(users.OWN_THREADS, (query.user,)), "t.seq + 0"
    elif not tags:
        where, order = Where("threads t WHERE TRUE"), "t.seq"
    else:
        if len(tags) > 1:
            tags.sort(key=lambda tag: number(db, _COUNT_TAGGED, tag))
        tagged = "tags g CROSS JOIN threads t WHERE t.seq = g.thread_seq AND g.name = ? AND g.value = ?"
        where, order = Where(tagged, tags.pop(0)), "g.thread_seq"
    for tag in tags:
        where = where.also(
            "EXISTS (SELECT 1 FROM tags WHERE thread_seq = t.seq AND name = ? AND value = ?)", *tag
        )
    if first := _first_seq(db, "threads", "created_at", query.since):
        where = where.also(f"{order} >= ?", first)
    if query.until is not None:
        where = where.also(f"{order} < ?", _first_seq(db, "threads", "created_at", query.until))
    if query.status is not None:
        # The || keeps PostgreSQL from going through everyone's threads of that status.
        where = where.also("t.status = ?" if query.user is None else "t.status || '' = ?", query.status)
    if query.agent not in (None, CONSOLE):
        where = where.also(_TOOK_PART, query.agent)
    return where, order


def _thread_page(db: Connection, where: Where, order: str, query: Query) -> list[Thread]:
    sql = f"{THREAD_COLUMNS} FROM {where.sql} ORDER BY {order} DESC LIMIT ? OFFSET ?"
    return [reads.to_thread(row) for row in db.execute(sql, [*where.values, query.limit, query.offset])]


def _past_the_end(query: Query, until: int) -> Query:
    """The query whose total is what `until` leaves out."""
    since = until if query.since is None else max(query.since, until)
    return attrs.evolve(query, since=since, until=None, limit=0, offset=0)


def messages(db: Connection, query: Query, xml: bool) -> Page[Message]:
    """Across threads, newest first."""
    if query.thread_id is not None or query.thread_status is not None:
        return _messages_of_threads(db, query, xml)
    first = _first_seq(db, "messages", "at", query.since)
    end = None if query.until is None else _first_seq(db, "messages", "at", query.until)
    not_done = _of_agent(Where(NOT_DONE).also("d.seq >= ?", first), query.agent)
    if query.status not in (None, "done"):
        where = not_done.also("d.status = ?", query.status)
        if end is not None:
            where = where.also("d.seq < ?", end)
        if query.status != "queued":
            where = where.also("d.status <> 'queued'")  # The partial index's own condition.
        return Page(_message_page(db, where, "d.seq DESC", query, xml), where.count(db))

    sides = [Where("m.seq >= ?", (first,))]
    if query.agent is not None:
        sent = sides[0].also("m.from_agent = ?", query.agent)
        sides = [sent, sides[0].also("m.to_agent = ? AND m.from_agent <> ?", query.agent, query.agent)]
    total = tallies.total(db, "messages", query.agent, first)
    for side in sides if first else ():
        counted = Where(f"messages m WHERE {side.sql}", side.values)
        total += counted.also("m.seq < ?", tallies.next_span(first)).count(db)
    if query.status:
        total -= not_done.count(db)
        sides = [side.also("d.status IS NULL") for side in sides]
    if query.until is not None:
        total -= messages(db, _past_the_end(query, query.until), xml).total
        sides = [side.also("m.seq < ?", end) for side in sides]

    # Each side is read backwards along its own index, no further than the page can reach.
    newest = " UNION ALL ".join(
        f"SELECT seq FROM (SELECT m.seq FROM {WITH_PROGRESS} WHERE {side.sql} ORDER BY m.seq DESC LIMIT ?) s"
        for side in sides
    )
    values = [value for side in sides for value in (*side.values, query.limit + query.offset)]
    page = f"m.seq IN (SELECT seq FROM ({newest}) u ORDER BY seq DESC LIMIT ? OFFSET ?)"
    where = Where(f"{WITH_PROGRESS} WHERE {page}", (*values, query.limit, query.offset))
    return Page(_message_page(db, where, "m.seq DESC", attrs.evolve(query, offset=0), xml), total)


def _messages_of_threads(db: Connection, query: Query, xml: bool) -> Page[Message]:
    """Those of one thread, or of the threads of one status. The search starts from the smallest table."""
    total = None
    if query.thread_id is not None:
        where = _of_thread(query.thread_id, query)
    elif query.status not in (None, "done"):
        where = Where(NOT_DONE)
    elif query.thread_status != "completed":
        joined = f"threads t CROSS JOIN {WITH_PROGRESS} WHERE m.thread_id = t.id AND t.status <> 'completed'"
        where = Where(joined).also("t.status = ?", query.thread_status)
    else:
        where = Where(f"{WITH_PROGRESS} WHERE TRUE")
        whole, *others = (
            messages(db, attrs.evolve(query, thread_status=status, limit=0, offset=0), xml).total
            for status in (None, "active", "error", "killed")
        )
        total = whole - sum(others)
    where = _filtered_messages(where, query)
    if query.thread_id is not None:
        total = _count_in_thread(db, query.thread_id, where)
    page = _message_page(db, where, "m.seq DESC", query, xml)
    return Page(page, where.count(db) if total is None else total)


def thread_messages(db: Connection, thread_id: str, query: Query, xml: bool) -> Page[Message]:
    """Oldest first."""
    where = _filtered_messages(_of_thread(thread_id, query), query)
    return Page(_message_page(db, where, "m.seq", query, xml), _count_in_thread(db, thread_id, where))


def _of_thread(thread_id: str, query: Query) -> Where:
    """A thread's messages, found along an index of their status if there is one."""
    if indexed := _INDEXED_BY_THREAD.get(query.status):
        return Where(f"{NOT_DONE} AND d.thread_id = ? AND {indexed}", (thread_id,))
    return Where(f"{WITH_PROGRESS} WHERE m.thread_id = ?", (thread_id,))


def _count_in_thread(db: Connection, thread_id: str, where: Where) -> int:
    """A thread knows its own length, so only a filter makes this count."""
    if where.values == (thread_id,):
        return number(db, "SELECT message_count FROM threads WHERE id = ?", [thread_id])
    return where.count(db)


def _filtered_messages(where: Where, query: Query) -> Where:
    conditions = {
        "m.at >= ?": query.since,
        "m.at < ?": query.until,
        "COALESCE(d.status, 'done') = ?": query.status,
        "(SELECT status FROM threads WHERE id = m.thread_id) = ?": query.thread_status,
        users.SHOWN_MESSAGES: query.user,
    }
    for condition, value in conditions.items():
        if value is not None:
            where = where.also(condition, value)
    return _of_agent(where, query.agent)


def _message_page(db: Connection, where: Where, order: str, query: Query, xml: bool) -> list[Message]:
    sql = f"{message_columns(xml)} FROM {where.sql} ORDER BY {order} LIMIT ? OFFSET ?"
    return reads.within_page(map(to_message, stream(db, sql, [*where.values, query.limit, query.offset])))


def _of_agent(where: Where, agent: str | None) -> Where:
    return where if agent is None else where.also("? IN (m.from_agent, m.to_agent)", agent)


def _unfinished_threads(query: Query, first: int) -> Where:
    # The first condition is the partial index's own, which SQLite must see to use it.
    statuses = ("active", "error", "killed") if query.status is None else (query.status,)
    where = Where("threads t WHERE t.status <> 'completed'").also("t.seq + 0 >= ?", first)
    where = where.also(f"t.status IN ({','.join('?' * len(statuses))})", *statuses)
    if query.agent is not None:
        where = where.also(_TOOK_PART, query.agent)
    return where


def _first_seq(db: Connection, table: str, column: str, since: int | None) -> int:
    """The lowest seq from which rows are at or after `since`; 0 if all are.

    Time rises with seq, so a binary search saves an index that every commit would pay for.
    """
    if since is None:
        return 0
    low, high = 0, reads.head(db) + 1
    while low < high:
        middle = (low + high) // 2
        row = one(db, f"SELECT {column} FROM {table} WHERE seq >= ? ORDER BY seq LIMIT 1", [middle])
        if row is None or row[0] >= since:
            high = middle
        else:
            low = middle + 1
    return low
