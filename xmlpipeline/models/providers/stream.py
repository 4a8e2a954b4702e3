"""Reads a provider's response under the three deadlines, and says what kind of failure each fault is.

The official clients build and send the request. Their stream iterators are not used: they take a stream
that simply stops for a whole one, and put no bound on the size of an event.
"""

import json
import math
import re
import time
from collections.abc import AsyncIterator, Callable, Mapping, Set
from contextlib import AbstractAsyncContextManager, asynccontextmanager, suppress
from email.utils import parsedate_to_datetime
from types import ModuleType
from typing import Any

import httpx2
import trio

from xmlpipeline.models.providers.base import ProviderError, ReplyBuffer
from xmlpipeline.settings.models import Deadlines

MAX_EVENT = 8 * 1024 * 1024
MAX_STREAM = 128 * 1024 * 1024

USAGE_TIMEOUT = 2.0
"""Seconds to wait, once the finish reason has come, for the usage and the end of the stream."""

_LINE_END = re.compile(rb"\r\n|\r|\n")
_OVERFLOW = re.compile(
    r"context[_ ](length|window|size|limit)|(prompt|input) (is )?too long|maximum prompt length"
    r"|input token count.{0,40}exceeds|exceeded model token limit|maximum model length|request_too_large"
    r"|reduce the length of the (messages|prompt)|range of input length",
    re.IGNORECASE,
)

MAX_REFUSAL_LENGTH = 4000
"""How much of an error is searched for a remedy."""

_MERGED_OPTIONS = ("output_config", "text")

StreamEvent = dict[str, Any]

DONE = "[DONE]"
"""The `type` of the event that stands for this marker, with which some streams end."""


class EventSplitter:
    """Bytes to the `data` of server-sent events. Only CR and LF end a line: U+2028 is text."""

    def __init__(self) -> None:
        self._line = bytearray()
        self._data: list[bytes] = []
        self._size = 0
        self._after_cr = False

    def feed(self, chunk: bytes) -> list[bytes]:
        if self._after_cr:
            chunk = chunk.removeprefix(b"\n")
        self._after_cr = chunk.endswith(b"\r")
        *ends, rest = _LINE_END.split(chunk)
        events = []
        for end in ends:
            line = (bytes(self._line) + end).removeprefix(b"\xef\xbb\xbf")
            self._line.clear()
            if line.startswith((b"data:", b"error:")):
                self._data.append(_data_of(line))
                self._size += len(line)
            elif not line and self._data:
                events.append(b"\n".join(self._data))
                self._data, self._size = [], 0
        self._line += rest
        if self._size + len(self._line) > MAX_EVENT:
            raise ProviderError(f"an event in the stream is larger than {MAX_EVENT} bytes")
        return events


def _data_of(line: bytes) -> bytes:
    field, _, value = line.partition(b":")
    if field == b"error":  # Not a field of the standard, but how some local servers report a failure.
        return json.dumps({"error": value.decode(errors="replace").strip()}).encode()
    return value.removeprefix(b" ")


async def read_response(
    sdk: ModuleType,
    request: AbstractAsyncContextManager[Any],
    deadlines: Deadlines,
    buffer: ReplyBuffer,
    take: Callable[[StreamEvent], None],
) -> None:
    """Send a streaming request of `sdk`, and hand each event to `take`. No connection outlives this."""
    deadline = _Deadline(deadlines)
    try:
        with deadline.scope:
            async with request as reply:
                buffer.accepted = True
                await _read_body(reply.http_response, deadline, buffer, take)
    except sdk.APIStatusError as error:
        raise _status_error(error.response, error.body) from None
    except sdk.APIError as error:
        raise ProviderError(f"the server could not be reached: {error.__cause__ or error}") from None
    except (httpx2.HTTPError, httpx2.StreamError, OSError) as error:
        if buffer.stop is None:
            raise ProviderError(f"the connection broke: {error or type(error).__name__}") from None
    except trio.Cancelled:
        buffer.accepted = True  # The provider may well be working on it still.
        raise
    if deadline.scope.cancelled_caught and buffer.stop is None:
        buffer.accepted = True
        raise ProviderError(deadline.reason)


class _Deadline:
    """One cancel scope, whose deadline is always the nearest of the three."""

    def __init__(self, deadlines: Deadlines) -> None:
        self._deadlines = deadlines
        self._end = trio.current_time() + deadlines.total
        self.scope = trio.CancelScope()
        self._allow(deadlines.first_byte, f"no first byte within {deadlines.first_byte:g} s")

    def extend(self, finished: bool) -> None:
        idle = self._deadlines.idle
        if finished:
            self._end = min(self._end, trio.current_time() + USAGE_TIMEOUT)
        self._allow(idle, f"the stream stalled for {idle:g} s")

    def _allow(self, seconds: float, reason: str) -> None:
        self.scope.deadline = min(trio.current_time() + seconds, self._end)
        late = self.scope.deadline == self._end
        self.reason = f"the reply was not whole within {self._deadlines.total:g} s" if late else reason


async def _read_body(
    response: httpx2.Response, deadline: _Deadline, buffer: ReplyBuffer, take: Callable[[StreamEvent], None]
) -> None:
    # Some servers ignore `stream`, and send the whole reply as one JSON document.
    kind = response.headers.get("content-type", "")
    streamed = not kind.startswith("application/json")
    splitter, whole, size = EventSplitter(), bytearray(), 0
    async with _chunks_of(response) as chunks:
        async for chunk in chunks:
            size += len(chunk)
            if size > (MAX_STREAM if streamed else MAX_EVENT):
                raise ProviderError("the reply is too large", transient=False)
            if streamed:
                _take_all(splitter.feed(chunk), take)
            else:
                whole += chunk
            deadline.extend(finished=buffer.stop is not None)
    if whole.lstrip().startswith(b"{"):
        _take_all([bytes(whole)], take)
    else:
        _take_all(splitter.feed(bytes(whole) + b"\n\n"), take)
    if buffer.stop is None and kind.startswith("text/html"):
        buffer.accepted = False  # No model has seen the request.
        raise ProviderError(f"the answer is a web page{_wrong_address(response)}")


@asynccontextmanager
async def _chunks_of(response: httpx2.Response) -> AsyncIterator[AsyncIterator[bytes]]:
    chunks = response.aiter_bytes()
    try:
        yield chunks
    finally:
        # `aclose` leaves httpx2's innermost generator open; a cancelled read ends them all.
        with trio.move_on_after(0), suppress(httpx2.HTTPError):
            async for _ in chunks:
                pass


def _take_all(events: list[bytes], take: Callable[[StreamEvent], None]) -> None:
    for data in events:
        if not data.strip():
            continue
        try:
            event = {"type": DONE} if data.strip() == DONE.encode() else json.loads(data)
            if event.get("error"):
                raise error_in_stream(event)
            take(event)
        except (ValueError, TypeError, AttributeError, LookupError, RecursionError):
            raise ProviderError("the stream held a chunk that could not be read") from None


def error_in_stream(event: StreamEvent) -> ProviderError:
    said = str(event.get("error") or event)[:MAX_REFUSAL_LENGTH]
    reason = f"the stream carried an error: {_message_in(event)}"
    return ProviderError(reason, overflow=bool(_OVERFLOW.search(said)), said=said)


def _status_error(response: httpx2.Response, body: object) -> ProviderError:
    """The failure that an HTTP error status stands for."""
    status, said = response.status_code, _message_in(body)
    if response.has_redirect_location:
        said = f"a redirect to {response.headers['location']}, which is not followed"
    if response.has_redirect_location or status in (404, 405):
        said += _wrong_address(response)
    out_of_credit = "insufficient_quota" in str(body)
    return ProviderError(
        f"HTTP {status}: {said}",
        transient=(status in (408, 409, 429) or status >= 500) and not out_of_credit,
        retry_after=retry_after(response.headers, time.time()),
        overflow=status in (400, 413, 422) and bool(_OVERFLOW.search(str(body))),
        status=status,
        said=str(body)[:MAX_REFUSAL_LENGTH] if status in (400, 404, 422, 500) else "",
    )


def _wrong_address(response: httpx2.Response) -> str:
    return f" (the request went to the path {response.request.url.path})"


def _message_in(body: object) -> str:
    if isinstance(body, list) and len(body) == 1:  # Gemini's way.
        body = body[0]
    upstream = None
    while isinstance(body, Mapping) and (inner := body.get("error") or body.get("message")):
        if isinstance(metadata := body.get("metadata"), Mapping):  # Where OpenRouter quotes its provider.
            upstream = metadata.get("raw")
        body = inner
    return f"{body}: {upstream}" if upstream else str(body or "no reason given")


def retry_after(headers: Mapping[str, str], now: float) -> float | None:
    """The wait that a response asks for, in seconds. `Retry-After` may be a number or a date."""
    for name, unit in (("retry-after-ms", 0.001), ("retry-after", 1.0)):
        try:
            seconds = float(headers.get(name, "")) * unit
        except ValueError:
            continue
        if math.isfinite(seconds):
            return max(seconds, 0.0)
    try:
        return max(parsedate_to_datetime(headers.get("retry-after", "")).timestamp() - now, 0.0)
    except (ValueError, OverflowError):
        return None


def tokens_in(usage: Mapping[str, Any], name: str) -> int:
    """A token count as a server reports it; 0 if it is missing or makes no sense."""
    value = usage.get(name)
    return int(value) if isinstance(value, int | float) and 0 < value < 1e9 else 0


def with_options(body: Mapping[str, Any], options: Mapping[str, Any], omitted: Set[str]) -> dict[str, Any]:
    """An alias's `options` laid over a request body. A null takes a key out."""
    merged = {**{key: value for key, value in body.items() if key not in omitted}, **options}
    for key in _MERGED_OPTIONS:  # These hold our format beside the user's own settings.
        if isinstance(body.get(key), Mapping) and isinstance(options.get(key), Mapping):
            merged[key] = {**body[key], **options[key]}
    return {key: value for key, value in merged.items() if value is not None}
