"""Makes a step's view, and a thread's export, of what the journal holds."""

import json
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import attrs
import trio

from xmlpipeline.errors import NotFound
from xmlpipeline.journal import Message, agent_of, changes, to_iso
from xmlpipeline.journal import steps as stored_steps
from xmlpipeline.journal.memos import Memo, Open
from xmlpipeline.journal.recordings import ATTEMPT, Recording, calls_among
from xmlpipeline.journal.secret_fields import results_in
from xmlpipeline.journal.steps import StoredSteps
from xmlpipeline.journal.users import user_of
from xmlpipeline.models.mcp.arguments import ToolArguments
from xmlpipeline.payloads import DocumentType
from xmlpipeline.pump import Registry, StreamPump
from xmlpipeline.pump.engine import no_such_thread
from xmlpipeline.pump.masking import Masker
from xmlpipeline.pump.replay.calls import name_of
from xmlpipeline.recording.calls import Calls
from xmlpipeline.recording.format import (
    VERSION,
    FailedAttempt,
    RecordedApproval,
    RecordedCall,
    RecordedMessage,
    RecordedStep,
    RecordedThread,
    RecordedTool,
    StepDetail,
    ThreadExport,
)
from xmlpipeline.settings.secrets import MASK
from xmlpipeline.settings.specs import CONSOLE

_UNFINISHED = ("scheduled", "held", "queued")


async def show_step(pump: StreamPump, thread_id: str, message_id: str) -> StepDetail:
    """Raises `NotFound`."""
    if not (thread_id.isprintable() and message_id.isprintable()):
        raise no_such_thread(thread_id)
    if (stored := await pump.journal.read(stored_steps.one_step, thread_id, message_id)) is None:
        raise no_such_thread(thread_id)
    if message_id not in stored.messages:
        raise NotFound(f"thread {thread_id} has no message {message_id[:100]!r}")
    return await trio.to_thread.run_sync(lambda: _Steps(pump.registry, stored).detail(message_id))


async def export_thread(pump: StreamPump, thread_id: str) -> ThreadExport:
    """Raises `NotFound` or `TooLarge`."""
    stored = await pump.journal.read(stored_steps.of_thread, thread_id) if thread_id.isprintable() else None
    if stored is None:
        raise no_such_thread(thread_id)
    return await trio.to_thread.run_sync(lambda: _Steps(pump.registry, stored).export())


class _Steps:
    def __init__(self, registry: Registry, stored: StoredSteps) -> None:
        self._registry = registry
        self._stored = stored
        self._mask = Masker(registry, stored.messages.values())
        self._calls = Calls(registry, self._mask, stored.messages)
        self._secret_states: dict[str, bool] = {}
        self._asks: dict[tuple[str, str], Message] = {}
        self._outputs: defaultdict[str, list[Message]] = defaultdict(list)
        """By step, the messages that it committed as it ended."""
        for message in stored.messages.values():
            parent = stored.messages.get(message.parent_id or "")
            if parent is not None and message.ask_step == parent.id:
                self._asks[parent.id, message.ask_key or ""] = message
            elif parent is not None and parent.progress.status == "done":
                self._outputs[parent.id].append(message)
        for text in self._stored_values():
            self._mask.learn(json.loads(text))
        self._mask.learn([message.progress.error for message in stored.messages.values()])
        for step_id, parts in stored.parts.items():
            self._mask.learn([part.objects.get("failure") for part in parts.values()])
            self._calls.learn_secrets(self._recording(stored.messages[step_id]).memos, parts)

    def detail(self, message_id: str) -> StepDetail:
        message = self._stored.messages[message_id]
        if not self._has_step(message):
            raise NotFound(f"message {message_id} is an answer, and has no step; see {message.parent_id}")
        states = self._states(message.recipient, [message])
        step = attrs.evolve(self._step(message), **states.get(message_id, {}))
        if step.end is None:
            step = attrs.evolve(step, calls=[*step.calls, *self._unanswered(message)])
        attempts = [
            FailedAttempt(
                attempt=int(name.removeprefix(ATTEMPT)),
                at=to_iso(part.at),
                **self._mask.value(part.objects["failure"]),
            )
            for name, part in self._stored.parts[message_id].items()
            if name.startswith(ATTEMPT)
        ]
        return StepDetail(
            **attrs.asdict(step, recurse=False),
            thread_id=message.thread_id,
            attempts=sorted(attempts, key=lambda each: each.attempt),
            instructions=self._calls.instructions,
        )

    def export(self) -> ThreadExport:
        thread, messages = self._stored.thread, list(filter(self._has_step, self._stored.messages.values()))
        by_actor = defaultdict(list)
        for message in messages:
            by_actor[message.recipient].append(message)
        states = {id_: fields for each in by_actor.items() for id_, fields in self._states(*each).items()}
        steps = [
            attrs.evolve(
                step, calls=[c for c in step.calls if not c.nested], **states.get(step.message_id, {})
            )
            for step in map(self._step, messages)
        ]
        return ThreadExport(
            format="xmlpipeline-recording",
            version=VERSION,
            organism=self._registry.spec.name,
            thread=RecordedThread(id=thread.id, key=self._mask.value(thread.key), status=thread.status),
            steps=steps,
            instructions=self._calls.instructions,
            tools=self._tools(),
        )

    def _unanswered(self, message: Message) -> Iterator[RecordedCall]:
        """The model calls that are under way, or were when the step was stopped. They have no memo."""
        parts, known = self._stored.parts[message.id], {*map(name_of, self._recording(message).memos)}
        for name, part in reversed(parts.items()):
            if "prompt" in part.objects and f"once:{name}" not in known:
                yield self._calls.make(f"once:{name}:1", Memo(Open(), task=""), None, parts)

    def _stored_values(self) -> Iterator[str]:
        stored = self._stored
        yield from stored.states.values()
        yield from stored.other_values
        for memos in (*stored.memos.values(), *(each.memos for each in stored.recordings.values())):
            yield from results_in(memos)
        for ways_back in stored.ways_back.values():
            for _, way_back in ways_back:
                undone = [change for change in json.loads(way_back)[1] if change["path"]]
                yield from (json.dumps({change["path"][-1]: change.get("value")}) for change in undone)
                yield way_back

    def _has_step(self, message: Message) -> bool:
        parent = self._stored.messages.get(message.parent_id or "")
        return message.recipient != CONSOLE and (parent is None or self._answer_of(parent) is not message)

    def _answer_of(self, message: Message) -> Message | None:
        outputs = self._outputs[message.id]
        return outputs[-1] if outputs and self._recording(message).answered else None

    def _recording(self, message: Message) -> Recording:
        """The one that is kept; or else what its memos and its messages say."""
        stored, progress = self._stored, message.progress
        kept = stored.recordings.get(message.id)
        if kept and progress.status not in _UNFINISHED and kept.attempt >= progress.attempt:
            return kept
        asked = message.ask_step is not None
        if progress.status == "done":
            answered = any(not each.ask_step for each in self._outputs[message.id][-1:])
            return Recording({}, end="returned", asked=asked, answered=asked and answered)
        memos = calls_among(stored.memos[message.id])
        return Recording(memos, progress.attempt, asked=asked, tags_read=stored.thread.tags or None)

    def _is_recorded(self, message: Message) -> bool:
        if message.id in self._stored.recordings or message.progress.status in _UNFINISHED:
            return True
        spec = self._registry.agents.get(agent_of(message.recipient))
        return message.at > self._stored.recorded_after and (spec is None or spec.record)

    def _step(self, message: Message) -> RecordedStep:
        mask, recording, answer = self._mask, self._recording(message), self._answer_of(message)
        spec, parts = self._registry.agents.get(agent_of(message.recipient)), self._stored.parts[message.id]
        outputs = [each for each in self._outputs[message.id] if each is not answer]
        observed = {k: v for part in parts.values() for k, v in part.objects.get("observed", {}).items()}
        delays = dict(enumerate(recording.delays))
        calls = [
            self._calls.make(key, memo, self._asks.get((message.id, key)), parts)
            for key, memo in recording.memos.items()
        ]
        if any(call.order.arguments for call in calls) and self._saw_secrets(message, calls):
            # A short secret could be found from a digest, and a replay has other arguments in any case.
            calls = [attrs.evolve(c, order=attrs.evolve(c.order, arguments=None)) for c in calls]
        return RecordedStep(
            message_id=message.id,
            from_=mask.text(message.sender),
            to=mask.text(message.recipient),
            payload=mask.json(message.view),
            xml=mask.text(message.xml) if spec and isinstance(spec.payload, DocumentType) else None,
            status=message.progress.status,
            # A memo of format 1 does not say where it stands among the others.
            recorded=self._is_recorded(message) and all(m.task is not None for m in recording.memos.values()),
            approval=self._approval(message),
            user=mask.value(user_of(self._stored.thread, message)),
            asked=recording.asked or None,
            attempt=recording.attempt,
            tags=mask.value(dict(recording.tags_read)) if recording.tags_read else None,
            observed=mask.value(observed) or None,
            calls=calls,
            end=recording.end,
            error=mask.value(message.progress.error),
            answer=answer and mask.json(answer.view),
            sent=[self._sent(each, delays.get(index)) for index, each in enumerate(outputs)],
            started=[RecordedMessage(**mask.value(start)) for start in recording.starts] or None,
            tag_changes=mask.value(recording.tags_set),
        )

    def _saw_secrets(self, message: Message, calls: Sequence[RecordedCall]) -> bool:
        actor, seen = message.recipient, [message.view, message.recipient]
        if actor not in self._secret_states:
            texts = [self._stored.states.get(actor, "{}"), *(way for _, way in self._stored.ways_back[actor])]
            self._secret_states[actor] = any(self._mask.json(text) != json.loads(text) for text in texts)
        given = [[call.value, call.error, call.exception, call.reply and call.reply.text] for call in calls]
        return self._secret_states[actor] or MASK in self._mask.text(json.dumps([seen, given]))

    def _sent(self, message: Message, after: float | None) -> RecordedMessage:
        return RecordedMessage(
            to=self._mask.text(message.recipient),
            payload=self._mask.json(message.view),
            message_id=message.id,
            after=after,
            forwarded=True if message.ask_step else None,
        )

    def _approval(self, message: Message) -> RecordedApproval | None:
        """An edit has that of the message which it replaces."""
        approvals = self._stored.approvals
        if (fields := approvals.get(message.id)) is None:
            fields = approvals.get(message.parent_id or "", {})
            if fields.get("decision") != "edit":
                return None
        by, reason = (self._mask.value(fields.get(name)) for name in ("by", "reason"))
        return RecordedApproval(decision=fields.get("decision", "pending"), by=by, reason=reason)

    def _states(self, actor: str, messages: list[Message]) -> dict[str, dict[str, Any]]:
        """The state fields of an actor's steps. `state` is left out where the step before had left it."""
        stored, mask = self._stored, self._mask
        chain = [step_id for step_id, _ in stored.ways_back[actor]]
        ran_after = dict(zip(chain, [*chain[1:], None], strict=False))
        fields: dict[str, dict[str, Any]] = {}
        follows: dict[str, bool] = {}
        previous = ""
        for message in messages:
            if message.id in ran_after and self._recording(message) is stored.recordings[message.id]:
                fields[message.id] = {"recorded": False}  # Unless the way back leads to it.
                follows[message.id], previous = ran_after[message.id] == previous, message.id
            elif actor in stored.states and (stored.memos[message.id] or message.progress.attempt > 1):
                fields[message.id], previous = {"state": mask.json(stored.states[actor])}, ""
        for step_id, before, after in stored.earlier_states(actor) if follows else ():
            if step_id in follows:
                before = mask.value(before)
                state_changes = changes.between(before, mask.value(after))
                fields[step_id] = {
                    "state": None if follows.pop(step_id) else before,
                    "state_changes": state_changes,
                }
            if not follows:
                break
        return fields

    def _tools(self) -> Mapping[str, RecordedTool]:
        """Those that an agent of this thread may address."""
        agents = self._registry.agents
        users = [agents[name] for name in self._stored.thread.participants if name in agents]
        return {
            name: RecordedTool(description=tool.description, schema=tool.payload.input_schema)
            for name, tool in agents.items()
            if isinstance(tool.payload, ToolArguments)
            and any(user is tool or (user.may_address(name) and not user.builtin) for user in users)
        }
