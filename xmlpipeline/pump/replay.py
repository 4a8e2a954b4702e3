"""What a step can do that must not happen twice: ask, sleep, wait, and call a function.

Each leaves a memo under a key that says what was done and for which time in the step, never when. So a
repeat of the step finds its memos in whatever order its tasks run. No result reaches the handler before
its memo is on disk.
"""

import json
import math
import time
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from hashlib import blake2b
from typing import Any

import trio

from xmlpipeline.journal import Effects
from xmlpipeline.pump.failures import AgentError, AskTimeout
from xmlpipeline.pump.recovery import DEALT_WITH, is_open
from xmlpipeline.pump.registry import LONGEST_KEY, Parcel, is_async, is_instance
from xmlpipeline.pump.step import Step, to_json
from xmlpipeline.settings.specs import CONSOLE

MOST_MEMOS = 100_000


Read = Callable[[dict[str, Any]], Any]


async def ask_all(
    step: Step, asks: Sequence[tuple[str, object]], timeout: float | None, read: Read | None = None
) -> list[Any]:
    """The answer to each ask, or its `AgentError`. `read` makes something else of a stored answer."""
    timeout = _seconds(timeout, "timeout")
    await _check_live(step)
    parcels = [_route(step, to, payload) for to, payload in asks]
    keys = [
        step.key(f"ask:{p.to}:{blake2b(p.payload.xml.encode(), digest_size=12).hexdigest()}")
        if isinstance(p, Parcel)
        else ""
        for p in parcels
    ]
    memos = step.delivery.need_memos().values
    new = [
        (key, p) for key, p in zip(keys, parcels, strict=True) if isinstance(p, Parcel) and key not in memos
    ]
    if not step.ledger.afford(step.delivery, len(new)):
        await _check_live(step)
    for key, parcel in new:
        _send(step, key, parcel, timeout)
    await _wait(step, [key for key in keys if key], timeout)
    return [
        _answer(step, key, p.to, read or step.registry.unpack) if isinstance(p, Parcel) else p
        for key, p in zip(keys, parcels, strict=True)
    ]


async def wait_for(step: Step, name: str, timeout: float | None, effects: Effects | None = None) -> Any:
    """`effects` share the commit that opens the wait, so whoever sees them can already answer it."""
    timeout = _seconds(timeout, "timeout")
    key = step.key(f"wait:{check_name(name)}")
    await _check_live(step)
    delivery, thread = step.delivery, step.delivery.thread
    if _memo(step, key) is None:
        if effects is not None:
            step.ledger.committer.batch.apply(effects)
        if name in thread.signals:
            _write(step, key, {"value": thread.signals[name].pop(0)})
            step.ledger.save_signals(thread, name)
        else:
            _write(step, key, {"open": True, "awaits": name, "until": _until(timeout)})
            thread.awaited.append((name, delivery, key))
            fields = {"name": name, "message_id": delivery.message.id, "timeout": timeout}
            step.ledger.tell(delivery, "signal_awaited", fields)
    await _wait(step, [key], timeout)
    memo = _memo(step, key) or {}
    if "value" not in memo:
        raise TimeoutError(f"nothing came for {name!r} in time")
    return memo["value"]


async def take_signals(step: Step, name: str) -> list[Any]:
    """All values that have come for `name` and that nobody has had, without waiting for any."""
    key = step.key(f"take:{check_name(name)}")
    await _check_live(step)
    if _memo(step, key) is None:
        values = step.delivery.thread.signals.pop(name, [])
        _write(step, key, {"value": values})
        if values:
            step.ledger.save_signals(step.delivery.thread, name)
    await _saved(step)
    return list((_memo(step, key) or {})["value"])


async def sleep(step: Step, seconds: float) -> None:
    left = _seconds(seconds, "seconds")
    key = step.key(f"sleep:{left}")
    await _check_live(step)
    if (memo := _memo(step, key)) is None:
        _write(step, key, {"until": _until(left)})
    else:
        left = _left(memo["until"])
    if left != 0:
        step.acquit()
        await step.wait(partial(trio.sleep, math.inf if left is None else left))
    await _saved(step)


async def once(step: Step, name: str, function: Callable[..., Any], args: Sequence[Any]) -> Any:
    key = step.key(f"once:{check_name(name)}")
    if _memo(step, key) is None:
        try:
            await _check_live(step)
            result = await (function(*args) if is_async(function) else step.call(function, *args))
            stored = {"payload": step.registry.pack(result)} if is_instance(result) else {"value": result}
            text = to_json(stored, f"the result of once({name!r})", step.registry.limits.max_payload)
        except BaseException:
            step.unkey(key)
            raise
        # It has happened, so it is kept even if the step is being stopped, as long as it can run again.
        if step.delivery.progress.status in ("queued", "failed"):
            _write(step, key, text)
    await _saved(step)
    await _check_live(step)
    memo = _memo(step, key) or {}
    return step.registry.unpack(memo["payload"]) if "payload" in memo else memo["value"]


async def publish(step: Step, name: str, effects: Effects) -> None:
    """Commit `effects` now, unless an earlier run of the step did."""
    key = step.key(f"publish:{check_name(name)}")
    await _check_live(step)
    if _memo(step, key) is None:
        step.ledger.committer.batch.apply(effects)
        _write(step, key, {})
    await _saved(step)


def check_name(name: object) -> str:
    if not isinstance(name, str) or not 0 < len(name) <= LONGEST_KEY or not name.isprintable():
        raise ValueError(f"a key or name must be text of 1 to {LONGEST_KEY} printable characters")
    return name


def _route(step: Step, to: str, payload: object) -> Parcel | AgentError:
    try:
        if to == CONSOLE:
            raise AgentError(to, "the console does not answer; use ctx.send or ctx.wait_for", "refused")
        if to == step.delivery.message.recipient:
            step.refuse_cycle(step.delivery, to)
        return step.ledger.registry.route(step.spec, to, payload)
    except AgentError as error:
        return error


def _send(step: Step, key: str, parcel: Parcel, timeout: float | None) -> None:
    delivery = step.delivery
    try:
        step.refuse_cycle(delivery, parcel.to)
    except AgentError as error:
        _write(step, key, {"error": error.message, "reason": error.reason, "agent": error.agent})
        return
    _write(step, key, {"open": True, "until": _until(timeout)})
    step.ledger.post(
        delivery.thread, delivery.message.recipient, parcel, delivery.message.id, (delivery, key)
    )


def _answer(step: Step, key: str, to: str, read: Read) -> Any:
    memo = _memo(step, key) or {}
    if "reply" in memo:
        return memo["reply"] and read(memo["reply"])
    if not memo.get(DEALT_WITH):
        step.failed_asks += (key,)
    kind = AskTimeout if memo["reason"] == "timeout" else AgentError
    return kind(memo.get("agent", to), memo["error"], memo["reason"])


async def _wait(step: Step, keys: Sequence[str], timeout: float | None) -> None:
    """Wait until these memos are closed. Those that time runs out on, or that are given up, are withdrawn."""
    memos = step.delivery.need_memos()
    if waiting := [key for key in keys if is_open(memos.values[key])]:
        # A wait that was opened before a restart has only what is left of its time.
        until = (_memo(step, waiting[0]) or {}).get("until")
        left = timeout if until is None else _left(until)

        async def closed() -> None:
            with trio.move_on_after(math.inf if left is None else left):
                for key in waiting:
                    if is_open(memos.values.get(key)):
                        await memos.wakers.setdefault(key, trio.Event()).wait()
            late = {"error": f"no answer within {timeout or 0:g}s", "reason": "timeout"}
            _withdraw(step, waiting, late, "its asker's timeout ran out")
            await _saved(step)

        step.acquit()
        try:
            await step.wait(closed)
        finally:
            _withdraw(step, waiting, None, "its asker stopped waiting")
    await _saved(step)
    await _check_live(step)


def _withdraw(step: Step, keys: Sequence[str], memo: Mapping[str, Any] | None, why: str) -> None:
    for key in keys:
        if step.live and is_open(step.delivery.need_memos().values.get(key)):
            step.ledger.withdraw(step.delivery, key, memo, why)


def _memo(step: Step, key: str) -> dict[str, Any] | None:
    text = step.delivery.need_memos().values.get(key)
    return None if text is None else dict(json.loads(text))


def _write(step: Step, key: str, memo: Mapping[str, Any] | str) -> None:
    if len(step.delivery.need_memos().values) >= MOST_MEMOS:
        raise RuntimeError(f"a step may ask, sleep, wait and call once at most {MOST_MEMOS} times in all")
    # What the step does now builds on those failures, so a retry must find them as they are.
    for failed in step.failed_asks:
        step.ledger.remember(step.delivery, failed, (_memo(step, failed) or {}) | {DEALT_WITH: True})
    step.failed_asks = ()
    step.ledger.remember(step.delivery, key, memo)
    step.acquit()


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
