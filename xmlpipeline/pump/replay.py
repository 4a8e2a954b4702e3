"""What a step can do that must not happen twice: ask, sleep, wait, and call a function.

Each leaves a memo under a key that says what was done and for which time in the step, never when. So a
repeat of the step finds its memos in whatever order its tasks run. No result reaches the handler before
its memo is on disk.
"""

import json
import math
import time
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from hashlib import blake2b
from typing import Any

import attrs
import trio

from xmlpipeline.journal import Effects
from xmlpipeline.journal.memos import (
    Failure,
    Instance,
    Memo,
    Open,
    Published,
    Reply,
    StoredPayload,
    Timer,
    Value,
)
from xmlpipeline.pump.failures import AgentError, AskTimeout
from xmlpipeline.pump.registry import ValidatedMessage, check_name, is_async, is_instance
from xmlpipeline.pump.step import Step, to_json
from xmlpipeline.settings.specs import CONSOLE

MAX_MEMOS = 100_000


Read = Callable[[StoredPayload], Any]


async def ask_all(
    step: Step, asks: Sequence[tuple[str, object]], timeout: float | None, read: Read | None = None
) -> list[Any]:
    """The answer to each ask, or its `AgentError`. `read` makes something else of a stored answer."""
    timeout = _seconds(timeout, "timeout")
    await _check_live(step)
    messages = [_route(step, to, payload) for to, payload in asks]
    keys = [
        step.key(f"ask:{p.to}:{blake2b(p.payload.xml.encode(), digest_size=12).hexdigest()}")
        if isinstance(p, ValidatedMessage)
        else ""
        for p in messages
    ]
    memos = step.delivery.need_memos().values
    new = [
        (key, p)
        for key, p in zip(keys, messages, strict=True)
        if isinstance(p, ValidatedMessage) and key not in memos
    ]
    if not step.transitions.require_budget(step.delivery, len(new)):
        await _check_live(step)
    for key, message in new:
        _send(step, key, message, timeout)
    await _wait(step, [key for key in keys if key], timeout)
    return [
        _answer(step, key, p.to, read or step.registry.unpack) if isinstance(p, ValidatedMessage) else p
        for key, p in zip(keys, messages, strict=True)
    ]


async def wait_for(step: Step, name: str, timeout: float | None, effects: Effects | None = None) -> Any:
    """`effects` share the commit that opens the wait, so whoever sees them can already answer it."""
    timeout = _seconds(timeout, "timeout")
    key = step.key(f"wait:{check_name(name)}")
    await _check_live(step)
    delivery, thread = step.delivery, step.delivery.thread
    if _memo(step, key) is None:
        if effects is not None:
            step.transitions.committer.batch.apply(effects)
        if name in thread.signals:
            _write(step, key, Value(json.dumps(thread.signals[name][0])))
            step.transitions.threads.take_signal(thread, name)
        else:
            _write(step, key, Open(_until(timeout), name))
            fields = {"name": name, "message_id": delivery.message.id, "timeout": timeout}
            step.transitions.record_event(delivery, "signal_awaited", fields)
    await _wait(step, [key], timeout)
    if not isinstance(memo := _memo(step, key), Value):
        raise TimeoutError(f"nothing came for {name!r} in time")
    return json.loads(memo.text)


async def sleep(step: Step, seconds: float) -> None:
    left = _seconds(seconds, "seconds")
    key = step.key(f"sleep:{left}")
    await _check_live(step)
    if isinstance(memo := _memo(step, key), Timer):
        left = _left(memo.until)
    else:
        _write(step, key, Timer(_until(left)))
    if left != 0:
        step.clear_crash_count()
        await step.wait(partial(trio.sleep, math.inf if left is None else left))
    await _saved(step)


async def once(step: Step, name: str, function: Callable[..., Any], args: Sequence[Any]) -> Any:
    key = step.key(f"once:{check_name(name)}")
    if _memo(step, key) is None:
        try:
            await _check_live(step)
            result = await (function(*args) if is_async(function) else step.call(function, *args))
            what, limit = f"the result of once({name!r})", step.registry.limits.max_payload
            stored = (
                Instance(step.registry.pack(result))
                if is_instance(result)
                else Value(to_json(result, what, limit))
            )
        except BaseException:
            step.unkey(key)
            raise
        # It has happened, so it is kept even if the step is being stopped, as long as it can run again.
        if step.delivery.progress.status in ("queued", "failed"):
            _write(step, key, stored)
    await _saved(step)
    await _check_live(step)
    memo = _memo(step, key)
    assert isinstance(memo, Instance | Value)
    return step.registry.unpack(memo.payload) if isinstance(memo, Instance) else json.loads(memo.text)


async def publish(step: Step, name: str, effects: Effects) -> None:
    """Commit `effects` now, unless an earlier run of the step did."""
    key = step.key(f"publish:{check_name(name)}")
    await _check_live(step)
    if _memo(step, key) is None:
        step.transitions.committer.batch.apply(effects)
        _write(step, key, Published())
    await _saved(step)


def _route(step: Step, to: str, payload: object) -> ValidatedMessage | AgentError:
    try:
        if to == CONSOLE:
            raise AgentError(to, "the console does not answer; use ctx.send or ctx.wait_for", "refused")
        if to == step.delivery.message.recipient:
            step.refuse_cycle(step.delivery, to)
        return step.transitions.registry.route(step.spec, to, payload)
    except AgentError as error:
        return error


def _send(step: Step, key: str, message: ValidatedMessage, timeout: float | None) -> None:
    delivery = step.delivery
    try:
        step.refuse_cycle(delivery, message.to)
    except AgentError as error:
        _write(step, key, Failure(error.message, error.reason, error.agent))
        return
    _write(step, key, Open(_until(timeout)))
    step.transitions.post(
        delivery.thread, delivery.message.recipient, message, delivery.message.id, (delivery, key)
    )


def _answer(step: Step, key: str, to: str, read: Read) -> Any:
    memo = _memo(step, key)
    if isinstance(memo, Reply):
        return memo.payload and read(memo.payload)
    assert isinstance(memo, Failure)
    if not memo.dealt_with:
        step.failed_asks += (key,)
    kind = AskTimeout if memo.reason == "timeout" else AgentError
    return kind(memo.agent or to, memo.error, memo.reason)


async def _wait(step: Step, keys: Sequence[str], timeout: float | None) -> None:
    """Wait until these memos are closed. Those that time runs out on, or that are given up, are withdrawn."""
    memos = step.delivery.need_memos()
    if waiting := {key: memo for key in keys if isinstance(memo := memos.values[key], Open)}:
        # A wait that was opened before a restart has only what is left of its time.
        until = next(iter(waiting.values())).until
        left = timeout if until is None else _left(until)

        async def closed() -> None:
            with trio.move_on_after(math.inf if left is None else left):
                for key in waiting:
                    if isinstance(memos.values.get(key), Open):
                        await memos.wakers.setdefault(key, trio.Event()).wait()
            late = Failure(f"no answer within {timeout or 0:g}s", "timeout")
            _withdraw(step, waiting, late, "its asker's timeout ran out")
            await _saved(step)

        step.clear_crash_count()
        try:
            await step.wait(closed)
        finally:
            _withdraw(step, waiting, None, "its asker stopped waiting")
    await _saved(step)
    await _check_live(step)


def _withdraw(step: Step, keys: Iterable[str], memo: Memo | None, why: str) -> None:
    for key in keys:
        if step.live and isinstance(_memo(step, key), Open):
            step.transitions.withdraw(step.delivery, key, memo, why)


def _memo(step: Step, key: str) -> Memo | None:
    return step.delivery.need_memos().values.get(key)


def _write(step: Step, key: str, memo: Memo) -> None:
    if len(step.delivery.need_memos().values) >= MAX_MEMOS:
        raise RuntimeError(f"a step may ask, sleep, wait and call once at most {MAX_MEMOS} times in all")
    # What the step does now builds on those failures, so a retry must find them as they are.
    for failed in step.failed_asks:
        if isinstance(failure := _memo(step, failed), Failure):
            step.transitions.write_memo(step.delivery, failed, attrs.evolve(failure, dealt_with=True))
    step.failed_asks = ()
    step.transitions.write_memo(step.delivery, key, memo)
    step.clear_crash_count()


async def _saved(step: Step) -> None:
    memos = step.delivery.need_memos()
    if (batch := memos.unsaved) is not None:
        await batch.committed()
        if memos.unsaved is batch:
            memos.unsaved = None


async def _check_live(step: Step) -> None:
    await trio.lowlevel.checkpoint_if_cancelled()
    if not step.live:
        raise RuntimeError("this step has ended, so its Context can no longer be used")


def _seconds(value: object, name: str) -> float | None:
    if value is None or value == math.inf:
        return None
    if isinstance(value, bool) or not isinstance(value, int | float) or not value >= 0:
        raise ValueError(f"{name} must be a number of seconds, 0 or more, not {value!r}")
    return float(value)


def _until(seconds: float | None) -> float | None:
    return None if seconds is None else time.time() + seconds


def _left(until: float | None) -> float | None:
    return None if until is None else max(0.0, until - time.time())
