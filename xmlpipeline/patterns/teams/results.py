"""What a team's talk comes to."""

from collections.abc import Sequence

import attrs
import trio

from xmlpipeline.models import AnswerFormat, Job, ModelError, run_loop
from xmlpipeline.patterns.kernel import Context
from xmlpipeline.patterns.teams import replies
from xmlpipeline.patterns.teams.brief import latest, quoted
from xmlpipeline.patterns.teams.feed import Said, storable
from xmlpipeline.patterns.teams.records import Charter
from xmlpipeline.payloads import class_type

LAST_WORDS = 1000
"""Characters of each member's last message in a summary."""

MOST_POINTS = 200
MODEL_PATIENCE = 60.0


@attrs.frozen
class Minutes:
    summary: str
    decisions: list[str] = attrs.field(factory=list)
    discoveries: list[str] = attrs.field(factory=list)


def from_own_words(feed: Sequence[Said]) -> Minutes:
    points: dict[str, dict[str, None]] = {"DECISION": {}, "DISCOVERY": {}}
    last_words: dict[str, str] = {}
    for said in feed:
        if said.kind != "chat" or said.posted:
            continue
        if text := replies.without_done(said.content):
            last_words[said.sender] = text if len(text) <= LAST_WORDS else f"{text[:LAST_WORDS]} [...]"
        for kind, point in replies.points(text):
            if len(points[kind]) < MOST_POINTS:
                points[kind][point[:LAST_WORDS]] = None
    summary = "\n\n".join(f"{name}: {text}" for name, text in last_words.items())
    return Minutes(summary or "No member said anything.", [*points["DECISION"]], [*points["DISCOVERY"]])


async def from_model(ctx: Context, model: str, charter: Charter, feed: Sequence[Said]) -> Minutes:
    """Raises `ModelError` or `BudgetExceeded`."""
    talk = latest([quoted(said) for said in feed])
    job = Job(
        model=model,
        system="Sum up this team's work in a few sentences, and list what it decided and what it found.",
        task=f"# Task\n\n{charter.description}\n\n# Messages\n\n{talk}",
        answer=AnswerFormat.of_type(class_type(Minutes)),
        key=f"minutes{len(feed)}",
    )
    with trio.move_on_after(MODEL_PATIENCE):
        written: Minutes = (await run_loop(ctx, job)).answer.value
        return Minutes(
            storable(written.summary),
            [*map(storable, written.decisions)],
            [*map(storable, written.discoveries)],
        )
    raise ModelError(f"{model} gave no answer within {MODEL_PATIENCE:g}s")
