"""The commands that work on files."""

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any
from urllib.parse import quote

import click
import trio

from xmlpipeline import config
from xmlpipeline.cli.imports import without_collections
from xmlpipeline.cli.terminal import CommandError, ExitCode, echo, shell_command
from xmlpipeline.errors import Refusal
from xmlpipeline.payloads import ENVELOPE_XSD

FILE_NAME = "organism.yaml"
CONFIG_SCHEMA = "organism.schema.json"

_SAMPLE = Path(__file__).with_name("sample")
_SAMPLE_FILES = (FILE_NAME, "handlers/__init__.py", "handlers/hello.py")

_file = click.argument("file", type=click.Path(path_type=Path), default=FILE_NAME)


@click.command()
@_file
@click.option("--host", help="The address to listen on.  [default: the file's, or 127.0.0.1]")
@click.option(
    "--port", type=click.IntRange(0, 65535), help="0 is any free port.  [default: the file's, or 8765]"
)
@click.option("--store", help="A SQLite file, a postgresql:// URL, or memory.  [default: the file's]")
@click.option("--node", metavar="NAME", help="Its name among the nodes of a store.  [default: the machine's]")
@click.option("--watch", is_flag=True, help="Reload when the file, a handler or a schema is saved.")
@click.option(
    "--log-level",
    type=click.Choice(["debug", "info", "warning", "error", "critical"], case_sensitive=False),
    help="The least that is logged.  [default: info for the server, warning for other code]",
)
@click.option(
    "--log-format", type=click.Choice(["text", "json"]), help="Of the log on standard error.  [default: text]"
)
def run(file: Path, **flags: Any) -> None:
    """Run an organism and serve its API."""
    with without_collections():
        from xmlpipeline.cli.serving import Process
        from xmlpipeline.cli.shutdown import survive_hangups
        from xmlpipeline.pump.log_records import label_records

    survive_hangups()
    label_records()  # Before a module can log with a format that names the agent.
    Process(_load(file), **flags).run()


@click.command()
@_file
@click.option("--offline", is_flag=True, help="Go without the secrets and variables that are not set.")
def check(file: Path, offline: bool) -> None:
    """Report every mistake in an organism's file."""
    spec = _load(file, offline=offline)
    count = len(spec.agents)
    echo(f"{file} is good: {spec.name} has {count} {'agent' if count == 1 else 'agents'}")
    if spec.env.assumed:
        echo(f"Not set, and so not checked: {', '.join(sorted(spec.env.assumed))}")
    for agent in spec.agents:
        for role, kind in agent.types.items():
            for warning in kind.warnings:
                echo(f"{agent.name}: warning: in its {role}, {warning}; check that in your own code")
            if kind.prompt_schema() != kind.json_schema():
                echo(
                    f"{agent.name}: the schema of its {role}, {kind.name}, is too large for a prompt; "
                    "a model is shown only its required parts"
                )


@click.command()
@click.argument("directory", metavar="DIR", type=click.Path(file_okay=False, path_type=Path))
def init(directory: Path) -> None:
    """Write the sample organism into DIR."""
    files = {name: (_SAMPLE / name).read_text(encoding="utf-8") for name in _SAMPLE_FILES}
    files[FILE_NAME] = f"# yaml-language-server: $schema=schemas/{CONFIG_SCHEMA}\n{files[FILE_NAME]}"
    files[f"schemas/{CONFIG_SCHEMA}"] = _config_schema()
    if taken := [name for name in files if os.path.lexists(directory / name)]:
        raise CommandError(f"{directory} already has {', '.join(taken)}; nothing was written")
    if os.path.lexists(directory / ".gitignore"):
        echo("There is a .gitignore already; see that it lists .xmlpipeline/ and .env")
    else:
        files[".gitignore"] = "__pycache__/\n.xmlpipeline/\n.env\n"
    _write(directory, files)
    echo(f"Wrote hello-world to {directory}. Start it with:")
    echo(f"  {shell_command('run', str(directory / FILE_NAME))}")


@click.command()
@_file
@click.option(
    "--out",
    metavar="DIR",
    type=click.Path(file_okay=False, path_type=Path),
    help="Where to write them.  [default: schemas/ beside the file]",
)
def schemas(file: Path, out: Path | None) -> None:
    """Write the XSDs, and a JSON Schema for editors."""
    spec = _load(file, offline=True)
    out = out or spec.directory / "schemas"
    files = {"envelope.xsd": ENVELOPE_XSD, CONFIG_SCHEMA: _config_schema()}
    for agent in spec.agents:
        folder = quote(agent.name, safe="")
        for role, kind in agent.types.items():
            files |= {f"agents/{folder}/{name}": text for name, text in kind.xsd_files(f"{role}.xsd").items()}
    sources = {source.resolve() for source in spec.sources}
    if taken := [name for name in files if (out / name).resolve() in sources]:
        raise CommandError(f"the organism is loaded from {out / taken[0]}; choose another folder with --out")
    _write(out, files)
    for name in files:
        echo(str(out / name))


@click.command()
@click.argument("source")
@click.argument("target", type=click.Path(path_type=Path))
def backup(source: str, target: Path) -> None:
    """Copy the SQLite journal SOURCE, even while it is in use, to the new file TARGET."""
    from xmlpipeline.journal.backup import back_up

    if source.startswith(("postgresql://", "postgres://")):
        raise CommandError("this copies a SQLite journal; back up PostgreSQL with pg_dump")
    try:
        threads = back_up(Path(source), target)
    except Refusal as refusal:
        raise CommandError(refusal.message) from None
    echo(f"Backed up {threads:,} {'thread' if threads == 1 else 'threads'} to {target}")


@click.command("copy-journal")
@click.argument("source", metavar="FILE", type=click.Path(path_type=Path))
@click.argument("target", metavar="URL")
def copy_journal(source: Path, target: str) -> None:
    """Copy a SQLite journal into an empty PostgreSQL one."""
    from xmlpipeline.journal import copying

    if not target.startswith(("postgresql://", "postgres://")):
        raise CommandError("the target must be a postgresql:// URL")
    try:
        copied = trio.run(copying.copy_journal, source.absolute(), config.resolve_store(target, Path.cwd()))
    except Refusal as refusal:
        raise CommandError(refusal.message) from None
    totals = copied.totals
    echo(f"Copied threads: {totals.threads} ({totals.active_threads} active); messages: {totals.messages}")
    for name in copied.pinned_to:
        echo(f"Some threads, such as those of teams, run only on a node started with --node {name}")


@click.command()
@click.argument("recording", type=click.Path(path_type=Path))
@_file
@click.option("--run", metavar="AGENT", multiple=True, help="Also run this function, which has no Context.")
@click.option("--skip", metavar="AGENT", multiple=True, help="Do not run this agent.")
def replay(recording: Path, file: Path, run: tuple[str, ...], skip: tuple[str, ...]) -> None:
    """Run today's handlers on what `export` has printed, and show the first difference."""
    from xmlpipeline.recording.reading import read_export
    from xmlpipeline.recording.replay import replay_export

    if recording.suffix in (".yaml", ".yml") and file.suffix == ".json":
        raise CommandError(f"the recording comes first: xmlpipeline replay {file} {recording}")
    try:
        export = read_export(recording)
        replayed = trio.run(replay_export, export, _load(file, offline=True), run, skip, {})
    except Refusal as refusal:
        raise CommandError(refusal.message) from None
    except AssertionError as difference:
        raise CommandError(str(difference), ExitCode.THREAD_FAILED) from None
    echo(f"No difference in {replayed.steps} {'step' if replayed.steps == 1 else 'steps'}")
    for agent, why in replayed.skipped.items():
        echo(f"Not run: {agent}, since {why}")


def _load(file: Path, *, offline: bool = False) -> config.OrganismSpec:
    if file.is_dir():
        file /= FILE_NAME
    config.apply_env(file)  # First, since a handler's module may read the environment as it is imported.
    try:
        return config.load_config(file, offline=offline)
    except config.ConfigError as error:
        advice = "" if os.path.lexists(file) else "\nTo start a new organism: xmlpipeline init DIR"
        raise CommandError(f"{error}{advice}") from None


def _config_schema() -> str:
    return json.dumps(config.config_json_schema(), indent=2) + "\n"


def _write(directory: Path, files: Mapping[str, str]) -> None:
    try:
        for name in files:
            (directory / name).parent.mkdir(parents=True, exist_ok=True)
        for name, text in files.items():
            (directory / name).write_bytes(text.encode())
    except OSError as error:
        raise CommandError(f"cannot write {error.filename or directory}: {error.strerror}") from None


COMMANDS = [run, check, replay, init, schemas, backup, copy_journal]
