"""The handler that takes one turn of one member."""

from pathlib import Path

import trio

from xmlpipeline.errors import Malformed, Refusal
from xmlpipeline.models import ask_text
from xmlpipeline.patterns.kernel import AgentError, BudgetExceeded, Context, Effects, Record, Registry, System
from xmlpipeline.patterns.records import from_record, to_data
from xmlpipeline.patterns.teams import processes
from xmlpipeline.patterns.teams.config import TEAMS, ProgramSpec
from xmlpipeline.patterns.teams.feed import read_feed, storable
from xmlpipeline.patterns.teams.processes import Command, CommandFailed
from xmlpipeline.patterns.teams.prompts import MAX_PATCHES, Mail, describe_files, sort_mail, turn_prompt
from xmlpipeline.patterns.teams.records import HISTORY, HistoryStart, TeamSpec, Turn
from xmlpipeline.patterns.teams.replies import decoded, plain
from xmlpipeline.patterns.teams.status import Team, read_team
from xmlpipeline.patterns.teams.turns import Reply
from xmlpipeline.patterns.teams.workspace import resolve_under_roots
from xmlpipeline.patterns.teams.worktrees import TeamFiles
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
    team = await read_team(system.journal, turn.team_id)
    mail = await _read_mail(ctx, team.spec, turn)
    try:
        [member] = [member for member in team.spec.members if member.name == turn.member]
        program = find_program(system.registry, member.program)
        files = ""
        if team.spec.worktrees:  # Once, because another prompt after a crash would be another call or ask.
            files = await ctx.once("files", _describe_files, organism, team, member.name, program)
        text = turn_prompt(team.spec, turn, mail, files)
        reply = await _get_reply(ctx, program, team.spec, member.name, text)
    except BudgetExceeded:
        return Reply(spent=True)
    except (CommandFailed, AgentError, Refusal) as failure:
        return Reply(spent=True) if system.out_of_budget else Reply(error=system.clean(str(failure)))
    return Reply(organism.redact(storable(plain(reply))))


async def _read_mail(ctx: Context, spec: TeamSpec, turn: Turn) -> Mail:
    system, key = System(ctx), f"{spec.id}/{turn.member}"
    stored = await system.journal.record(HISTORY, key)
    start = from_record(stored, HistoryStart) if stored else HistoryStart()
    mail = sort_mail(spec, turn, await read_feed(system.journal, spec.id, after=start.after), start)
    moved = [Record(HISTORY, key, to_data(mail.start), thread_id=spec.id)] if mail.start != start else []
    # Even with no record: progress clears a step of having killed the server, as a long turn is suspected of.
    await system.publish(f"attempt {ctx.attempt}", Effects(moved))
    return mail


async def _describe_files(organism: OrganismSpec, team: Team, name: str, program: ProgramSpec) -> str:
    others = {other: member for other, member in team.state.seats.items() if other != name}
    patches = await TeamFiles(organism, team.spec).patches(list(others))
    # Cut well past what is shown, so that no secret is cut in two there before it is masked.
    patches = {other: organism.redact(patch[: 2 * MAX_PATCHES]) for other, patch in patches.items()}
    errors = {other: member.commit_error for other, member in others.items() if member.commit_error}
    return storable(describe_files(team.spec, patches, errors, edits=bool(program.command)))


async def _get_reply(ctx: Context, program: ProgramSpec, spec: TeamSpec, name: str, text: str) -> str:
    system = System(ctx)
    organism = system.service(OrganismSpec)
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
