"""The prompt that a member is given for a turn."""

from collections.abc import Mapping, Sequence

from xmlpipeline.patterns.teams.feed import FeedMessage, FeedMode
from xmlpipeline.patterns.teams.records import Member, Phase, TeamSpec, Turn
from xmlpipeline.patterns.teams.replies import DONE, says_done

EXCERPT = 200
"""Characters of a message in the `summary` feed mode."""

MAX_HISTORY = 100_000
"""Characters of earlier messages that a turn is reminded of. New ones are never left out."""

TEMPLATES: Mapping[str, Sequence[tuple[str, str]]] = {
    "review": (
        ("reviewer", "Read the code in question and report each problem with its file and line."),
        ("critic", "Test the reviewer's findings: reject the unfounded ones and add what was missed."),
    ),
    "implement": (
        ("architect", "Decide how the change should be built, divide the work and check the outcome."),
        ("developer", "Write the code and its tests to the architect's plan, and say where that fails."),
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


def turn_prompt(spec: TeamSpec, turn: Turn, feed: Sequence[FeedMessage]) -> str:
    earlier: list[str] = []
    new: list[str] = []
    for message in feed:
        if message.seq > turn.until:
            break
        if message.is_by(turn.member):
            earlier.append(quoted(message))
        elif message.reaches(turn.member, spec.feed_mode):
            in_short = spec.feed_mode == "summary" and not message.is_for(turn.member)
            (new if message.seq > turn.heard else earlier).append(quoted(message, in_short))
    sections = {
        "Team": _introduction(spec, turn.member),
        "Task": spec.description,
        f"Phase: {turn.phase}": _PHASES[turn.phase] if turn.phase else "",
        "How to reply": _rules(turn, spec.feed_mode),
        "Earlier messages": latest(earlier),
        "New messages": "\n\n".join(new) or "There are none. It is your turn.",
    }
    return "\n".join(f"# {title}\n\n{text}\n" for title, text in sections.items() if text)


def quoted(message: FeedMessage, in_short: bool = False) -> str:
    """A message with each line marked as a quotation, so it cannot pass for another or for the prompt."""
    lines = [_excerpt(message.content)] if in_short else message.content.splitlines()
    return "\n".join([f"From {message.sender} to {message.to}:", *(f"> {line}" for line in lines)])


def latest(messages: Sequence[str]) -> str:
    """As many of the last messages as fit in `MAX_HISTORY`."""
    start, size = len(messages), 0
    while start and (size := size + len(messages[start - 1])) <= MAX_HISTORY:
        start -= 1
    left_out = [f"({start} older messages are left out.)"] if start else []
    return "\n\n".join([*left_out, *messages[start:]])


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
