"""The commands that work on files."""

import json
import os
from collections.abc import Mapping
from pathlib import Path
from urllib.parse import quote

import click

from xmlpipeline.cli.terminal import Failure, say, suggested
from xmlpipeline.config import ConfigError, OrganismSpec, apply_env, config_json_schema, load_config
from xmlpipeline.payloads import ENVELOPE_XSD

FILE_NAME = "organism.yaml"
EDITORS_SCHEMA = "organism.schema.json"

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
def run(
    file: Path, host: str | None, port: int | None, store: str | None, node: str | None, watch: bool
) -> None:
    """Run an organism and serve its API."""
    from xmlpipeline.cli.serving import Options, Process

    Process(_load(file), Options(host, port, store, node, watch)).run()


@click.command()
@_file
def check(file: Path) -> None:
    """Report every mistake in an organism's file."""
    spec = _load(file)
    count = len(spec.agents)
    say(f"{file} is good: {spec.name} has {count} {'agent' if count == 1 else 'agents'}")


@click.command()
@click.argument("directory", metavar="DIR", type=click.Path(file_okay=False, path_type=Path))
def init(directory: Path) -> None:
    """Write the sample organism into DIR."""
    files = {name: (_SAMPLE / name).read_text(encoding="utf-8") for name in _SAMPLE_FILES}
    files[FILE_NAME] = f"# yaml-language-server: $schema=schemas/{EDITORS_SCHEMA}\n{files[FILE_NAME]}"
    files[f"schemas/{EDITORS_SCHEMA}"] = _editors_schema()
    if taken := [name for name in files if os.path.lexists(directory / name)]:
        raise Failure(f"{directory} already has {', '.join(taken)}; nothing was written")
    if os.path.lexists(directory / ".gitignore"):
        say("There is a .gitignore already; see that it lists .xmlpipeline/ and .env")
    else:
        files[".gitignore"] = "__pycache__/\n.xmlpipeline/\n.env\n"
    _write(directory, files)
    say(f"Wrote hello-world to {directory}. Start it with:")
    say(f"  {suggested('run', str(directory / FILE_NAME))}")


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
    files = {"envelope.xsd": ENVELOPE_XSD, EDITORS_SCHEMA: _editors_schema()}
    for agent in spec.agents:
        folder = quote(agent.name, safe="")
        files[f"agents/{folder}/payload.xsd"] = agent.payload.xsd
        if agent.reply is not None:
            files[f"agents/{folder}/reply.xsd"] = agent.reply.xsd
    sources = {source.resolve() for source in spec.sources}
    if taken := [name for name in files if (out / name).resolve() in sources]:
        raise Failure(f"the organism is loaded from {out / taken[0]}; choose another folder with --out")
    _write(out, files)
    for name in files:
        say(str(out / name))


def _load(file: Path, *, offline: bool = False) -> OrganismSpec:
    if file.is_dir():
        file /= FILE_NAME
    apply_env(file)  # First, since a handler's module may read the environment as it is imported.
    try:
        return load_config(file, offline=offline)
    except ConfigError as error:
        advice = "" if os.path.lexists(file) else "\nTo start a new organism: xmlpipeline init DIR"
        raise Failure(f"{error}{advice}") from None


def _editors_schema() -> str:
    return json.dumps(config_json_schema(), indent=2) + "\n"


def _write(directory: Path, files: Mapping[str, str]) -> None:
    try:
        for name in files:
            (directory / name).parent.mkdir(parents=True, exist_ok=True)
        for name, text in files.items():
            (directory / name).write_bytes(text.encode())
    except OSError as error:
        raise Failure(f"cannot write {error.filename or directory}: {error.strerror}") from None


COMMANDS = [run, check, init, schemas]
