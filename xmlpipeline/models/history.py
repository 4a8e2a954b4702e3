"""A conversation as one alias is sent it. Each request begins with the one before, until history is cut.

All that this needs to know of earlier requests is in the `Origin` of the model's own turns. So it holds
from one step to the next, after a restart, and on another node.
"""

import hashlib
import json
import re
from collections.abc import Iterator, Sequence

import attrs

from xmlpipeline.models import context_window, file_rules, protocols
from xmlpipeline.models.aliases import Alias
from xmlpipeline.models.chat import Completion, Origin, Prompt, Turn
from xmlpipeline.models.context_window import Window

_CALL_ID = re.compile(r"[A-Za-z0-9_-]{1,40}")
_SHORT_CALL_ID = re.compile(r"[A-Za-z0-9]{9}")


def prepare(prompt: Prompt, alias: Alias, room: int, forget: bool = False) -> tuple[Prompt, Origin]:
    """The prompt to send, of about `room` tokens at most, and the origin of the reply that it will get.

    With `forget`, no turn so far goes in its provider's own words, now or later.
    """
    window, last = _last_request(prompt.turns, alias.name)
    origin = Origin(
        alias=alias.name,
        api=prompt.dialect.api,
        server=_digest(f"{alias.spec.url} {alias.spec.model}"),
        generation=last.generation + forget,
        cuts=last.cuts,
    )
    turns = tuple(
        attrs.evolve(turn, origin=None) if _is_foreign(turn, origin) else turn for turn in prompt.turns
    )
    prompt = attrs.evolve(prompt, turns=turns)
    sent, prefix = _worded(window.of(prompt), origin)
    if context_window.prompt_tokens(sent) > room:
        origin = attrs.evolve(origin, cuts=origin.cuts + 1)
        window, fitted = context_window.cut(prompt, room)
        sent, prefix = _worded(fitted, origin)
    end = len(turns)
    return sent, attrs.evolve(origin, prefix=prefix, first=end - window.first, start=end - window.start)


def _last_request(turns: Sequence[Turn], alias: str) -> tuple[Window, Origin]:
    """What the alias was shown when it last answered, and that answer's origin."""
    for index in reversed(range(len(turns))):
        if (origin := turns[index].origin) and origin.alias == alias:
            window = Window(index - origin.first, index - origin.start)
            # A dead letter that is retried finds other turns before its own than it did the first time.
            usable = origin.cuts and window.first >= 0 and window.suits(turns)
            return window if usable else Window(), origin
    return Window(), Origin(alias=alias)


def _is_foreign(turn: Turn, reader: Origin) -> bool:
    writer = turn.origin
    return writer is not None and (
        (writer.alias, writer.api, writer.generation) != (reader.alias, reader.api, reader.generation)
        or writer.server not in ("", reader.server)
    )


def _worded(prompt: Prompt, origin: Origin) -> tuple[Prompt, str]:
    """The prompt in its final form, and its digest. A turn is stale if what is before it has changed."""
    prompt = file_rules.sendable(prompt)
    if not prompt.tools:  # Without tools on offer, earlier calls and results have to go as text too.
        prompt = protocols.as_text(prompt)
    quirks = prompt.dialect.quirks
    turns = _with_sendable_ids(prompt.turns, short="short_call_ids" in quirks)
    if "alternating_roles" in quirks:
        turns = _alternating(turns)
    tools = [(tool.name, tool.description, tool.schema) for tool in prompt.tools]
    prefix = _digest(json.dumps([origin.generation, origin.cuts, prompt.system, tools]))
    worded = []
    for turn in turns:
        own = turn.origin
        if own and len(own.call_ids) != len(turn.calls):  # It was written under the other protocol.
            own = None
        if own and own.prefix not in ("", prefix):
            own = attrs.evolve(own, stale=True, tokens=own.tokens if own.api == "chat" else 0)
        worded.append(turn if own is turn.origin else attrs.evolve(turn, origin=own))
        calls = [(call.id, call.name, call.arguments) for call in turn.calls]
        files = [file.digest for file in turn.files]
        prefix = _digest(json.dumps([prefix, turn.role, turn.text, calls, turn.call_id, turn.failed, files]))
    return attrs.evolve(prompt, turns=tuple(worded)), prefix


def _with_sendable_ids(turns: Sequence[Turn], short: bool) -> Iterator[Turn]:
    """The turns with each call under the id that this server gave it, or else under one that it takes."""
    ids: dict[str, str] = {}
    given_before: set[str] = set()
    for turn in turns:
        given = dict(enumerate(turn.origin.call_ids if turn.origin else ()))
        for index, call in enumerate(turn.calls):
            own = given.get(index, "")
            if short:
                ids[call.id] = call.id if _SHORT_CALL_ID.fullmatch(call.id) else _digest(call.id)[:9]
            elif own and not _CALL_ID.fullmatch(own) and own not in given_before:
                ids[call.id] = own
                given_before.add(own)
        if not ids:
            yield turn
            continue
        calls = tuple(attrs.evolve(call, id=ids.get(call.id, call.id)) for call in turn.calls)
        yield attrs.evolve(turn, calls=calls, call_id=ids.get(turn.call_id, turn.call_id))


def _alternating(turns: Iterator[Turn]) -> Iterator[Turn]:
    previous = "assistant"
    for turn in turns:
        if turn.role == "user" and previous != "assistant":
            yield Turn("assistant", "(Go on.)")
        previous = turn.role
        yield turn


def with_usable_ids(completion: Completion, prompt: Prompt) -> Completion:
    """Replace each call id that is missing, taken, or of a form that some provider would refuse."""
    taken = {call.id for turn in prompt.turns for call in turn.calls}
    calls = []
    for call in completion.turn.calls:
        call_id = call.id
        while call_id in taken or not _CALL_ID.fullmatch(call_id):
            call_id = _digest(f"{call_id} {len(taken)}")[:9]
        taken.add(call_id)
        calls.append(attrs.evolve(call, id=call_id))
    return attrs.evolve(completion, turn=attrs.evolve(completion.turn, calls=tuple(calls)))


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:16]
