"""Teams: programs, models and agents that take turns at one task.

`service` takes requests. A team is a thread, in which `coordinator` gives out turns by the rules in `turns`.
`member` takes a turn, with the text from `prompts`: a command goes through `processes` to `subreaper`, and
`replies` parses what comes back. `records` and `feed` are what the journal holds, from which `status` and
`summary` are worked out. `workspace`, `worktrees` and `git` deal with files, and `feed_file` copies
the feed to one. `erasure` says when a team may be erased.
"""

import math

from xmlpipeline.patterns.base import Pattern
from xmlpipeline.patterns.teams import coordinator, member, workspace
from xmlpipeline.patterns.teams.api.routes import api
from xmlpipeline.patterns.teams.config import TEAMS
from xmlpipeline.patterns.teams.erasure import erasing
from xmlpipeline.patterns.teams.records import Turn
from xmlpipeline.patterns.teams.turns import Reply
from xmlpipeline.payloads import class_type
from xmlpipeline.settings import AgentSpec, OrganismSpec


def agents(spec: OrganismSpec) -> list[AgentSpec]:
    # Each turn and each git command has a time limit of its own, so the steps need none.
    return [
        AgentSpec(
            name=coordinator.COORDINATOR,
            description="Gives a team's members their turns, and sums up their work",
            payload=class_type(coordinator.Convene),
            handler=coordinator.coordinate,
            timeout=math.inf,
        ),
        AgentSpec(
            name=member.MEMBER,
            description="Takes one turn of a team's member",
            payload=class_type(Turn),
            reply=class_type(Reply),
            handler=member.take_turn,
            concurrency=TEAMS.of(spec).concurrency,
            timeout=math.inf,
        ),
        AgentSpec(
            name=workspace.SURVEYOR,
            description="Checks a team's working directory on the node that has it",
            payload=class_type(workspace.Survey),
            reply=class_type(workspace.Findings),
            handler=workspace.answer_survey,
        ),
    ]


PATTERN = Pattern(section=TEAMS, agents=agents, erasing=erasing, api=api)
