"""What keys, tags and the names of end users may be."""

import re
from collections.abc import Mapping

from xmlpipeline.errors import Malformed
from xmlpipeline.pump.registry import MAX_KEY_LENGTH

MAX_SUBJECT_LENGTH = 255
"""As in OpenID Connect."""
MAX_TAGS = 50
MAX_TAG_NAME_LENGTH = 64
MAX_TAG_VALUE_LENGTH = 200

_CONTROL = re.compile(r"[\0-\x1f\x7f-\x9f\ud800-\udfff]")


def check_thread_key(key: object) -> None:
    _check_text(key, "a thread_key", 1, MAX_KEY_LENGTH)


def check_subject(subject: object) -> None:
    _check_text(subject, "a user's name", 1, MAX_SUBJECT_LENGTH)


def check_idempotency_key(key: object) -> None:
    if not (isinstance(key, str) and 0 < len(key) <= MAX_KEY_LENGTH and key.isprintable()):
        raise Malformed(f"an idempotency key must be 1 to {MAX_KEY_LENGTH} printable characters")


def check_tag_name(name: object) -> None:
    if ":" in (checked := _check_text(name, "a tag's name", 1, MAX_TAG_NAME_LENGTH)):
        raise Malformed(f"a tag's name must not hold a colon, as {checked!r} does")


def check_tags(tags: Mapping[str, str]) -> None:
    if not isinstance(tags, Mapping):
        raise Malformed(f"tags must be a dict of names and values, not {type(tags).__name__}")
    require_few_tags(len(tags))
    for name, value in tags.items():
        check_tag_name(name)
        _check_text(value, f"the value of the tag {name!r}", 0, MAX_TAG_VALUE_LENGTH)


def parse_tag(text: str) -> tuple[str, str]:
    name, colon, value = text.partition(":")
    if not colon:
        raise Malformed(f"a tag is written name:value, not {text[:100]!r}")
    check_tags({name: value})
    return name, value


def require_few_tags(count: int) -> None:
    if count > MAX_TAGS:
        raise Malformed(f"a thread has at most {MAX_TAGS} tags, and this would make {count}")


def _check_text(text: object, what: str, shortest: int, longest: int) -> str:
    if not isinstance(text, str):
        raise Malformed(f"{what} must be text, not {type(text).__name__}")
    if not shortest <= len(text) <= longest:
        raise Malformed(f"{what} must be {shortest} to {longest} characters long, not {len(text)}")
    if found := _CONTROL.search(text):
        raise Malformed(f"{what} must not hold the control character {found[0]!a}")
    return text
