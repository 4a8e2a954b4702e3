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
from xmlpipeline.settings.load_context import LoadContext
from xmlpipeline.settings.masked_view import masked_view
from xmlpipeline.settings.mistakes import Mistake, Place, Reported
from xmlpipeline.settings.nodes import MappingNode, Node, from_data, is_null
from xmlpipeline.settings.organism import OrganismSpec
from xmlpipeline.settings.parsing import parse_yaml
from xmlpipeline.settings.reader import StructType

EXTENSION_PREFIX = "x-"
"""Top-level keys that start with this are not read. They are a home for YAML anchors."""

MAX_SECRETS = 1000


def load_file(cls: type[OrganismSpec], path: Path, offline: bool) -> OrganismSpec:
    context = _begin(str(path), path.absolute().parent, offline)
    context.path = context.directory / path.name

    def parse() -> Node:
        context.text = read_text(path)
        return parse_yaml(context.text, str(path), context.report)

    return _load(cls, context, parse)


def load_mapping(
    cls: type[OrganismSpec], data: Mapping[str, Any], directory: Path, offline: bool
) -> OrganismSpec:
    return _load(cls, _begin("the configuration", directory, offline), lambda: from_data(data))


def json_schema(cls: type[OrganismSpec]) -> dict[str, Any]:
    return {
        "$schema": "https://json-schema.org/draft/2020-12/schema",
        "title": "organism.yaml",
        **StructType(cls).schema(),
        "patternProperties": {f"^{EXTENSION_PREFIX}": {}},
    }


def apply_env(source: OrganismSpec | Path) -> None:
    """Put the `.env` file's variables in `os.environ`, for handlers. The process's own are left alone.

    Given the path of an organism.yaml before it is loaded, this also serves modules that read their
    settings on import. What is wrong with the `.env` file is left for the load to report.
    """
    loaded = source if isinstance(source, OrganismSpec) else _begin(str(source), source.parent, offline=False)
    export(loaded.env)


def _begin(source: str, directory: Path, offline: bool) -> LoadContext:
    context = LoadContext(
        source, Path(os.path.realpath(directory)), Environment(process_variables()), offline=offline
    )
    dotenv = directory / ".env"
    # A folder of that name is usually a virtual environment.
    if os.path.isfile(dotenv):
        context.files.append(context.directory / ".env")
        try:
            context.env.read_dotenv(dotenv, context.report)
        except Mistake as mistake:
            context.report(mistake.place or Place(str(dotenv), 1, 1), mistake.problem)
    return context


def _load(cls: type[OrganismSpec], context: LoadContext, parse: Callable[[], Node]) -> OrganismSpec:
    with context.resolver:
        spec = None
        try:
            spec = _read(cls, _settings(parse()), context)
        except Mistake as mistake:
            context.report(mistake.place or Place(context.source), mistake.problem)
        if spec is None or context.has_mistakes:
            raise context.error()
        return spec


def _settings(root: Node) -> Node:
    if is_null(root):
        raise Mistake("there is nothing here; `xmlpipeline init` writes a file to start from", root.place)
    if not isinstance(root, MappingNode):
        return root
    entries = {key: entry for key, entry in root.entries.items() if not key.startswith(EXTENSION_PREFIX)}
    return MappingNode(root.place, entries)


def _read(cls: type[OrganismSpec], root: Node, context: LoadContext) -> OrganismSpec | None:
    written = None
    with suppress(Reported):
        written = StructType(cls).read(root, context, "")
    for check_names in context.after_reading:
        check_names()
    if len(context.redactor().secrets) > MAX_SECRETS:
        context.report(root.place, f"there are more than {MAX_SECRETS:,} secrets, too many to mask quickly")
    if written is None or context.has_mistakes:
        return None
    spec = _complete(written, masked_view(root, context), context)
    for check_whole in context.after_building:
        check_whole(spec)
    return spec


def _complete(spec: OrganismSpec, view: dict[str, Any], context: LoadContext) -> OrganismSpec:
    path = context.path
    name = spec.name or (path.stem if path else "organism")
    agents = zip(spec.agents, view.get("agents") or (), strict=True)
    digest, code = _digest(spec, view, context), context.resolver.local
    sources = [*([path] if path else []), *context.files, *(code.files if code else ())]
    return attrs.evolve(
        spec,
        organism=attrs.evolve(spec.organism, name=name),
        store=spec.store or str(context.directory / ".xmlpipeline" / f"{name}.db"),
        agents=tuple(attrs.evolve(agent, shown=section) for agent, section in agents),
        path=path,
        directory=context.directory,
        shown=view,
        redact=context.redactor(),
        env=context.env,
        modules=code.modules if code else {},
        code=code,
        digest=digest,
        sources=tuple(dict.fromkeys(sources)),
    )


def _digest(spec: OrganismSpec, view: dict[str, Any], context: LoadContext) -> str:
    """Made from the masked view, so that a published digest is no way to test a guess at a password."""
    parts = [json.dumps(view).encode(), *context.resolver.sources()]
    parts += [text.encode() for agent in spec.agents for text in agent.xsd_texts]
    digest = hashlib.sha256()
    for part in parts:
        digest.update(hashlib.sha256(part.replace(b"\r\n", b"\n")).digest())
    return digest.hexdigest()
