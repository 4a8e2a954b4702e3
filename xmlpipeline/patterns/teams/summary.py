"""The summary of a team's work, from its members' messages or from a model."""

import attrs
import trio

from xmlpipeline.models import AnswerFormat, Job, ModelError, run_loop
from xmlpipeline.models.chat import NamedSchema
from xmlpipeline.patterns.kernel import Context, Effects, Record, System
from xmlpipeline.patterns.records import from_record, to_data
from xmlpipeline.patterns.teams import replies
from xmlpipeline.patterns.teams.feed import FeedMessage, read_feed, storable
from xmlpipeline.patterns.teams.prompts import latest_of_feed
from xmlpipeline.patterns.teams.records import EXTRACT, HISTORY, HistoryStart, TeamSpec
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


@attrs.define
class Extract:
    """What a summary needs of the feed up to `seq`. It is stored, since a team can complete many times."""

    seq: int = 0
    last_messages: dict[str, str] = attrs.field(factory=dict)
    decisions: list[str] = attrs.field(factory=list)
    discoveries: list[str] = attrs.field(factory=list)

    def add(self, message: FeedMessage) -> None:
        self.seq = message.seq
        if message.kind != "chat" or message.posted:
            return
        if text := replies.without_done(message.content):
            quote = text if len(text) <= MAX_QUOTE else f"{text[:MAX_QUOTE]} [...]"
            self.last_messages[message.sender] = quote
        for kind, point in replies.points(text):
            points = self.decisions if kind == "DECISION" else self.discoveries
            if len(points) < MAX_POINTS and point[:MAX_QUOTE] not in points:
                points.append(point[:MAX_QUOTE])

    def summary(self) -> Summary:
        quotes = "\n\n".join(f"{name}: {text}" for name, text in self.last_messages.items())
        return Summary(quotes or "No member said anything.", self.decisions, self.discoveries)


async def from_messages(system: System, team_id: str) -> Summary:
    """The summary in the members' own words."""
    stored = await system.journal.record(EXTRACT, team_id)
    extract = from_record(stored, Extract) if stored else Extract()
    for message in await read_feed(system.journal, team_id, after=extract.seq):
        extract.add(message)
    record = Record(EXTRACT, team_id, to_data(extract), thread_id=team_id)
    await system.publish(f"extract {extract.seq}", Effects([record]))
    return extract.summary()


async def from_model(ctx: Context, model: str, spec: TeamSpec) -> Summary | None:
    """Have a model write the summary, if anything was said. Raises `ModelError` or `BudgetExceeded`."""
    system, key = System(ctx), f"{spec.id}/summary"  # No member has that name.
    stored = await system.journal.record(HISTORY, key)
    start = from_record(stored, HistoryStart) if stored else HistoryStart()
    feed = await read_feed(system.journal, spec.id, after=start.after)
    if not start.left_out and not any(message.kind == "chat" for message in feed):
        return None
    history, moved = latest_of_feed(feed, start)
    if moved != start:
        system.on_commit(Effects([Record(HISTORY, key, to_data(moved), thread_id=spec.id)]))
    kind = class_type(Summary)
    job = Job(
        model=model,
        system="Sum up this team's work in a few sentences, and list what it decided and what it found.",
        task=f"# Task\n\n{spec.description}\n\n# Messages\n\n{history}",
        # Memos hold this key, and replies whose XML element has this name.
        answer=AnswerFormat(NamedSchema("Minutes", kind.json_schema()), kind.from_json),
        key=f"minutes{start.left_out + len(feed)}",
    )
    with trio.move_on_after(MODEL_TIMEOUT):
        written: Summary = (await run_loop(ctx, job)).answer.value
        return Summary(
            storable(written.summary),
            [*map(storable, written.decisions)],
            [*map(storable, written.discoveries)],
        )
    raise ModelError(f"{model} gave no answer within {MODEL_TIMEOUT:g}s")
