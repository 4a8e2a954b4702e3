"""The text that a member is given for a turn."""

from collections.abc import Mapping, Sequence

from xmlpipeline.patterns.teams.feed import FeedMode, Said
from xmlpipeline.patterns.teams.records import Charter, Member, Phase, Turn
from xmlpipeline.patterns.teams.replies import DONE, says_done

DIGEST = 200
"""Characters of a message in the `summary` feed mode."""

RECALLED = 100_000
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
    "summary": f"Members whom you do not address get at most the first {DIGEST} characters of your reply.",
    "silent": "Members whom you do not address get none of your reply.",
}


def brief(charter: Charter, turn: Turn, feed: Sequence[Said]) -> str:
    earlier: list[str] = []
    new: list[str] = []
    for said in feed:
        if said.seq > turn.until:
            break
        if said.is_by(turn.member):
            earlier.append(quoted(said))
        elif said.reaches(turn.member, charter.feed_mode):
            in_short = charter.feed_mode == "summary" and not said.is_for(turn.member)
            (new if said.seq > turn.heard else earlier).append(quoted(said, in_short))
    sections = {
        "Team": _introduction(charter, turn.member),
        "Task": charter.description,
        f"Phase: {turn.phase}": _PHASES[turn.phase] if turn.phase else "",
        "How to reply": _rules(turn, charter.feed_mode),
        "Earlier messages": latest(earlier),
        "New messages": "\n\n".join(new) or "There are none. It is your turn.",
    }
    return "\n".join(f"# {title}\n\n{text}\n" for title, text in sections.items() if text)


def quoted(said: Said, in_short: bool = False) -> str:
    """Each line is marked as a quotation, so that no message can pass for another or for the brief."""
    lines = [_digest(said.content)] if in_short else said.content.splitlines()
    return "\n".join([f"From {said.sender} to {said.to}:", *(f"> {line}" for line in lines)])


def latest(messages: Sequence[str]) -> str:
    """As many of the last messages as fit in `RECALLED`."""
    start, size = len(messages), 0
    while start and (size := size + len(messages[start - 1])) <= RECALLED:
        start -= 1
    left_out = [f"({start} older messages are left out.)"] if start else []
    return "\n\n".join([*left_out, *messages[start:]])


def _digest(content: str) -> str:
    text = " ".join(content.split())
    if len(text) <= DIGEST:
        return text
    return f"{text[:DIGEST]} [...] {DONE if says_done(text) else ''}".rstrip()


def _introduction(charter: Charter, name: str) -> str:
    def described(member: Member) -> str:
        branch = f", on the branch {charter.branch(member.name)}" if charter.worktrees else ""
        return f"- {member.name} ({member.role}){branch}"

    [me] = [member for member in charter.members if member.name == name]
    files = (
        "Each has a git worktree of its own, and sees only what the others commit to their branches."
        if charter.worktrees
        else "All work in the same folder, at the same time."
    )
    return "\n".join(
        [
            f"You are {me.name}, the {me.role} of the team {charter.name}. {me.duty}".rstrip(),
            f"{charter.lead} speaks first. The members are:",
            *map(described, charter.members),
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
