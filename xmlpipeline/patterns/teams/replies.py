"""Parsers for what a member wrote, as terminal programs and models really write it."""

import re
from collections.abc import Iterable

from xmlpipeline.errors import Refusal
from xmlpipeline.payloads import decode_text

DONE = "<<DONE>>"
EVERYONE = "team"
USER = "user"

_EMPHASIS = "*_`"
_ESCAPE = re.compile(r"\x1b(?:\[[0-?]*[ -/]*[@-~]|\][^\x07\x1b\n]*(?:\x07|\x1b\\)|[ -/]*[0-~])")
_MENTION = re.compile(r"(?:[ \t,&*_`]|and )*@([\w-]*[^\W_])(?=[\s:,.;!?*_`]|\Z)")
_POINT = re.compile(
    r"^(?:[*_`]*@\S+[ \t]+)*[ \t#*_+-]*(?:\d+[.)][ \t*_]*)?(DECISION|DISCOVERY)[*_]*:[*_]*(.*)", re.MULTILINE
)


def decoded(output: bytes) -> str:
    """A program's output in whichever form of Unicode it has. Bytes that fit none become U+FFFD."""
    try:
        return decode_text(output)
    except Refusal:
        return output.decode("utf-8-sig", errors="replace")


def plain(text: str) -> str:
    """Text without colours and other terminal escapes, and with one kind of line break."""
    return _ESCAPE.sub("", text).replace("\r\n", "\n").replace("\r", "\n").strip()


def says_done(reply: str) -> bool:
    """Whether a reply ends with the mark, even in Markdown. Before a full stop it is only mentioned."""
    return reply.rstrip(_EMPHASIS).endswith(DONE)


def without_done(reply: str) -> str:
    if not says_done(reply):
        return reply
    words, _, closing = reply.rpartition(DONE)
    return words.removesuffix(closing[::-1]).rstrip()


def mentioned(reply: str) -> list[str]:
    """The `@names` that a reply starts with, in lower case."""
    names, position = [], 0
    while mention := _MENTION.match(reply, position):
        names.append(mention[1].lower())
        position = mention.end()
    return names


def addressee(reply: str, others: Iterable[str]) -> str:
    """The one other member, or the user, whom a reply starts by naming; otherwise everyone."""
    names = mentioned(reply)
    named = [name for name in (*others, USER, EVERYONE) if name.lower() in names]
    return named[0] if len(named) == 1 else EVERYONE


def points(reply: str) -> list[tuple[str, str]]:
    """Each `DECISION` or `DISCOVERY` with its text, also as a heading or an item of a list."""
    return [(kind, text.strip()) for kind, text in _POINT.findall(reply) if text.strip()]
