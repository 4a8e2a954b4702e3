"""`copy-journal`: from one process on SQLite to many nodes on PostgreSQL."""

from pathlib import Path

import click

from xmlpipeline.cli.terminal import Failure, say
from xmlpipeline.config import resolve_store
from xmlpipeline.errors import Refusal


@click.command("copy-journal")
@click.argument("source", metavar="FILE", type=click.Path(path_type=Path))
@click.argument("target", metavar="URL")
def copy_journal(source: Path, target: str) -> None:
    """Copy a SQLite journal into an empty PostgreSQL one."""
    import trio

    from xmlpipeline.journal import copying

    if not target.startswith(("postgresql://", "postgres://")):
        raise Failure("the target must be a postgresql:// URL")
    try:
        copied = trio.run(copying.copy_journal, source.absolute(), resolve_store(target, Path.cwd()))
    except Refusal as refusal:
        raise Failure(refusal.message) from None
    totals = copied.totals
    say(f"Copied threads: {totals.threads} ({totals.active_threads} active); messages: {totals.messages}")
    for name in copied.pinned_to:
        say(f"Some threads, such as those of teams, run only on a node started with --node {name}")
