"""Finds threads by the text of their keys, their tags and their injected payloads.

There is no index for a commit to keep up. Threads are read newest first, a slice at a time, until time runs
out. Each query gives its rows as one text: taking them one by one would pass the GIL to and fro for each.
"""

import json
import re
import time
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import attrs

from xmlpipeline.journal import lists, reads
from xmlpipeline.journal.driver import Connection, Remote, among, marks, one
from xmlpipeline.journal.rows import Page, Query, Thread
from xmlpipeline.settings.secrets import MASK
from xmlpipeline.settings.specs import CONSOLE

T = TypeVar("T")

TIME_LIMIT = 2.0
THREADS_PER_SLICE = 256
CHARACTERS_PER_READ = 64 * 1024
"""Payloads are read, and a long one is compared, in pieces of about this size."""
GIL_TURN = 0.0001
MIN_MESSAGE_SIZE = 128
"""What a shorter payload counts as, which bounds how many one read names."""

_FIELD_END, _ROW_END = "\x1f", "\x1e"  # Keys cannot hold these, and JSON escapes them.
_ESCAPED_IN_JSON = re.compile(r'["\\\0-\x1f]')


@attrs.frozen
class Matches(Page[Thread]):
    """`total` counts the matches among the threads that were searched."""

    searched_back_to: int | None
    """Threads made before this moment were not searched; None if all were."""


class _Candidate(NamedTuple):
    seq: int
    created_at: int
    key: str
    tags: str
    injects: list[tuple[int, int]]
    """The seq and the size of each."""


class Search:
    """One search. Call `scan` until `ended`, each time on a new snapshot, and then `page`."""

    def __init__(self, query: Query, text: str, redact: Callable[[str], str]) -> None:
        self.ended = False
        self._query = query
        self._needle = _fold(text)
        self._as_json = max(_ESCAPED_IN_JSON.split(self._needle), key=len)
        """A part of it that any JSON which holds it has too."""
        self._redact = redact
        self._deadline = time.monotonic() + TIME_LIMIT
        self._filter: tuple[lists.Where, str] | None = None
        self._before: int | None = None
        self._newest: int | None = None
        self._found: list[tuple[int, int]] = []
        self._searched_back_to: int | None = None

    def scan(self, db: Connection) -> None:
        candidates = self._next_slice(db)
        self.ended = len(candidates) < THREADS_PER_SLICE
        for group in _grouped(candidates, lambda thread: sum(size for _, size in thread.injects)):
            moment = group[0].created_at
            self._newest = self._newest or moment
            # The threads of one commit share a moment, so the search ends before or after all of them.
            if moment < self._newest and time.monotonic() > self._deadline:
                self._found = [(seq, created_at) for seq, created_at in self._found if created_at > moment]
                self._searched_back_to, self.ended = moment + 1, True
                return
            matching = self._with_matching_injects(db, group)
            found = (t for t in _sharing_gil(group) if t.seq in matching or self._in_labels(t))
            self._found += [(thread.seq, thread.created_at) for thread in found]
            self._before = group[-1].seq

    def page(self, db: Connection) -> Matches:
        seqs = [seq for seq, _ in self._found[self._query.offset :][: self._query.limit]]
        sql = reads.THREAD_COLUMNS + " FROM threads t WHERE t.seq IN {keys} ORDER BY t.seq DESC"
        threads = [reads.to_thread(row) for row in among(db, sql, seqs)]
        return Matches(threads, len(self._found), self._searched_back_to)

    def _next_slice(self, db: Connection) -> list[_Candidate]:
        where, order = self._filter = self._filter or lists.filtered_threads(db, self._query)
        if self._before is not None:
            where = where.also(f"{order} < ?", self._before)
        threads = f"""(SELECT t.seq, t.id, t.created_at, t.key, t.tags FROM {where.sql}
            ORDER BY {order} DESC LIMIT {THREADS_PER_SLICE}) s"""
        injected = f"""{threads} CROSS JOIN messages m
            WHERE m.thread_id = s.id AND (m.from_agent = '{CONSOLE}' OR m.inject_id = m.id)"""
        injects = defaultdict(list)
        for thread, seq, size in _rows(db, ["s.seq", "m.seq", "length(m.view)"], injected, where.values):
            injects[thread].append((int(seq), max(int(size), MIN_MESSAGE_SIZE)))
        columns = ["s.seq", "s.created_at", "COALESCE(s.key, '')", "COALESCE(s.tags, '')"]
        rows = _rows(db, columns, threads, where.values)
        return sorted((_Candidate(int(s), int(at), k, t, injects[s]) for s, at, k, t in rows), reverse=True)

    def _with_matching_injects(self, db: Connection, threads: Sequence[_Candidate]) -> set[int]:
        thread_of = {seq: thread.seq for thread in threads for seq, _ in thread.injects}
        matching: set[int] = set()
        for group in _grouped((each for t in threads for each in t.injects), lambda inject: inject[1]):
            if seqs := [seq for seq, _ in group if thread_of[seq] not in matching]:
                views = _rows(db, ["seq", "view"], f"messages WHERE seq IN {marks(len(seqs))}", seqs)
                matching.update(thread_of[int(seq)] for seq, view in views if self._in_view(view))
        return matching

    def _in_labels(self, thread: _Candidate) -> bool:
        if thread.key and self._in_text(thread.key):
            return True
        # The needle may span a tag's name and its value.
        pairs = json.loads(thread.tags).items() if thread.tags else ()
        return any(self._in_text(f"{name}:{value}") for name, value in pairs)

    def _in_view(self, view: str) -> bool:
        """Whether it is in one of the values. A view has its secret fields masked."""
        if "\\u" not in view and not _contains(view, self._as_json):
            return False
        return any(map(self._in_text, _values(json.loads(view, parse_int=str, parse_float=str))))

    def _in_text(self, text: str) -> bool:
        """Of the config's secrets too, since whatever is shown has them masked."""
        return _contains(text, self._needle) and text != MASK and _contains(self._redact(text), self._needle)


def _fold(text: str) -> str:
    """One spelling for all letter cases, widths and ways to write an accent; Turkish's two i's too."""
    if text.isascii():
        return text.lower()
    folded = unicodedata.normalize("NFKC", text).casefold().replace("i\u0307", "i").replace("\u0131", "i")
    return unicodedata.normalize("NFKC", folded)


def _contains(text: str, needle: str) -> bool:
    if len(text) <= CHARACTERS_PER_READ:
        return needle in _fold(text)
    length = CHARACTERS_PER_READ + 4 * len(needle)  # Folding joins at most so many characters into one.
    return any(needle in _fold(text[at : at + length]) for at in range(0, len(text), CHARACTERS_PER_READ))


def _values(view: Any) -> Iterator[str]:
    found = [view]
    for each in found:
        if isinstance(each, str):
            yield each
        elif isinstance(each, dict | list):
            found += each.values() if isinstance(each, dict) else each


def _grouped(items: Iterable[T], size: Callable[[T], int]) -> Iterator[list[T]]:
    """Runs of items, each of which ends with the item that fills a read."""
    group: list[T] = []
    total = 0
    for item in items:
        group.append(item)
        if (total := total + size(item)) >= CHARACTERS_PER_READ:
            yield group
            group, total = [], 0
    if group:
        yield group


def _rows(db: Connection, columns: Sequence[str], source: str, values: Sequence[Any]) -> Iterator[list[str]]:
    """The rows of a query, in any order, with each value as text."""
    aggregate = "string_agg" if isinstance(db, Remote) else "group_concat"
    row = f" || '{_FIELD_END}' || ".join(columns)
    [text] = one(db, f"SELECT {aggregate}({row}, '{_ROW_END}') FROM {source}", values) or [None]
    return (line.split(_FIELD_END) for line in _sharing_gil(text.split(_ROW_END) if text else ()))


def _sharing_gil(items: Iterable[T]) -> Iterator[T]:
    """Lets other threads in often. An inject needs the GIL dozens of times, and would wait 5 ms for each."""
    turn_ends = time.perf_counter() + GIL_TURN
    for item in items:
        yield item
        if time.perf_counter() > turn_ends:
            time.sleep(0)
            turn_ends = time.perf_counter() + GIL_TURN
