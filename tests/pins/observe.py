"""What this version shows to programs and keeps in journals, as lines of text, by topic.

It looks only through entry points that stay: public imports, HTTP, the command line and SQL.
To record a release, run `python -m tests.pins.observe` with that release's package on the path.
"""

import inspect
import json
import os
import re
import sqlite3
import tempfile
from contextlib import closing
from pathlib import Path
from unittest.mock import patch

import attrs
import click
import trio
from llmock.testing import LLMockServer
from lxml import etree

import xmlpipeline
from tests.journal.formats import make_replay
from tests.support.llm import Llm
from tests.support.server import serving
from xmlpipeline import cli, client, config, testing

RELEASED = Path(__file__).with_name("released")
XS = "{http://www.w3.org/2001/XMLSchema}"

MODULES = {
    xmlpipeline: xmlpipeline.__all__,
    client: client.__all__,
    testing: testing.__all__,
    config: ["apply_env", "config_from_mapping", "config_json_schema", "load_config"],
}
DOCUMENTED_MEMBERS = {
    "Organism": ["inject", "reload", "stop"],
    "StreamPump": ["decide", "kill", "pause", "resume", "retry", "signal"],
}
"""For the classes of which the manual shows only a part."""
MADE_BY_PROGRAMS = ["AgentError", "Client", "Forward", "ScriptedModel"]
UNDOCUMENTED_ARGUMENTS = ["effects"]

_RANDOM = re.compile(
    r"""[0-9a-f]{8}-[0-9a-f-]{27} | call_[0-9a-f]{24}                  # Ids,
    | (?<=member/model-1:)\w+ | (?<=model/step-quick-001\.1:)\w+       # digests of payloads that hold one,
    | (?<=<until>)\d+ | (?<=revision\ )\d+ | (?<=events\ from\ )\d+    # counts that a race can change,
    | (?<=<duration_ms>)\d+ | (?<=<token_count>)\d+                    # and measurements.
    """,
    re.VERBOSE,
)


async def python_names(folder):
    """Each public name, and each way to pass an argument to it."""
    for module, names in MODULES.items():
        for name in names:
            thing, path = getattr(module, name), f"{module.__name__}.{name}"
            yield path
            if inspect.isfunction(thing) or name in MADE_BY_PROGRAMS:
                for line in _calls(path, thing):
                    yield line
            if inspect.isclass(thing):
                for line in _members(path, thing):
                    yield line


def _members(path, cls):
    for base in cls.__mro__[1:-1]:
        if base in (Exception, TimeoutError, tuple) or base.__name__ in xmlpipeline.__all__:
            yield f"{path} subclasses {base.__name__}"
    own = {name for name in dir(cls) if not hasattr(OSError, name) and not hasattr(tuple, name)}
    fields = attrs.fields_dict(cls) if attrs.has(cls) else ()
    for name in DOCUMENTED_MEMBERS.get(cls.__name__) or {*own, *fields}:
        if not name.startswith("_"):
            yield f"{path}.{name}"
            if inspect.isfunction(member := getattr(cls, name, None)):
                yield from _calls(f"{path}.{name}", member)


def _calls(path, function):
    if inspect.iscoroutinefunction(inspect.unwrap(function)):
        yield f"{path} is awaited"
    parameters = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    required = [p.name for p in parameters if p.default is p.empty and "VAR_" not in p.kind.name]
    yield f"{path} needs only ({', '.join(required)})"
    for place, p in enumerate(parameters):
        if p.name in UNDOCUMENTED_ARGUMENTS:
            continue
        if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD):
            yield f"{path} takes {p.name} as #{place}"
        if p.kind in (p.KEYWORD_ONLY, p.POSITIONAL_OR_KEYWORD):
            default = f"={p.default!r}" if isinstance(p.default, str | int | float | None) else ""
            yield f"{path} takes {p.name}{default} by name"
        if "VAR_" in p.kind.name:
            yield f"{path} takes {'*' if p.kind is p.VAR_POSITIONAL else '**'}"


async def yaml_keys(folder):
    """Each key of organism.yaml by its path, and each word that one may be set to."""
    schema = config.config_json_schema()
    for line in _properties(schema, "", lambda ref: schema["$defs"][ref]):
        yield line.removeprefix(".")


def _properties(schema, path, resolve=None):
    """A JSON Schema's keys and enums. With no `resolve`, a `$ref` is named and not followed."""
    if not isinstance(schema, dict):
        return
    if ref := schema.get("$ref", "").rpartition("/")[2]:
        yield from _properties(resolve(ref), path, resolve) if resolve else [f"{path}: {ref}"]
    for word in schema.get("enum", [schema["const"]] if "const" in schema else ()):
        yield f"{path} = {word}"
    for key, inner in schema.get("properties", {}).items():
        yield f"{path}.{key}"
        yield from _properties(inner, f"{path}.{key}", resolve)
    yield from _properties(schema.get("items"), f"{path}[]", resolve)
    yield from _properties(schema.get("additionalProperties"), f"{path}.*", resolve)
    for keyword in ("anyOf", "oneOf", "allOf"):
        for inner in schema.get(keyword, ()):
            yield from _properties(inner, path, resolve)


async def flags(folder):
    """Each command with its arguments, its flags and their environment variables."""
    context = click.Context(cli.main)
    commands = {f"xmlpipeline {n}": cli.main.get_command(context, n) for n in cli.main.list_commands(context)}
    for name, command in {"xmlpipeline": cli.main, **commands}.items():
        yield name
        for place, argument in enumerate(p for p in command.params if isinstance(p, click.Argument)):
            yield f"{name} argument #{place}{'' if argument.required else ' optional'}"
        for option in (p for p in command.params if isinstance(p, click.Option)):
            for flag in (*option.opts, *option.secondary_opts):
                yield f"{name} {flag}{'' if option.is_flag else ' VALUE'}"
            if option.envvar:
                yield f"{name} ${option.envvar}"


async def routes(folder):
    """Each route with its parameters, and the names of the schemas that it takes and gives."""
    async with serving({"agents": []}, folder) as server:
        for path in ("/ws", "/ws/runs"):
            async with server.socket(path):
                yield f"WEBSOCKET {path}"
        paths = (await server.get("/openapi.json"))["paths"]
    for path, operations in paths.items():
        for method, operation in operations.items():
            route = f"{method.upper()} {path}"
            yield route
            for parameter in operation.get("parameters", ()):
                if parameter["in"] != "path":
                    yield f"{route} {parameter['in']} {parameter['name']}"
            bodies = {status: body for status, body in operation["responses"].items() if status < "3"}
            for side, body in {"body": operation.get("requestBody", {}), **bodies}.items():
                for media_type, content in body.get("content", {}).items():
                    yield f"{route} {side} {media_type}"
                    for line in _properties(content.get("schema"), f"{route} {side}"):
                        yield line


async def api_schemas(folder):
    """Each OpenAPI schema by its name, with its keys."""
    async with serving({"agents": []}, folder) as server:
        schemas = (await server.get("/openapi.json"))["components"]["schemas"]
    for name, schema in schemas.items():
        for line in (name, *_properties(schema, name)):
            yield line


async def sql_names(folder):
    """The tables, columns and indexes of a new journal."""
    async with xmlpipeline.open_organism(
        config.config_from_mapping({"agents": []}, folder), store=str(folder / "journal.db")
    ):
        pass
    with closing(sqlite3.connect(folder / "journal.db")) as db:
        for kind, name in db.execute("SELECT type, name FROM sqlite_master WHERE sql NOT NULL").fetchall():
            yield f"{kind} {name}"
            for (column,) in db.execute("SELECT name FROM pragma_table_info(?)", [name]):
                yield f"column {name}.{column}"


async def builtin_payloads(folder):
    """Each `system.*` agent with its root element, and each class with its fields in their order."""
    settings = {"agents": [], "swarm": {"executors": {"NAME": {"url": "http://127.0.0.1/"}}}}
    async with serving(settings, folder) as server:
        for agent in (await server.get("/agents", builtin="true"))["agents"]:
            yield f"{agent['name']} takes {agent['payload_type']}"
            schema = await server.http.get(f"/api/v1/agents/{agent['name']}/schema")
            for kind in etree.fromstring(schema.content).findall(f"{XS}complexType"):
                for place, field in enumerate(kind.findall(f"{XS}all/{XS}element")):
                    optional = " optional" if field.get("minOccurs") == "0" else ""
                    name = f"{kind.get('name')}.{field.get('name')}"
                    yield f"{name} #{place} {field.get('type', 'inline')}{optional}"


async def journal_contents(folder):
    """What work of every kind writes, when it is half done and when it has ended."""
    ids = await trio.to_thread.run_sync(make_replay.make, folder)
    lines = [*_stored(folder / "journal.db")]
    with LLMockServer() as mock, patch.dict(os.environ, make_replay.environment(llm := Llm(mock))):
        opening = xmlpipeline.open_organism(folder / "organism.yaml", store=str(folder / "journal.db"))
        async with opening as organism, serving(organism) as server:
            await make_replay.finish(server, ids, llm)
    for line in (*lines, *_stored(folder / "journal.db")):
        yield _RANDOM.sub("*", line)


def _stored(journal):
    with closing(sqlite3.connect(journal)) as db:
        for (key,) in db.execute("SELECT key FROM memos"):
            yield f"memo {key}"
        for kind, fields in db.execute("SELECT kind, fields FROM events"):
            yield f"event {kind}"
            yield from (f"event {kind} {name}" for name in json.loads(fields))
        for kind, text in db.execute("SELECT kind, data FROM records"):
            data = json.loads(text)
            yield f"record {kind}"
            yield from _keys(json.loads(data["json"]) if "json" in data else data, f"record {kind} ")
        for agent, xml in db.execute("SELECT to_agent, xml FROM messages WHERE to_agent LIKE 'system.%'"):
            if not xml.startswith("<Note>"):
                yield f"message to {agent} {xml}"


def _keys(value, path):
    if isinstance(value, dict):
        for key, inner in value.items():
            yield path + key
            yield from _keys(inner, f"{path}{key}.")
    elif isinstance(value, list):
        for item in value:
            yield from _keys(item, path)


TOPICS = {
    topic.__name__: topic
    for topic in [
        python_names,
        yaml_keys,
        flags,
        routes,
        api_schemas,
        sql_names,
        builtin_payloads,
        journal_contents,
    ]
}


async def observe(topic, folder):
    return {line async for line in TOPICS[topic](folder)}


def main():
    for topic in TOPICS:
        with tempfile.TemporaryDirectory() as folder:
            lines = trio.run(observe, topic, Path(folder))
        (RELEASED / f"{topic}.txt").write_text("".join(f"{line}\n" for line in sorted(lines)))


if __name__ == "__main__":
    main()
