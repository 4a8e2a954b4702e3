"""Times and tags as a request spells them."""

from collections.abc import Mapping
from datetime import datetime

from xmlpipeline.client.wire import ClientError


def iso_time(name: str, moment: datetime | None) -> str | None:
    if moment is None:
        return None
    if not isinstance(moment, datetime) or moment.utcoffset() is None:
        raise ClientError("MALFORMED", f"{name} must be a datetime with a time zone")
    return moment.isoformat()


def tag_pairs(tags: Mapping[str, str] | None) -> list[str] | None:
    if not tags:
        return None
    if not isinstance(tags, Mapping):
        raise ClientError("MALFORMED", "tags must be a dict, such as {'plan': 'pro'}")
    if any(":" in name for name in tags):
        raise ClientError("MALFORMED", "a tag's name must not hold a colon")
    return [f"{name}:{value}" for name, value in tags.items()]
