"""What a webhook's function takes and returns. `Inject` and `WebhookRequest` are public."""

from collections.abc import Iterable, Iterator, Mapping
from datetime import datetime
from typing import Literal

import attrs

from xmlpipeline.patterns.kernel import Delay


class Headers(Mapping[str, str]):
    """A request's headers, by their names in any letter case. Repeats are joined with commas."""

    def __init__(self, pairs: Iterable[tuple[str, str]]) -> None:
        self._values: dict[str, str] = {}
        for name, value in pairs:
            earlier = self._values.get(name.lower())
            self._values[name.lower()] = value if earlier is None else f"{earlier}, {value}"

    def __getitem__(self, name: str) -> str:
        return self._values[name.lower()]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)


@attrs.frozen
class WebhookRequest:
    """One delivery to `POST /hooks/{name}`."""

    body: bytes
    """Exactly as it was sent."""
    headers: Mapping[str, str]
    """Names may be looked up in any letter case."""
    query: Mapping[str, str]
    """The parameters of the URL. Of one that is repeated, the first."""


@attrs.frozen
class Inject:
    """A message that a webhook's function wants sent. The fields are those of `POST /inject`."""

    to: str
    payload: object
    """An instance, a dict, or an XML element."""
    thread_id: str | None = attrs.field(default=None, kw_only=True)
    thread_key: str | None = attrs.field(default=None, kw_only=True)
    tags: Mapping[str, str] = attrs.field(factory=dict, kw_only=True)
    idempotency_key: str | None = attrs.field(default=None, kw_only=True)
    """The sender's id of the event. A later inject of this webhook with the same key is left out."""
    after: Delay | None = attrs.field(default=None, kw_only=True)
    at: datetime | None = attrs.field(default=None, kw_only=True)
    if_busy: Literal["queue", "cancel"] = attrs.field(default="queue", kw_only=True)
