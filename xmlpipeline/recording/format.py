"""A step as the API shows it, and the export of a thread, which docs/recordings.md describes.

Users keep exports in their repositories. So a field is never renamed, and one that an older reader could not
do without comes with a new `VERSION`.
"""

from collections.abc import Mapping, Sequence
from typing import Annotated, Any, Literal

import attrs

from xmlpipeline.journal import MessageStatus, ThreadStatus
from xmlpipeline.journal.memos import Reason
from xmlpipeline.journal.recordings import End
from xmlpipeline.models.chat import Stop
from xmlpipeline.web.codec import OMIT_NONE
from xmlpipeline.web.json_types import Range

FORMAT = "xmlpipeline-recording"
VERSION = 1

CallKind = Literal["ask", "once", "wait", "sleep", "model"]
CallOutcome = Literal["open", "returned", "failed", "abandoned"]

Json = Annotated[Any, OMIT_NONE]
Text = Annotated[str | None, OMIT_NONE]
Flag = Annotated[bool | None, OMIT_NONE]
Seconds = Annotated[float | None, OMIT_NONE, Range(0)]
Tags = Annotated[Mapping[str, str] | None, OMIT_NONE]


@attrs.frozen(kw_only=True)
class RecordedToolCall:
    id: str
    name: str
    arguments: Annotated[Any, "An object; or the model's own text, if that was none"]


@attrs.frozen(kw_only=True)
class RecordedReply:
    """What a model said."""

    model: Annotated[str, "The alias that answered, which may be a fallback"]
    text: str = ""
    tool_calls: Sequence[RecordedToolCall] = ()
    stop: Stop = "end"
    reasoning: Text = None
    meant: Annotated[Text, "The answer, where that is not `text` as it stands"] = None
    written: Annotated[Text, "The text as the model wrote it, if its calls needed repairs"] = None
    unreadable: Annotated[Text, "Why the calls in its text could not be read"] = None
    limit: Annotated[Text, "The limit at which it was cut off"] = None


@attrs.frozen(kw_only=True)
class RecordedInstructions:
    """What stays the same from one call of a model to the next."""

    system: str = ""
    tools: Annotated[Sequence[Mapping[str, Any]], "Each with `name`, `description` and `schema`"] = ()
    answer: Annotated[Json, "The JSON Schema of a structured answer"] = None
    remembers: Annotated[bool, "Whether it is shown its earlier steps' turns"] = False


@attrs.frozen(kw_only=True)
class RecordedOrder:
    """Where a call stands among the others of its step. Only a replay needs it."""

    number: Annotated[int, Range(0), "The step was given its outcomes in this order; 0 for none yet"]
    task: Annotated[Text, "Which of the handler's tasks made the call, if not its first"] = None
    arguments: Annotated[Text, "A digest of the arguments of a `once`"] = None
    optional: Annotated[Flag, "It is from an earlier attempt, and the last may not have come to it"] = None
    expired: Annotated[int | None, OMIT_NONE, Range(0), "Which of the handler's deadlines had passed"] = None
    delay: Annotated[Seconds, "How long the handler took to come to it"] = None


@attrs.frozen(kw_only=True)
class RecordedCall:
    """One call of a step's Context, and what came of it."""

    kind: CallKind
    name: Annotated[str, "The address, the key of the `once`, the signal or the model's alias"] = ""
    payload: Annotated[Json, "What was asked"] = None
    message_id: Annotated[Text, "The message of an ask, which has a step of its own"] = None
    edited: Annotated[Json, "What a person sent in place of `payload`"] = None
    seconds: Annotated[Seconds, "The length of a sleep, or the time that a model took"] = None
    instructions: Annotated[int | None, OMIT_NONE, Range(0), "A model's, as an index of `instructions`"] = (
        None
    )
    turns: Annotated[
        Sequence[Mapping[str, Any]] | None, OMIT_NONE, "What a model was told since it last spoke"
    ] = None
    request: Annotated[Json, "The body that the provider was sent. It is not in an export"] = None
    failures: Annotated[Sequence[str] | None, OMIT_NONE, "Why requests to the provider failed"] = None
    outcome: Annotated[CallOutcome, "`abandoned`: the handler stopped waiting for it"]
    wakes_at: Annotated[Text, "When the time of an open call runs out"] = None
    value: Annotated[Json, "The answer, the result or the signal's value"] = None
    type: Annotated[Text, "The answer's type"] = None
    xml: Annotated[Text, "The answer, if it is a document of an XSD"] = None
    agent: Annotated[Text, "Who answered or failed, if that is not who was asked"] = None
    reply: Annotated[RecordedReply | None, OMIT_NONE] = None
    usage: Annotated[Json, "A model call's tokens, and its `cost` in dollars"] = None
    error: Text = None
    reason: Annotated[Reason | None, OMIT_NONE] = None
    exception: Annotated[Json, "What a `once` raised, in the form from which it is raised again"] = None
    nested: Annotated[Flag, "The function of a `once` made it. Such calls are not in an export"] = None
    order: RecordedOrder


@attrs.frozen(kw_only=True)
class RecordedMessage:
    """What a step sent, forwarded or started."""

    to: str
    payload: Any
    message_id: Text = None
    after: Annotated[Seconds, "Its delay"] = None
    forwarded: Annotated[Flag, "It took over the duty to answer"] = None
    thread_key: Text = None
    tags: Tags = None
    idempotency_key: Text = None


@attrs.frozen(kw_only=True)
class RecordedApproval:
    decision: Literal["pending", "approve", "edit", "deny", "withdrawn"]
    by: Text = None
    reason: Text = None


@attrs.frozen(kw_only=True)
class RecordedStep:
    """One message, and what its handler did with it in its last attempt."""

    message_id: str
    from_: str
    to: str
    payload: Any
    xml: Annotated[Text, "The payload, if it is a document of an XSD"] = None
    status: MessageStatus
    recorded: Annotated[bool, "False if its recording is not kept, so that only its messages are known"] = (
        True
    )
    approval: Annotated[RecordedApproval | None, OMIT_NONE] = None
    user: Annotated[Text, "`ctx.user`"] = None
    asked: Annotated[Flag, "Another step waited for its answer"] = None
    attempt: Annotated[int, Range(1)] = 1
    state: Annotated[Mapping[str, Any] | None, OMIT_NONE, "`ctx.state` as the step found it"] = None
    tags: Annotated[Tags, "`ctx.tags` as the step found them"] = None
    observed: Annotated[
        Mapping[str, Mapping[str, Any]] | None, OMIT_NONE, "What the runtime read of other actors for it"
    ] = None
    calls: Sequence[RecordedCall] = ()
    end: Annotated[End | None, "What its handler did last; null if it has not ended by itself"]
    error: Text = None
    answer: Annotated[Json, "What it answered to the step that asked"] = None
    sent: Annotated[Sequence[RecordedMessage], "Replies to the console too"] = ()
    started: Annotated[Sequence[RecordedMessage] | None, OMIT_NONE] = None
    state_changes: Annotated[Sequence[Mapping[str, Any]] | None, OMIT_NONE] = None
    tag_changes: Annotated[Mapping[str, str | None] | None, OMIT_NONE] = None


@attrs.frozen(kw_only=True)
class FailedAttempt:
    attempt: int
    at: str
    error: str
    traceback: Annotated[str | None, "The frames of your own code, and then the whole of it"]


@attrs.frozen(kw_only=True)
class StepDetail(RecordedStep):
    """One step, whether it waits or has ended."""

    thread_id: str
    attempts: Annotated[Sequence[FailedAttempt], "Those that failed, oldest first"]
    instructions: Sequence[RecordedInstructions]


@attrs.frozen(kw_only=True)
class RecordedThread:
    id: str
    key: Text = None
    status: ThreadStatus


@attrs.frozen(kw_only=True)
class RecordedTool:
    """A tool of an MCP server, which a replay does not start."""

    description: str
    schema: Mapping[str, Any]


@attrs.frozen(kw_only=True)
class ThreadExport:
    """The recording of a thread, for `xmlpipeline replay`."""

    format: Literal["xmlpipeline-recording"]
    version: int
    organism: str
    thread: RecordedThread
    steps: Sequence[RecordedStep]
    instructions: Sequence[RecordedInstructions] = ()
    tools: Mapping[str, RecordedTool] = attrs.field(factory=dict)
