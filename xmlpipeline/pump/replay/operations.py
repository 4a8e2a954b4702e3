"""What a handler can do that must not happen twice: ask, wait, sleep, call a function, and publish."""

import json
import math
import time
from collections.abc import Awaitable, Callable, Hashable, Sequence
from contextlib import suppress
from functools import partial
from hashlib import blake2b
from types import FunctionType
from typing import Any, NoReturn

import attrs
import trio

from xmlpipeline.journal import Effects
from xmlpipeline.journal.memos import (
    Failure,
    Instance,
    Lost,
    Memo,
    Open,
    Outcome,
    Published,
    Raised,
    Reply,
    Returned,
    Value,
)
from xmlpipeline.pump.approvals import awaiting_verdict, judge
from xmlpipeline.pump.failures import AgentError, AskTimeout, storable
from xmlpipeline.pump.offloading import MAX_INLINE_CHARACTERS, offload
from xmlpipeline.pump.registry import MAX_KEY_LENGTH, ValidatedMessage, check_name, is_async
from xmlpipeline.pump.replay.calls import Call, Operation
from xmlpipeline.pump.replay.matching import REFUSED
from xmlpipeline.pump.replay.payloads import ask_name, read_stored, reread_asks
from xmlpipeline.pump.replay.replay import Replay
from xmlpipeline.pump.replay.tasks import in_branch
from xmlpipeline.pump.step import Step
from xmlpipeline.serialization import Unreadable, Unstorable
from xmlpipeline.settings.specs import CONSOLE

MAX_DIGESTED = 64 * 1024
"""How much of a text argument serves to tell one `once` from another."""
MAX_WITH_DOCUMENTS = 8
"""How many times `max_payload` a result may take together with the texts of the documents in it."""


@attrs.frozen
class Delegated:
    """The function of a `once`, with what is to call it: `caller(function, *args)`."""

    function: Callable[..., Any]
    caller: Callable[..., Awaitable[Any]]

    async def __call__(self, *args: Any) -> Any:
        return await self.caller(self.function, *args)


async def ask_all(
    replay: Replay, asks: Sequence[tuple[str, object]], timeout: float | None, views: bool = False
) -> list[Any]:
    """The answer to each ask, or its `AgentError`. With `views`, an answer is its JSON view."""
    step, timeout = replay.step, _seconds(timeout, "timeout")
    await replay.check_live()
    if not asks:
        return []
    payloads = [step.restored(payload) for _, payload in asks]
    route = partial(_route_all, step, [_refusal(step, to) or to for to, _ in asks], payloads)
    if step.is_large(payloads):
        with replay.sequencer.deadlines_stopped():
            routed = await offload(route)
        await replay.check_live()
    else:
        routed = route()
    if not all(replay.sequencer.unclaimed.exact(each, replay.branch.id) for each in routed):
        await reread_asks(replay)

    async def send(call: Call, operations: Sequence[Operation]) -> None:
        if step.transitions.registry.approval_functions:
            await _judge(replay, [routed[each] for each in operations])
        messages = sum(isinstance(routed[each], ValidatedMessage) for each in operations)
        if step.transitions.require_budget(step.delivery, messages):
            for operation in operations:
                _send(replay, call, operation, routed[operation])

    memos = await replay.perform(list(routed), send, timeout)
    for memo in memos:
        if memo.edited is not None:
            replay.edits[trio.lowlevel.current_task()] = memo.edited
    addressed = [(memo, to) for memo, (to, _) in zip(memos, asks, strict=True)]
    read = partial(_replies, step, addressed, views)
    size = sum(len(m.state.payload.xml) for m in memos if isinstance(m.state, Reply) and m.state.payload)
    try:
        # Among several tasks, a wait here would let a later outcome overtake this one.
        alone = not replay.branch.tasks.several
        replies = await offload(read) if size > MAX_INLINE_CHARACTERS and alone else read()
    except Unreadable as error:
        await _abort(replay, str(error))
    return [
        _failure(replay, operation.key, memo.state, to)
        if isinstance(memo.state, Failure)
        else step.noted(reply)
        for operation, (memo, to), reply in zip(routed, addressed, replies, strict=True)
    ]


async def wait_for(replay: Replay, name: str, timeout: float | None, effects: Effects | None = None) -> Any:
    """`effects` share the commit that opens the wait, so whoever sees them can already answer it."""
    step, timeout = replay.step, _seconds(timeout, "timeout")
    operation, delivery = Operation(f"wait:{check_name(name)}"), step.delivery

    async def begin(call: Call, _: Sequence[Operation]) -> None:
        replay.open(call, operation, Open(_until(timeout), name))
        if effects is not None:
            step.transitions.committer.batch.apply(effects)
        if name in delivery.thread.signals:
            step.transitions.memos.signal(
                delivery.thread, name, step.transitions.threads.take_signal(delivery.thread, name)
            )
        else:
            fields = {"name": name, "message_id": delivery.message.id, "timeout": timeout}
            step.transitions.record_event(delivery, "signal_awaited", fields)

    [memo] = await replay.perform([operation], begin, timeout)
    if not isinstance(memo.state, Value):
        raise replay.raised(TimeoutError(f"nothing came for {name!r} in time"), operation.key)
    return json.loads(memo.state.text)


async def sleep(replay: Replay, seconds: float) -> None:
    length = _seconds(seconds, "seconds")
    operation = Operation(f"sleep:{length}")

    async def begin(call: Call, _: Sequence[Operation]) -> None:
        replay.open(call, operation, Open(_until(length)))

    await replay.perform([operation], begin, length)


async def once(replay: Replay, name: str, function: Callable[..., Any], args: Sequence[Any]) -> Any:
    step, branch, codec = replay.step, replay.branch, replay.step.registry.codec
    values = [*args, *_bound_values(function)]
    operation = Operation(f"once:{check_name(name)}", _digest(step, values), subject=(function, *values))
    # In a repeat another task may make a call with these arguments, and must find what its function did.
    shared = operation.arguments if branch.id else ""
    parent = replay.root if shared and branch.inside is None else branch
    inner = parent.child(operation.name + shared, inside=operation)
    operation.function = inner.id
    errors: list[BaseException] = []

    async def call_it(call: Call, _: Sequence[Operation]) -> None:
        replay.check_room()
        outcome: Outcome
        try:
            with in_branch(inner):
                result = await _call(step, function, args)
        except Exception as error:
            errors.append(error)
            with trio.CancelScope(shield=True):  # It may read the rest of an HTTP error's body.
                outcome = Raised(await step.call(codec.encode_error, error))
        else:
            outcome = _stored(step, name, result)
        # It has happened, so it is kept even if the step is being stopped, as long as it can run again.
        if step.live or (not errors and step.delivery.progress.status in ("queued", "failed")):
            replay.record(call, operation, outcome)
            if not errors:
                replay.once_succeeded(operation)

    [memo] = await replay.perform([operation], call_it)
    try:
        match memo.state:
            case Returned(text):
                return step.noted(codec.decode_value(text, step.registry.types))
            case Value(text):
                return json.loads(text)
            case Instance(payload):
                return read_stored(step.registry, payload, None, format_1=True)
            case Lost(error):
                await _abort(replay, error)
    except Unreadable as unreadable:
        await _abort(replay, f"the result of once({name!r}) cannot be read: {unreadable}")
    assert isinstance(memo.state, Raised)
    raise replay.raised(errors.pop() if errors else codec.decode_error(memo.state.text), operation.key)


async def publish(replay: Replay, name: str, effects: Effects) -> None:
    """Commit `effects` now, unless an earlier run of the step did."""
    operation = Operation(f"publish:{check_name(name)}")

    async def commit(call: Call, _: Sequence[Operation]) -> None:
        replay.check_room()
        replay.step.transitions.committer.batch.apply(effects)
        replay.record(call, operation, Published())

    await replay.perform([operation], commit)


def _refusal(step: Step, to: str) -> AgentError | None:
    """Why nothing can be asked of this address, whatever the payload."""
    try:
        if to == CONSOLE:
            raise AgentError(to, "the console does not answer; use ctx.send or ctx.wait_for", "refused")
        if to == step.delivery.message.recipient:
            step.refuse_cycle(step.delivery, to)
    except AgentError as error:
        return error
    return None


def _route_all(
    step: Step, addresses: Sequence[str | AgentError], payloads: Sequence[object]
) -> dict[Operation, ValidatedMessage | AgentError]:
    routed, registry = {}, step.transitions.registry
    for to, payload in zip(addresses, payloads, strict=True):
        try:
            message = to if isinstance(to, AgentError) else registry.route(step.spec, to, payload)
        except AgentError as error:
            message = error
        routed[Operation(_name_of(message), _digest(step, [payload]), subject=(message,))] = message
    return routed


async def _judge(replay: Replay, routed: Sequence[ValidatedMessage | AgentError]) -> None:
    registry = replay.step.transitions.registry
    if messages := awaiting_verdict(registry, routed):
        replay.judging = replay.judging or trio.StrictFIFOLock()
        async with replay.judging:
            await judge(registry, messages)
        await replay.check_live()


def _name_of(routed: ValidatedMessage | AgentError) -> str:
    if isinstance(routed, ValidatedMessage):
        return ask_name(routed.to, routed.type, routed.payload)
    return f"ask:{storable(routed.agent[: 2 * MAX_KEY_LENGTH])}:{REFUSED}"


def _send(replay: Replay, call: Call, operation: Operation, routed: ValidatedMessage | AgentError) -> None:
    step, delivery = replay.step, replay.step.delivery
    try:
        if isinstance(routed, AgentError):
            raise routed
        step.refuse_cycle(delivery, routed.to)
    except AgentError as error:
        replay.record(call, operation, Failure(error.message, error.reason, error.agent))
        return
    replay.open(call, operation, Open(_until(call.timeout)))
    message = delivery.message
    step.transitions.post(delivery.thread, message.recipient, routed, message, (delivery, operation.key))


def _replies(step: Step, memos: Sequence[tuple[Memo, str]], views: bool) -> list[Any]:
    replies = []
    for memo, to in memos:
        match memo.state:
            case Reply(payload, agent) if payload is not None:
                format_1 = memo.task is None
                replies.append(
                    payload.view if views else read_stored(step.registry, payload, agent or to, format_1)
                )
            case _:
                replies.append(None)
    return replies


def _failure(replay: Replay, key: str, failure: Failure, to: str) -> BaseException:
    kind = AskTimeout if failure.reason == "timeout" else AgentError
    return replay.raised(kind(failure.agent or to, failure.error, failure.reason), key)


async def _call(step: Step, function: Callable[..., Any], args: Sequence[Any]) -> Any:
    """Raises either a bare cancellation or a failure, though a function with tasks may group the two."""
    try:
        return await (function(*args) if is_async(function) else step.call(function, *args))
    except BaseExceptionGroup as group:
        cancelled, failures = group.split(trio.Cancelled)
        if cancelled is None:
            raise
    if failures is not None:
        raise failures
    await trio.lowlevel.checkpoint_if_cancelled()
    raise cancelled


def _stored(step: Step, name: str, result: object) -> Returned | Lost:
    limit = step.registry.limits.max_payload
    try:
        text = step.registry.codec.encode_value(step.restored(result), step.registry.types)
        # A document's text is stored beside its dict, and does not count against it.
        if len(text) <= limit or (
            len(text) <= MAX_WITH_DOCUMENTS * limit and len(step.registry.codec.encode_value(result)) <= limit
        ):
            return Returned(text)
        why = f"it is {len(text)} bytes as JSON, and limits.max_payload is {limit}"
    except Unstorable as error:
        why = str(error)
    return Lost(f"the result of once({name!r}) cannot be stored: {why}. Its function is not called again")


def _bound_values(function: Callable[..., Any]) -> list[Any]:
    """What a partial, a lambda or a local function carries in place of arguments."""
    values: list[Any] = []
    function = function.function if isinstance(function, Delegated) else function
    while isinstance(function, partial):
        values += [*function.args, *function.keywords.values()]
        function = function.func
    if isinstance(function, FunctionType) and "<" in function.__qualname__:
        values += function.__defaults__ or ()
        for cell in function.__closure__ or ():
            with suppress(ValueError):  # The variable has no value yet.
                values += [cell.cell_contents] if isinstance(cell.cell_contents, Hashable) else []
    return values


def _digest(step: Step, values: Sequence[Any]) -> str:
    """Of those values that are plain data; "" if none is."""
    texts = []
    for value in values if step.spec.deterministic else ():
        with suppress(Unstorable):
            short = value[:MAX_DIGESTED] if isinstance(value, str | bytes) else value
            texts.append(step.registry.codec.encode_value(short))
    return blake2b("".join(texts).encode(), digest_size=6).hexdigest() if texts else ""


async def _abort(replay: Replay, error: str) -> NoReturn:
    """Fail the step in a way that its handler cannot catch, and so cannot take for a failure of the call."""
    replay.step.abort(error)
    await replay.check_live()
    raise AssertionError("the step goes on")


def _seconds(value: object, name: str) -> float | None:
    if value is None or value == math.inf:
        return None
    if isinstance(value, bool) or not isinstance(value, int | float) or not value >= 0:
        raise ValueError(f"{name} must be a number of seconds, 0 or more, not {value!r}")
    return float(value)


def _until(seconds: float | None) -> float | None:
    return None if seconds is None else time.time() + seconds
