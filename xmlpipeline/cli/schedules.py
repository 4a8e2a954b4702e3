"""The command that lists and steers schedules."""

import click

from xmlpipeline.cli.format import local_time
from xmlpipeline.cli.options import Remote, remote_command
from xmlpipeline.cli.terminal import echo_err, table
from xmlpipeline.client import Schedule


@remote_command
@click.argument("action", type=click.Choice(["list", "run", "pause", "resume"]), default="list")
@click.argument("name", required=False)
async def schedules(remote: Remote, action: str, name: str | None) -> None:
    """List the schedules; or run, pause or resume one."""
    if action == "list":
        if name is not None:
            raise click.UsageError("list takes no NAME")
        await _list(remote)
    elif name is None:
        raise click.UsageError(f"{action} needs the NAME of a schedule")
    elif action == "run":
        started = await remote.client.run_schedule(name)
        remote.report(started.raw, f"Started {started.thread_id}")
    elif action == "pause":
        remote.report((await remote.client.pause_schedule(name)).raw, f"Paused {name}")
    else:
        resumed = await remote.client.resume_schedule(name)
        remote.report(resumed.raw, f"Resumed {name}; next at {_next(resumed)}")


async def _list(remote: Remote) -> None:
    found = await remote.client.schedules()
    if remote.as_json:
        remote.report({"schedules": [schedule.raw for schedule in found]})
    elif found:
        rows = (
            [s.name, _when(s), s.to, _next(s), s.last_thread_id or "", s.last_status or ""] for s in found
        )
        table(["SCHEDULE", "WHEN", "TO", "NEXT", "LAST THREAD", "STATUS"], rows)
    else:
        echo_err("There are no schedules")


def _when(schedule: Schedule) -> str:
    return f"{schedule.cron} {schedule.timezone}" if schedule.cron else f"every {schedule.every:.10g}s"


def _next(schedule: Schedule) -> str:
    return "paused" if schedule.next_at is None else local_time(schedule.next_at)
