"""JSON objects that mostly repeat earlier ones of their thread, as the requests of a conversation do.

Each long member, and each item of a list, is stored once in a thread under its digest. A list is stored as
the longest list that it begins with, and the items that follow. So n requests take room in proportion to n.
"""

import json
from collections.abc import Callable, Mapping
from hashlib import blake2b
from itertools import accumulate
from typing import Any

from xmlpipeline.journal.driver import Connection, chunks, insert, marks, stream

MAX_INLINE = 200
"""The characters of a member that is not worth a row of its own."""

_LIST = "["
"""Begins the digest of a list."""
_SHARED = "FROM recording_parts WHERE thread_id = ? AND step_id = ''"

Packed = dict[str, Any]
"""By key, a member's digest; or the member itself, alone in a list."""


def to_text(value: object) -> str:
    """JSON that any database takes: a lone surrogate is written as its escape."""
    text = json.dumps(value, separators=(",", ":"), ensure_ascii=False)
    return text if text.isascii() else text.encode(errors="backslashreplace").decode()


def pack(db: Connection, thread_id: str, value: Mapping[str, Any], redact: Callable[[str], str]) -> Packed:
    """Store what is new in `value`. `redact` is given each JSON text that is stored."""
    packed: Packed = {}
    texts: dict[str, str] = {}
    lists: dict[str, str] = {}
    for key, member in value.items():
        if len(text := to_text(member)) <= MAX_INLINE:
            packed[key] = [json.loads(redact(text))]
        elif isinstance(member, list):
            items = [(_digest(each), each) for each in map(to_text, member)]
            heads = [*accumulate((item for item, _ in items), _extended, initial="")]
            stored = _existing(db, thread_id, heads)
            known = max((index for index, head in enumerate(heads) if head in stored), default=0)
            if new := items[known:]:
                lists[heads[-1]] = to_text([heads[known], *(item for item, _ in new)])
                texts.update(new)
            packed[key] = heads[-1]
        else:
            packed[key] = _digest(text)
            texts[packed[key]] = text
    stored = _existing(db, thread_id, list(texts))
    rows = lists | {digest: redact(text) for digest, text in texts.items() if digest not in stored}
    sql = "INSERT INTO recording_parts (thread_id, step_id, name, value) VALUES {rows}"
    insert(db, sql, [(thread_id, "", digest, text) for digest, text in rows.items()])
    return packed


class Unpacker:
    """Reads a thread's packed objects. What several of them share is read once, and is the same object."""

    def __init__(self, db: Connection, thread_id: str) -> None:
        self._db = db
        self._thread_id = thread_id
        self._lists: dict[str, str] = {}
        self._values: dict[str, Any] = {}
        self._sizes: dict[str, int] = {}
        self.size = 0
        """The characters of all that it has unpacked, with repeats."""

    def __call__(self, packed: Packed) -> dict[str, Any]:
        return {key: self._member(member) for key, member in packed.items()}

    def _member(self, packed: Any) -> Any:
        if isinstance(packed, list):
            return packed[0]
        return self._read(self._items(packed)) if packed.startswith(_LIST) else self._read([packed])[0]

    def _items(self, head: str) -> list[str]:
        if not self._lists:
            sql = f"SELECT name, value {_SHARED} AND substr(name, 1, 1) = '{_LIST}'"
            self._lists = {row[0]: row[1] for row in stream(self._db, sql, [self._thread_id])}
        backwards: list[str] = []
        while head:
            head, *items = json.loads(self._lists[head])
            backwards += reversed(items)
        return backwards[::-1]

    def _read(self, digests: list[str]) -> list[Any]:
        for chunk in chunks([each for each in set(digests) if each not in self._values]):
            sql = f"SELECT name, value {_SHARED} AND name IN {marks(len(chunk))}"
            for digest, text in stream(self._db, sql, [self._thread_id, *chunk]):
                self._values[digest], self._sizes[digest] = json.loads(text), len(text)
        self.size += sum(self._sizes[digest] for digest in digests)
        return [self._values[digest] for digest in digests]


def _existing(db: Connection, thread_id: str, digests: list[str]) -> set[str]:
    found: set[str] = set()
    for chunk in chunks(digests):
        sql = f"SELECT name {_SHARED} AND name IN {marks(len(chunk))}"
        found.update(name for (name,) in db.execute(sql, [thread_id, *chunk]))
    return found


def _digest(text: str) -> str:
    return blake2b(text.encode(), digest_size=12).hexdigest()


def _extended(head: str, item: str) -> str:
    return _LIST + _digest(head + item)
