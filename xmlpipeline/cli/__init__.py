"""The command line. `local` has the commands that work on files, and `remote` those that call a server."""

import io
import sys

import click

from xmlpipeline.cli import erase, inject, remote, schedules, steps
from xmlpipeline.cli.imports import without_collections
from xmlpipeline.version import __version__

__all__ = ["main"]

_REMOTE = [inject.inject, *remote.COMMANDS, schedules.schedules, *steps.COMMANDS, erase.erase]


class _LazyGroup(click.Group):
    """Loads the local commands, and the runtime with them, only when a remote one will not do."""

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in self.commands:
            self._add_local()
        return super().get_command(ctx, cmd_name)

    def list_commands(self, ctx: click.Context) -> list[str]:
        self._add_local()
        return super().list_commands(ctx)

    def _add_local(self) -> None:
        with without_collections():
            from xmlpipeline.cli import local

        for command in local.COMMANDS:
            self.add_command(command)


@click.group(cls=_LazyGroup, commands=_REMOTE, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="xmlpipeline")
def main() -> None:
    """Run an organism of agents, and talk to one that is running."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            # A payload may be in a script that the terminal's encoding lacks.
            stream.reconfigure(errors="backslashreplace", line_buffering=True)
