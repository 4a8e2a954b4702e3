"""The SQL of what tells threads apart for people: keys and titles."""

import re
from collections.abc import Sequence
from contextlib import suppress

import orjson

from xmlpipeline.journal.driver import Connection, among, chunks, marks
from xmlpipeline.journal.reads import of_first_message
from xmlpipeline.journal.rows import ThreadKey
from xmlpipeline.settings.secrets import MASK

MAX_TITLE_LENGTH = 80
TITLE_SOURCE_LENGTH = 4000
"""How many characters of the first message's JSON view a title is looked for in."""

_TITLE_FIELDS = ("title", "subject")
_BASE64 = re.compile(r"[A-Za-z0-9+/=]{60,}")
# A JSON string, which may be cut off, with the colon that makes it a name; or a number.
_TOKEN = re.compile(r'"((?:[^"\\]|\\u.{4}|\\[^u])*)(?:"(\s*:)?|\\?[^"]*$)|(-?\d[\d.eE+-]*)')


def named_threads(db: Connection, keys: Sequence[ThreadKey]) -> dict[ThreadKey, str]:
    """The id of the thread that each key names. One that was killed has lost its name."""
    found: dict[ThreadKey, str] = {}
    for subject in {key.subject for key in keys}:
        for chunk in chunks([key.name for key in keys if key.subject == subject]):
            sql = f"""SELECT key, id FROM threads
                WHERE key IN {marks(len(chunk))} AND subject = ? AND outcome <> 'killed'"""
            found |= {ThreadKey(subject, name): id_ for name, id_ in db.execute(sql, [*chunk, subject])}
    return found


def titles(db: Connection, thread_ids: Sequence[str]) -> dict[str, str]:
    """Each thread's title. It is not stored, so a commit pays nothing for it."""
    sql = f"""SELECT thread_id, payload_type, substr(view, 1, {TITLE_SOURCE_LENGTH}) FROM messages
        WHERE seq IN (SELECT {of_first_message("seq", "t.id")} FROM threads t WHERE t.id IN {{keys}})"""
    return {thread_id: title_of(view) or kind for thread_id, kind, view in among(db, sql, thread_ids)}


def title_of(view: str) -> str:
    """One line from the start of a payload's JSON: its title, subject or description, or else its values."""
    name, values, descriptions = "", [], list[str]()
    for text, colon, number in _TOKEN.findall(view):
        if colon:
            name = text.lower()
        elif (value := number or _one_line(text)) and value != MASK and not _BASE64.fullmatch(value):
            if name in _TITLE_FIELDS:
                values, descriptions = [value], []
                break
            (descriptions if name == "description" else values).append(value)
    title = ", ".join(descriptions[:1] or values)
    return title if len(title) <= MAX_TITLE_LENGTH else title[: MAX_TITLE_LENGTH - 1].rstrip() + "…"


def _one_line(escaped: str) -> str:
    with suppress(orjson.JSONDecodeError):  # It was cut between the two halves of a character.
        escaped = orjson.loads(f'"{escaped}"')
    return re.sub(r"[\s\0-\x1f\x7f-\x9f]+", " ", escaped).strip()
