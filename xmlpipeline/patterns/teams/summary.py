"""The summary of a team's work, from its members' messages or from a model."""

from collections.abc import Sequence

import attrs
import trio

from xmlpipeline.models import AnswerFormat, Job, ModelError, run_loop
from xmlpipeline.models.chat import NamedSchema
from xmlpipeline.patterns.kernel import Context
from xmlpipeline.patterns.teams import replies
from xmlpipeline.patterns.teams.feed import FeedMessage, storable
from xmlpipeline.patterns.teams.prompts import latest, quoted
from xmlpipeline.patterns.teams.records import TeamSpec
from xmlpipeline.payloads import class_type

MAX_QUOTE = 1000
"""Characters of each member's last message in a summary."""

MAX_POINTS = 200
MODEL_TIMEOUT = 60.0


@attrs.frozen
class Summary:
    summary: str
    decisions: list[str] = attrs.field(factory=list)
    discoveries: list[str] = attrs.field(factory=list)


def from_messages(feed: Sequence[FeedMessage]) -> Summary:
    points: dict[str, dict[str, None]] = {"DECISION": {}, "DISCOVERY": {}}
    last_messages: dict[str, str] = {}
    for message in feed:
        if message.kind != "chat" or message.posted:
            continue
        if text := replies.without_done(message.content):
            last_messages[message.sender] = text if len(text) <= MAX_QUOTE else f"{text[:MAX_QUOTE]} [...]"
        for kind, point in replies.points(text):
            if len(points[kind]) < MAX_POINTS:
                points[kind][point[:MAX_QUOTE]] = None
    summary = "\n\n".join(f"{name}: {text}" for name, text in last_messages.items())
    return Summary(summary or "No member said anything.", [*points["DECISION"]], [*points["DISCOVERY"]])


async def from_model(ctx: Context, model: str, spec: TeamSpec, feed: Sequence[FeedMessage]) -> Summary:
    """Have a model write the summary. Raises `ModelError` or `BudgetExceeded`."""
    history = latest([quoted(message) for message in feed])
    kind = class_type(Summary)
    job = Job(
        model=model,
        system="Sum up this team's work in a few sentences, and list what it decided and what it found.",
        task=f"# Task\n\n{spec.description}\n\n# Messages\n\n{history}",
        # Memos hold this key, and replies whose XML element has this name.
        answer=AnswerFormat(NamedSchema("Minutes", kind.json_schema()), kind.from_json),
        key=f"minutes{len(feed)}",
    )
    with trio.move_on_after(MODEL_TIMEOUT):
        written: Summary = (await run_loop(ctx, job)).answer.value
        return Summary(
            storable(written.summary),
            [*map(storable, written.decisions)],
            [*map(storable, written.discoveries)],
        )
    raise ModelError(f"{model} gave no answer within {MODEL_TIMEOUT:g}s")
