"""The field types that sections share. Annotate a field with one of the aliases at the end."""

import os
import re
from collections.abc import Mapping
from decimal import Decimal
from pathlib import Path
from secrets import token_hex
from typing import Annotated, Any, ClassVar
from urllib.parse import urlsplit

import attrs

from xmlpipeline.settings.base_types import Number, Schema, Text, Verbatim
from xmlpipeline.settings.environment import VARIABLE_NAME
from xmlpipeline.settings.files import nearest_file
from xmlpipeline.settings.load_context import LoadContext
from xmlpipeline.settings.mistakes import Mistake, Place, quoted
from xmlpipeline.settings.nodes import ScalarNode
from xmlpipeline.settings.secrets import EnvSecret

AGENT = "agent"
MODEL = "model"
MCP_SERVER = "MCP server"


@attrs.frozen
class _Quantity(Text):
    allow_zero: bool = False

    units: ClassVar[Mapping[str, Decimal | int]]
    maximum: ClassVar[int]

    def measure(self, text: str) -> Decimal:
        found = re.fullmatch(
            r"([0-9][0-9_]{0,19}(?:\.[0-9]{1,20})?(?:e-[0-9]{1,2})?) ?([a-z]*)", text.lower()
        )
        if not found or found[2] not in self.units:
            raise self.mismatch()
        amount = Decimal(found[1].replace("_", "")) * self.units[found[2]]
        if amount > self.maximum:
            raise Mistake("the amount is too large")
        if not amount and not self.allow_zero:
            raise Mistake("must be more than zero")
        return amount

    def schema(self) -> Schema:
        return {"type": ["string", "number"], "pattern": r"^[0-9][0-9_.]* ?[A-Za-z]*$|\$\{", "minimum": 0}


class Seconds(_Quantity):
    expected = "a duration, such as 500ms, 30s, 5m, 2h or 30d"
    units: ClassVar = {"": 1, "ms": Decimal("0.001"), "s": 1, "m": 60, "h": 3600, "d": 86400, "w": 604800}
    maximum = 100 * 365 * 86400

    def parse(self, text: str, context: LoadContext) -> float:
        return float(self.measure(text))


class Bytes(_Quantity):
    expected = "a size, such as 512KiB, 4MiB or 1GB"
    units: ClassVar = {"": 1, "b": 1, "kb": 10**3, "mb": 10**6, "gb": 10**9}
    units |= {"kib": 2**10, "mib": 2**20, "gib": 2**30}
    maximum = 2**50

    def parse(self, text: str, context: LoadContext) -> int:
        size = self.measure(text)
        if 0 < size < 1:
            raise Mistake("must be at least one byte")
        return int(size)


@attrs.frozen
class FilePath(Text):
    """An absolute path, from one that is relative to the configuration's folder or starts with `~`."""

    must_be_file: bool = False

    expected = "a path"

    def parse(self, text: str, context: LoadContext) -> Path:
        if not text or not text.isprintable():
            raise self.mismatch()
        path = Path(os.path.normpath(context.directory / os.path.expanduser(text)))
        if self.must_be_file and not os.path.isfile(path):
            raise Mistake(f"there is no file {quoted(path.name)} in {path.parent}{nearest_file(path)}")
        return path


class HttpAddress(Text):
    expected = "a URL that starts with http:// or https://"

    def parse(self, text: str, context: LoadContext) -> str:
        try:
            parts = urlsplit(text)
            usable = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
        except ValueError:
            usable = False
        if not usable or " " in text or not text.isprintable():
            raise self.mismatch()
        return text


class SecretVariable(Verbatim):
    """The name of an environment variable, read as the secret that it holds."""

    expected = "the name of an environment variable that holds the secret, with no ${ } round it"

    def parse(self, text: str, context: LoadContext) -> EnvSecret:
        if not VARIABLE_NAME.fullmatch(text):
            raise self.mismatch()
        if context.offline and not context.env.get(text, "").strip():
            context.env.assumed.add(text)
            return EnvSecret(text, token_hex(32))  # Should it be served after all, nobody has this key.
        if text not in context.env:
            raise Mistake(context.env.unset(text))
        # A secret that was mounted or piped from a file often ends in a line break.
        value = context.env[text].strip()
        if not value:
            raise Mistake(f"the environment variable {text!r} is empty")
        context.secrets.add(value)
        return EnvSecret(text, value)


@attrs.frozen
class Declaration(Text):
    """A name that other parts of the file may refer to. No two of a kind are the same."""

    kind: str

    expected = "a name"

    def convert(self, node: ScalarNode, context: LoadContext) -> str:
        name: str = super().convert(node, context)
        declared = context.names[self.kind]
        if name in declared:
            first = declared[name]
            where = f"on line {first.line}" if first.line else f"at {first}"
            raise Mistake(f"the {self.kind} {quoted(name)} is already declared {where}")
        declared[name] = node.place
        return name

    def parse(self, text: str, context: LoadContext) -> str:
        if not text or not text.isprintable():
            raise self.mismatch()
        return text


class PathSegment(Declaration):
    """A declared name that is also a part of a URL's path."""

    expected = "a name of up to 64 letters, digits, '-', '_' and '.', with no spaces"

    def parse(self, text: str, context: LoadContext) -> str:
        if not re.fullmatch(r"\w[\w.-]{0,63}", text):
            raise self.mismatch()
        return text


@attrs.frozen
class Reference(Text):
    """The name of something that the file declares, above or below."""

    kind: str

    expected = "a name"

    def convert(self, node: ScalarNode, context: LoadContext) -> Any:
        name = super().convert(node, context)
        context.after_reading.append(lambda: self.resolve(name, node.place, context))
        return name

    def resolve(self, name: str, place: Place, context: LoadContext) -> None:
        known = context.names[self.kind]
        if name not in known:
            advice = context.suggest(name, known) if known else "; the file declares none"
            if self.kind == MODEL and not (known and advice):
                advice += "; this must be an alias under 'models', and the provider's name for it goes there"
            context.report(place, f"unknown {self.kind} {quoted(name)}{advice}")


class AgentOrTool(Reference):
    """An agent; or an MCP server, or `SERVER.TOOL`, whose tools are known only once it has started."""

    def resolve(self, name: str, place: Place, context: LoadContext) -> None:
        agents, servers = context.names[AGENT], context.names[MCP_SERVER]
        server, dot, tool = name.partition(".")
        if name in agents or name in servers or (server in servers and tool):
            return
        known = (known for group in (agents, servers) for known in group)
        advice = context.suggest(name, known) or (context.suggest(server, servers) if dot else "")
        if re.search(r"[,\s]", name):
            advice = "; write several as a list, with commas between them: [a, b]"
        elif "/" in name:
            advice = "; name the agent alone, which covers all of its keyed actors"
        context.report(place, f"unknown agent {quoted(name)}{advice}")


Count = Annotated[int, Number(minimum=1, whole=True)]
Duration = Annotated[float, Seconds()]
"""Seconds, more than zero."""
Delay = Annotated[float, Seconds(allow_zero=True)]
Size = Annotated[int, Bytes()]
Prompt = Annotated[str, Verbatim()]
"""Text in which `${VAR}` is left alone."""
ExistingFile = Annotated[Path, FilePath(must_be_file=True)]
Url = Annotated[str, HttpAddress()]
SecretEnv = Annotated[EnvSecret, SecretVariable()]
AgentRef = Annotated[str, Reference(AGENT)]
ToolRef = Annotated[str, AgentOrTool(AGENT)]
ModelName = Annotated[str, Declaration(MODEL)]
ModelRef = Annotated[str, Reference(MODEL)]
McpServerName = Annotated[str, Declaration(MCP_SERVER)]
