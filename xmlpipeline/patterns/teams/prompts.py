"""The prompt that a member is given for a turn."""

from collections.abc import Mapping, Sequence

import attrs

from xmlpipeline.patterns.teams.feed import FeedMessage, FeedMode
from xmlpipeline.patterns.teams.records import HistoryStart, Member, Phase, TeamSpec, Turn
from xmlpipeline.patterns.teams.replies import DONE, says_done

EXCERPT = 200
"""Characters of a message in the `summary` feed mode."""

MAX_HISTORY = 100_000
"""Characters of earlier messages that a turn is reminded of. New ones are never left out."""

MAX_PATCHES = 60_000
"""Characters of the other members' diffs in a prompt, shared equally among them."""

TEMPLATES: Mapping[str, Sequence[tuple[str, str]]] = {
    "review": (
        ("reviewer", "Read the code in question and report each problem with its file and line."),
        ("critic", "Test the reviewer's findings: reject the unfounded ones and add what was missed."),
    ),
    "implement": (
        ("architect", "Decide how the change should be built, divide the work and check the outcome."),
        ("developer", "Write the code and its tests to the architect's plan, and say where that fails."),
    ),
    "research": (
        ("researcher-a", "Find out how the subject works and what has been built, then compare notes."),
        ("researcher-b", "Find out what its users need and where it falls short, then compare notes."),
    ),
    "debug": (
        ("reproducer", "Find the smallest reliable way to trigger the fault, and try each fix on it."),
        ("analyst", "Trace the fault to its cause, and propose or make the fix."),
    ),
}
"""Roles and duties by position. Members beyond the last take the last."""

_PHASES: Mapping[Phase, str] = {
    "plan": "Agree on what is to be done and by whom. Change no files yet.",
    "execute": "Carry out your part of the plan.",
    "verify": "Check the others' work against the task, and report what is wrong with it.",
}

_AUDIENCE: Mapping[FeedMode, str] = {
    "live": "Your reply goes to the whole team, unless you address just one.",
    "summary": f"Members whom you do not address get at most the first {EXCERPT} characters of your reply.",
    "silent": "Members whom you do not address get none of your reply.",
}


@attrs.frozen
class Mail:
    """The messages of one turn, quoted."""

    earlier: str
    new: str
    start: HistoryStart
    """Neither this turn nor a later one needs the feed before this."""


def sort_mail(spec: TeamSpec, turn: Turn, feed: Sequence[FeedMessage], start: HistoryStart) -> Mail:
    """A turn's mail, given the feed from `start` on."""
    earlier: dict[int, str] = {}
    new: dict[int, str] = {}
    for message in feed:
        if message.seq > turn.until:
            break
        if message.is_by(turn.member):
            earlier[message.seq] = quoted(message)
        elif message.reaches(turn.member, spec.feed_mode):
            in_short = spec.feed_mode == "summary" and not message.is_for(turn.member)
            (new if message.seq > turn.heard else earlier)[message.seq] = quoted(message, in_short)
    texts = list(earlier.values())
    history = latest(texts, start.left_out)
    dropped = [seq for seq in list(earlier)[: _first_that_fits(texts)] if seq <= turn.heard]
    if dropped:
        start = HistoryStart(dropped[-1], start.left_out + len(dropped))
    return Mail(history, "\n\n".join(new.values()), start)


def turn_prompt(spec: TeamSpec, turn: Turn, mail: Mail, files: str = "") -> str:
    sections = {
        "Team": _introduction(spec, turn.member),
        "Task": spec.description,
        f"Phase: {turn.phase}": _PHASES[turn.phase] if turn.phase else "",
        "How to reply": _rules(turn, spec.feed_mode),
        "Files": files,
        "Earlier messages": mail.earlier,
        "New messages": mail.new or "There are none. It is your turn.",
    }
    return "\n".join(f"# {title}\n\n{text}\n" for title, text in sections.items() if text)


def describe_files(spec: TeamSpec, patches: Mapping[str, str], errors: Mapping[str, str], edits: bool) -> str:
    """What a member is told of the worktrees. It may have no way to run git, so it gets the others' diffs."""
    parts = ["Your edits are committed to your branch for you when your turn ends."] if edits else []
    changed = {name: patch for name, patch in patches.items() if patch}
    for name, patch in changed.items():
        share = MAX_PATCHES // len(changed)
        parts.append(f"{name} has made these changes in {spec.worktree(name)}, not in your files:")
        parts.append(_quotation(patch[:share].splitlines()))
        if len(patch) > share:
            parts.append(f"(The rest is left out. It is on the branch {spec.branch(name)}.)")
    for name, error in errors.items():
        parts.append(f"The latest edits of {name} may be missing here and from its branch:")
        parts.append(_quotation(error.splitlines()))
    return "\n\n".join(parts)


def quoted(message: FeedMessage, in_short: bool = False) -> str:
    """A message with each line marked as a quotation, so it cannot pass for another or for the prompt."""
    lines = [_excerpt(message.content)] if in_short else message.content.splitlines()
    return f"From {message.sender} to {message.to}:\n{_quotation(lines)}"


def latest(messages: Sequence[str], left_out: int = 0) -> str:
    """As many of the last messages as fit in `MAX_HISTORY`. `left_out` more came before these."""
    start = _first_that_fits(messages)
    note = [f"({left_out + start} older messages are left out.)"] if left_out + start else []
    return "\n\n".join([*note, *messages[start:]])


def latest_of_feed(feed: Sequence[FeedMessage], start: HistoryStart) -> tuple[str, HistoryStart]:
    """`latest` of a feed that was read from `start` on, and where the next such reading can start."""
    texts = [quoted(message) for message in feed]
    history = latest(texts, start.left_out)
    if dropped := _first_that_fits(texts):
        start = HistoryStart(feed[dropped - 1].seq, start.left_out + dropped)
    return history, start


def _first_that_fits(messages: Sequence[str]) -> int:
    start, size = len(messages), 0
    while start and (size := size + len(messages[start - 1])) <= MAX_HISTORY:
        start -= 1
    return start


def _quotation(lines: Sequence[str]) -> str:
    return "\n".join(f"> {line}" for line in lines)


def _excerpt(content: str) -> str:
    text = " ".join(content.split())
    if len(text) <= EXCERPT:
        return text
    return f"{text[:EXCERPT]} [...] {DONE if says_done(text) else ''}".rstrip()


def _introduction(spec: TeamSpec, name: str) -> str:
    def described(member: Member) -> str:
        branch = f", on the branch {spec.branch(member.name)}" if spec.worktrees else ""
        return f"- {member.name} ({member.role}){branch}"

    [me] = [member for member in spec.members if member.name == name]
    files = (
        "Each has a git worktree of its own, and sees only what the others commit to their branches."
        if spec.worktrees
        else "All work in the same folder, at the same time."
    )
    return "\n".join(
        [
            f"You are {me.name}, the {me.role} of the team {spec.name}. {me.duty}".rstrip(),
            f"{spec.lead} speaks first. The members are:",
            *map(described, spec.members),
            files,
        ]
    )


def _rules(turn: Turn, mode: FeedMode) -> str:
    goal = "this phase" if turn.phase else "the task"
    return (
        f"{_AUDIENCE[mode]}\n"
        "To address members, start with @ and the name of each. Start with @user to address the user.\n"
        "Reply with nothing if you have nothing to add.\n"
        "Put each decision on a line that starts DECISION: and each finding on one that starts DISCOVERY:.\n"
        f"End your reply with {DONE} when your part of {goal} is finished, and each later reply too\n"
        "for as long as that is so."
    )
