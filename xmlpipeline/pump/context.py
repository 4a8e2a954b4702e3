"""What a handler is given."""

import json
from collections.abc import Awaitable, Callable, Coroutine, Iterable, Mapping, Sequence
from functools import partial, wraps
from types import MappingProxyType
from typing import Any, Concatenate, ParamSpec, TypeVar

import attrs
import orjson
import trio

from xmlpipeline.journal import NO_TAGS, Event, now
from xmlpipeline.journal.users import user_of
from xmlpipeline.payloads import File
from xmlpipeline.pump import labels
from xmlpipeline.pump.approvals import Approval
from xmlpipeline.pump.events import KERNEL_EVENTS
from xmlpipeline.pump.failures import AgentError
from xmlpipeline.pump.injection import Injection
from xmlpipeline.pump.outbox import Outbox
from xmlpipeline.pump.registry import ValidatedMessage, check_name
from xmlpipeline.pump.replay import Replay, operations
from xmlpipeline.pump.replay.tasks import Branch
from xmlpipeline.pump.resources import no_such_resource
from xmlpipeline.pump.step import ENDED, Step
from xmlpipeline.pump.timers import Delay, to_seconds
from xmlpipeline.settings.specs import CONSOLE

P = ParamSpec("P")
T = TypeVar("T")


@attrs.frozen
class ModelAccess:
    """The service behind `Context.model`. Models are built on the pump, so it cannot import them."""

    ask: Callable[
        ["Context", str, str, str, type | None, Sequence[str], Sequence[File], bool], Awaitable[Any]
    ]


def _needs_await(
    method: Callable[Concatenate["Context", P], Coroutine[Any, Any, T]],
) -> Callable[Concatenate["Context", P], Coroutine[Any, Any, T]]:
    """A forgotten `await` fails the step, where Python would only warn and let the thread complete."""

    @wraps(method)
    def tracked(ctx: "Context", /, *args: P.args, **kwargs: P.kwargs) -> Coroutine[Any, Any, T]:
        ctx._step.coroutines.append(coroutine := method(ctx, *args, **kwargs))
        return coroutine

    return tracked


class Context:
    """One step's view of the organism. It is good until the handler returns.

    A handler runs at least once; what it does through its Context happens exactly once. A payload is an
    instance or a dict, and an address is `agent` or `agent/key`.
    """

    __slots__ = ("_replay", "_root", "_step")

    def __init__(self, step: Step, root: Branch) -> None:
        self._step = step
        self._root = root
        self._replay: Replay | None = None

    @property
    def thread_id(self) -> str:
        return self._step.delivery.thread.id

    @property
    def thread_key(self) -> str | None:
        return self._step.delivery.thread.key

    @property
    def user(self) -> str | None:
        """The end user whose thread this is, or whose thread started this work. No message can change it."""
        return user_of(self._step.delivery.thread, self._step.delivery.message)

    @property
    def message_id(self) -> str:
        """The same each time the step runs."""
        return self._step.delivery.message.id

    @property
    def sender(self) -> str:
        return self._step.delivery.message.sender

    @property
    def name(self) -> str:
        """This actor's address, with its key if it has one."""
        return self._step.delivery.message.recipient

    @property
    def attempt(self) -> int:
        """1 at first, and higher whenever the step may have run before."""
        return self._step.delivery.progress.attempt

    @property
    def approval(self) -> Approval | None:
        """Who let this message through, and why. None if no person had to."""
        return self._step.approval

    @property
    def state(self) -> dict[str, Any]:
        """This actor's JSON values. Changes are committed with the step, and lost if it fails."""
        step = self._step
        if step.state is None:
            step.state = json.loads(step.delivery.thread.states.get(self.name, "{}"))
        return step.state

    def resource(self, name: str) -> Any:
        """What the entry of `resources` with this name has opened. It stays open until the step has ended."""
        step = self._step
        if step.resources is None:
            raise no_such_resource(name, {})
        return step.resources.get(name, step.spec.name, step.spec.loop or "trio")

    @property
    def tags(self) -> Mapping[str, str]:
        """The thread's tags as they are now, with this step's changes."""
        tags, outbox = self._step.delivery.thread.tags, self._step.outbox
        if self._step.tags_read is None:
            self._step.tags_read = tags
        return MappingProxyType(tags if outbox is None else outbox.applied_to(tags))

    def tag(self, tags: Mapping[str, str | None] = NO_TAGS, /, **more: str | None) -> None:
        """Set tags on the thread when the step commits. None removes one. Secrets in a value are masked."""
        step, changes = self._step, {**tags, **more}
        labels.check_tags({name: "" if value is None else value for name, value in changes.items()})
        clean = partial(step.transitions.sanitize, step.delivery.thread)
        self._outbox().tags |= {name: value and clean(value) for name, value in changes.items()}

    def send(self, to: str, payload: object, *, after: Delay | None = None) -> None:
        """Send one way, when the step commits. Raises `AgentError` now if it could not be delivered.

        With `after` it is delivered that much later: seconds, a `timedelta`, or text such as `3d`.
        """
        if after is None:
            self._step.sent.append(self._route(to, payload))
        elif to == CONSOLE:
            raise AgentError(to, "a reply cannot be delayed; send to an agent that replies then", "refused")
        else:
            self._outbox().delayed.append((self._route(to, payload), to_seconds(after)))

    def start(
        self,
        to: str,
        payload: object,
        *,
        thread_key: str | None = None,
        tags: Mapping[str, str] | None = None,
        idempotency_key: str | None = None,
        after: Delay | None = None,
    ) -> None:
        """Inject to a peer, when the step commits: in a new thread, or in the one that `thread_key` names.

        Raises `AgentError` as `send` does. The peer's answer goes to the console, in that thread.
        """
        if to == CONSOLE:
            raise AgentError(to, "a thread is started with a message to an agent", "refused")
        step = self._step
        labels.check_tags(tags := tags or NO_TAGS)
        clean = {name: step.transitions.sanitize(step.delivery.thread, value) for name, value in tags.items()}
        injection = Injection(
            to,
            payload,
            thread_key=thread_key,
            tags=clean,
            idempotency_key=idempotency_key,
            after=after,
            by=self.user,
        )
        injection.check_options()
        self._outbox().starts.append((injection, self._route(to, payload)))

    def _route(self, to: str, payload: object) -> ValidatedMessage:
        step = self._step
        if step.ended:
            raise RuntimeError(ENDED)
        count = len(step.sent) + (0 if step.outbox is None else step.outbox.message_count)
        if count >= (limit := step.registry.limits.max_messages):
            raise AgentError(to, f"one step sent more than limits.max_messages ({limit})", "refused")
        return step.transitions.registry.route(step.spec, to, step.restored(payload))

    def _outbox(self) -> Outbox:
        step = self._step
        if step.ended:
            raise RuntimeError(ENDED)
        if step.outbox is None:
            step.outbox = Outbox()
        return step.outbox

    @_needs_await
    async def ask(self, to: str, payload: object, timeout: float | None = None) -> Any:
        """Send now and return the answer; None if the handler there returned None.

        Raises `AgentError`, or `AskTimeout`. An ask that times out or is cancelled is withdrawn.
        """
        [answer] = await operations.ask_all(replay_of(self), [(to, payload)], timeout)
        if isinstance(answer, AgentError):
            raise answer
        return answer

    @_needs_await
    async def ask_all(self, asks: Iterable[tuple[str, object]], timeout: float | None = None) -> list[Any]:
        """Ask side by side. Returns, in the order asked, each one's answer or its `AgentError`."""
        pairs = list(asks)
        if not all(isinstance(pair, tuple | list) and len(pair) == 2 for pair in pairs):
            raise TypeError("ctx.ask_all takes pairs: [(to, payload), ...]")
        return await operations.ask_all(replay_of(self), pairs, timeout)

    @_needs_await
    async def once(self, key: str, fn: Callable[..., Any], *args: Any) -> Any:
        """Call `fn(*args)` and journal its result or exception, which a repeat of the step gets with no call.

        A result that cannot be stored fails the step for good. A crash between the call and its commit
        repeats the call. A plain function runs in a worker thread.
        """
        if not callable(fn):
            raise TypeError("ctx.once takes a function and its arguments, not the result of calling it")
        return await operations.once(replay_of(self), key, fn, args)

    @_needs_await
    async def model(
        self,
        alias: str,
        prompt: str,
        *,
        system: str = "",
        reply: type | None = None,
        tools: Sequence[str] = (),
        files: Sequence[File] = (),
        answer: bool = False,
    ) -> Any:
        """A model's answer: text, or an instance of the class `reply`. It may call the peers in `tools`.

        `files` go with the prompt. The call counts against the thread's budgets, and a repeat of the step
        gets the same answer without a new call. With `answer`, its tokens are marked as the reply to the
        outside, which end users may watch. Raises `ModelError`.
        """
        models = self._step.registry.service(ModelAccess)
        return await models.ask(self, alias, prompt, system, reply, tools, files, answer)

    @_needs_await
    async def sleep(self, seconds: float) -> None:
        """Wait with no slot held. After a restart, only what is left of the time is waited."""
        await operations.sleep(replay_of(self), seconds)

    @_needs_await
    async def wait_for(self, name: str, timeout: float | None = None) -> Any:
        """Return the next value signalled to this thread under `name`, or raise `TimeoutError`."""
        return await operations.wait_for(replay_of(self), name, timeout)

    def emit(self, kind: str, /, **fields: Any) -> None:
        """Show watchers an event now. It is not journalled, and a repeat of the step shows it again."""
        step = self._step
        if check_name(kind) in KERNEL_EVENTS:
            raise ValueError(f"{kind!r} events come from the pump alone; choose another kind")
        text = orjson.dumps(fields)
        if len(text) > (limit := step.registry.limits.max_payload):
            raise ValueError(f"the event is {len(text)} bytes as JSON, and limits.max_payload is {limit}")
        if trio.lowlevel.in_trio_run():
            self._publish(kind, text)
        else:
            trio.from_thread.run_sync(self._publish, kind, text)

    def _publish(self, kind: str, text: bytes) -> None:
        step, delivery = self._step, self._step.delivery
        if not step.live or not step.environment.events.subscribers:
            return
        fields = orjson.loads(text)
        if delivery.thread.secrets:
            fields = _masked(fields, step.registry.redact.including(delivery.thread.secrets))
        for forged in ("event", "seq", "thread_id", "timestamp"):
            fields.pop(forged, None)
        fields |= {"agent": delivery.agent, "message_id": delivery.message.id}
        step.environment.events.publish_live(
            Event(kind, self.thread_id, (delivery.agent,), fields, 0, now(), len(text))
        )


def replay_of(ctx: Context) -> Replay:
    """Made on first use, so that a step which records nothing pays nothing."""
    if ctx._replay is None:
        ctx._replay = Replay(ctx._step, ctx._root)
    return ctx._replay


def blame(ctx: Context, error: BaseException | None) -> tuple[set[str], list[str]]:
    return (set(), []) if ctx._replay is None else ctx._replay.blame(error)


def _masked(value: Any, redact: Callable[[str], str]) -> Any:
    if isinstance(value, dict):
        return {redact(key): _masked(inner, redact) for key, inner in value.items()}
    if isinstance(value, list):
        return [_masked(inner, redact) for inner in value]
    return redact(value) if isinstance(value, str) else value
