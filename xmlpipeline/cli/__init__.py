"""The command line. `local` has the commands that work on files, and `remote` those that call a server."""

import io
import sys

import click

from xmlpipeline.cli import local, remote
from xmlpipeline.cli.copying import copy_journal
from xmlpipeline.version import __version__

__all__ = ["main"]


@click.group(
    commands=[*local.COMMANDS, copy_journal, *remote.COMMANDS],
    context_settings={"help_option_names": ["-h", "--help"]},
)
@click.version_option(__version__, prog_name="xmlpipeline")
def main() -> None:
    """Run an organism of agents, and talk to one that is running."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            # A payload may be in a script that the terminal's encoding lacks.
            stream.reconfigure(errors="backslashreplace", line_buffering=True)
