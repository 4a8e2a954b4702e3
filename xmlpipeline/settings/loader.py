"""From a file, or a mapping, to an `OrganismSpec` of a given class."""

import hashlib
import json
import os
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import attrs

from xmlpipeline.settings.environment import Environment, export, process_variables
from xmlpipeline.settings.files import read_text
from xmlpipeline.settings.mistakes import Mistake, Place, Reported
from xmlpipeline.settings.nodes import Node, Table, from_data, is_null
from xmlpipeline.settings.organism import OrganismSpec
from xmlpipeline.settings.parsing import parse_yaml
from xmlpipeline.settings.reader import Record
from xmlpipeline.settings.reading import Reading
from xmlpipeline.settings.shown import shown

SPARE_PREFIX = "x-"
"""Top-level keys that start with this are not read. They are a home for YAML anchors."""

MAX_SECRETS = 1000


def load_file(cls: type[OrganismSpec], path: Path, offline: bool) -> OrganismSpec:
    reading = _begin(str(path), path.absolute().parent, offline)
    return _load(cls, reading, lambda: parse_yaml(read_text(path), str(path), reading.report), path)


def load_mapping(
    cls: type[OrganismSpec], data: Mapping[str, Any], directory: Path, offline: bool
) -> OrganismSpec:
    return _load(cls, _begin("the configuration", directory, offline), lambda: from_data(data), None)


def json_schema(cls: type[OrganismSpec]) -> dict[str, Any]:
    return {
        "$schema": "https://json-schema.org/draft/2020-12/schema",
        "title": "organism.yaml",
        **Record(cls).schema(),
        "patternProperties": {f"^{SPARE_PREFIX}": {}},
    }


def apply_env(source: OrganismSpec | Path) -> None:
    """Put the `.env` file's variables in `os.environ`, for handlers. The process's own are left alone.

    Given the path of an organism.yaml before it is loaded, this also serves modules that read their
    settings on import. What is wrong with the `.env` file is left for the load to report.
    """
    loaded = source if isinstance(source, OrganismSpec) else _begin(str(source), source.parent, offline=False)
    export(loaded.env)


def _begin(source: str, directory: Path, offline: bool) -> Reading:
    reading = Reading(
        source, Path(os.path.realpath(directory)), Environment(process_variables()), offline=offline
    )
    dotenv = directory / ".env"
    # A folder of that name is usually a virtual environment.
    if os.path.isfile(dotenv):
        reading.files.append(reading.directory / ".env")
        try:
            reading.env.read_dotenv(dotenv, reading.report)
        except Mistake as mistake:
            reading.report(mistake.place or Place(str(dotenv), 1, 1), mistake.problem)
    return reading


def _load(
    cls: type[OrganismSpec], reading: Reading, parse: Callable[[], Node], path: Path | None
) -> OrganismSpec:
    with reading.code:
        spec = None
        try:
            root = _settings(parse())
            spec = _read(cls, root, reading, path)
        except Mistake as mistake:
            reading.report(mistake.place or Place(reading.source), mistake.problem)
        if spec is None or reading.has_mistakes:
            raise reading.error()
        return spec


def _settings(root: Node) -> Node:
    if is_null(root):
        raise Mistake("there is nothing here; `xmlpipeline init` writes a file to start from", root.place)
    if not isinstance(root, Table):
        return root
    entries = {key: entry for key, entry in root.entries.items() if not key.startswith(SPARE_PREFIX)}
    return Table(root.place, entries)


def _read(cls: type[OrganismSpec], root: Node, reading: Reading, path: Path | None) -> OrganismSpec | None:
    written = None
    with suppress(Reported):
        written = Record(cls).read(root, reading, "")
    for check_names in reading.after_reading:
        check_names()
    if len(reading.redactor().secrets) > MAX_SECRETS:
        reading.report(root.place, f"there are more than {MAX_SECRETS:,} secrets, too many to mask quickly")
    if written is None or reading.has_mistakes:
        return None
    spec = _complete(written, shown(root, reading), reading, path)
    for check_whole in reading.after_building:
        check_whole(spec)
    return spec


def _complete(spec: OrganismSpec, view: dict[str, Any], reading: Reading, path: Path | None) -> OrganismSpec:
    name = spec.name or (path.stem if path else "organism")
    path = reading.directory / path.name if path else None
    agents = zip(spec.agents, view.get("agents") or (), strict=True)
    sources = [*([path] if path else []), *reading.files, *reading.code.local.sources]
    return attrs.evolve(
        spec,
        organism=attrs.evolve(spec.organism, name=name),
        store=spec.store or str(reading.directory / ".xmlpipeline" / f"{name}.db"),
        agents=tuple(attrs.evolve(agent, shown=section) for agent, section in agents),
        path=path,
        directory=reading.directory,
        shown=view,
        redact=reading.redactor(),
        env=reading.env,
        modules=reading.code.local.modules,
        digest=_digest(spec, view, reading),
        sources=tuple(dict.fromkeys(sources)),
    )


def _digest(spec: OrganismSpec, view: dict[str, Any], reading: Reading) -> str:
    """Made from the masked view, so that a published digest is no way to test a guess at a password."""
    parts = [json.dumps(view).encode(), *reading.code.local.sources.values()]
    parts += [agent.payload.xsd.encode() for agent in spec.agents]
    digest = hashlib.sha256()
    for part in parts:
        digest.update(hashlib.sha256(part.replace(b"\r\n", b"\n")).digest())
    return digest.hexdigest()
