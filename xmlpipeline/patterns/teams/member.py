"""The handler that takes one turn of one member."""

from pathlib import Path

import trio

from xmlpipeline.errors import Malformed, Refusal
from xmlpipeline.models import ask_text
from xmlpipeline.patterns.kernel import AgentError, BudgetExceeded, Context, Effects, Registry, System
from xmlpipeline.patterns.teams import processes
from xmlpipeline.patterns.teams.config import TEAMS, ProgramSpec
from xmlpipeline.patterns.teams.feed import read_feed, storable
from xmlpipeline.patterns.teams.processes import Command, CommandFailed
from xmlpipeline.patterns.teams.prompts import turn_prompt
from xmlpipeline.patterns.teams.records import TeamSpec, Turn
from xmlpipeline.patterns.teams.replies import decoded, plain
from xmlpipeline.patterns.teams.status import read_team
from xmlpipeline.patterns.teams.turns import Reply
from xmlpipeline.patterns.teams.workspace import resolve_under_roots
from xmlpipeline.payloads import sole_text_field
from xmlpipeline.settings import OrganismSpec

MEMBER = "system.team.member"


def find_program(registry: Registry, name: str) -> ProgramSpec:
    """The program of this name. Raises `Malformed` if there is none, or if it cannot take a turn."""
    programs = TEAMS.of(registry.spec).programs
    if name not in programs:
        known = ", ".join(programs) or "none"
        raise Malformed(f"the program {name!r} is not declared; teams.programs has {known}")
    program = programs[name]
    if program.agent and sole_text_field(registry.find(program.agent).payload) is None:
        raise Malformed(f"the agent {program.agent!r} cannot be a member: it needs a sole text field")
    return program


async def take_turn(turn: Turn, ctx: Context) -> Reply:
    system = System(ctx)
    organism = system.service(OrganismSpec)
    # Any progress clears a step of having killed the server, which a long turn is otherwise suspected of.
    await system.publish(f"attempt {ctx.attempt}", Effects())
    spec = (await read_team(system.journal, turn.team_id)).spec
    text = turn_prompt(spec, turn, await read_feed(system.journal, turn.team_id))
    try:
        reply = await _get_reply(ctx, spec, turn.member, text)
    except BudgetExceeded:
        return Reply(spent=True)
    except (CommandFailed, AgentError, Refusal) as failure:
        return Reply(spent=True) if system.out_of_budget else Reply(error=system.clean(str(failure)))
    return Reply(organism.redact(storable(plain(reply))))


async def _get_reply(ctx: Context, spec: TeamSpec, name: str, text: str) -> str:
    system = System(ctx)
    organism = system.service(OrganismSpec)
    [member] = [member for member in spec.members if member.name == name]
    program = find_program(system.registry, member.program)
    timeout = program.timeout or TEAMS.of(organism).turn_timeout
    if program.command:
        return await _run(organism, program, spec, name, text, timeout)
    with trio.move_on_after(timeout) as timer:
        if program.model:
            reply: str = await ctx.model(program.model, text)
        else:
            await system.wait_for_tools([program.agent or ""])
            field = sole_text_field(system.registry.find(program.agent or "").payload)
            reply = await ask_text(ctx, f"{program.agent}/{name}", {field: text})
    if timer.cancelled_caught:
        raise CommandFailed(f"it ran for longer than {timeout:g}s")
    if len(reply.encode(errors="replace")) > TEAMS.of(organism).max_output:
        raise CommandFailed(f"it wrote more than {TEAMS.of(organism).max_output} bytes")
    return reply


async def _run(
    organism: OrganismSpec, program: ProgramSpec, spec: TeamSpec, name: str, text: str, timeout: float
) -> str:
    identity = {"XMLPIPELINE_TEAM": spec.id, "XMLPIPELINE_MEMBER": name}
    env = {**processes.minimal_environment(organism), **identity, **program.env}
    command = Command(
        words=[await processes.locate(program.command[0], env, organism.directory), *program.command[1:]],
        directory=await _directory(organism, spec, name),
        env=env,
        stdin=text.encode(),
        timeout=timeout,
        max_output=TEAMS.of(organism).max_output,
        lock=spec.lock(name),
    )
    return decoded(await processes.run(command))


async def _directory(organism: OrganismSpec, spec: TeamSpec, name: str) -> Path:
    """A member's working directory. Checked at each turn: a link may be new, or the roots reloaded."""
    site = spec.site
    directory = await resolve_under_roots(organism, site.directory, "the working directory")
    if not spec.worktrees or site.repository is None:
        return directory
    worktree = await trio.Path(spec.folder).resolve() / name
    inside = await (worktree / Path(site.directory).relative_to(site.repository.top)).resolve()
    if not inside.is_relative_to(worktree):
        raise Malformed(f"the working directory leads out of the worktree {worktree}")
    await inside.mkdir(parents=True, exist_ok=True)  # It may hold nothing that is committed.
    return Path(inside)
