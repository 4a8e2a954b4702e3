"""The whole of organism.yaml: the core's sections, and how a pattern adds its own."""

import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from types import ModuleType
from typing import Annotated, Any, Generic, TypeVar

import attrs

from xmlpipeline.errors import Invalid
from xmlpipeline.settings.agents import AgentEntryType
from xmlpipeline.settings.base_types import Matching, Schema, Text
from xmlpipeline.settings.environment import Environment
from xmlpipeline.settings.field_types import Delay, McpServerName, ModelName, Prompt, Seconds
from xmlpipeline.settings.importing import LocalModules
from xmlpipeline.settings.load_context import LoadContext
from xmlpipeline.settings.mistakes import Mistake
from xmlpipeline.settings.models import McpServerSpec, ModelSpec
from xmlpipeline.settings.reader import Role
from xmlpipeline.settings.resources import ResourceEntry, ResourceName
from xmlpipeline.settings.secrets import Redactor
from xmlpipeline.settings.server import AuthSpec, AuthType, ServerSpec
from xmlpipeline.settings.specs import AgentSpec, Limits, Loop, ReplayMode

T = TypeVar("T")

MEMORY = "memory"
_NOT_FILES = (MEMORY, "postgres", "postgresql", "sqlite", "sqlite3", "none")
_MEANT_FOR_A_DATABASE = re.compile(
    r"^\s*(postgres(ql)?|sqlite3?)(:|//)|\b(host|dbname|password)=", re.IGNORECASE
)


def resolve_store(text: str, directory: Path) -> str:
    """`memory`, a `postgresql://` URL, or the absolute path of a SQLite file. Raises `Invalid`."""
    if text in (MEMORY, ":memory:"):
        return MEMORY
    if text.lower() in _NOT_FILES:
        raise Invalid(
            f"{text!r} would be a file's name; write memory, postgresql://user@host/database, or a path"
        )
    scheme, is_url, rest = text.partition("://")
    if is_url and scheme in ("postgresql", "postgres"):
        return f"postgresql://{rest}"
    if is_url or not text or not text.isprintable() or _MEANT_FOR_A_DATABASE.search(text):
        raise Invalid("expected memory, a postgresql:// URL, or the path of a SQLite file")
    path = os.path.normpath(directory.absolute() / os.path.expanduser(text))
    if os.path.isdir(path):
        raise Invalid(f"{path} is a folder; name a file in it")
    return path


class _Store(Text):
    def parse(self, text: str, context: LoadContext) -> str:
        # An unescaped `/` makes a password unrecognisable as one, and the driver's error would then quote it.
        credentials = text.partition("://")[2].rpartition("@")[0]
        context.secrets.add(credentials.partition(":")[2])
        try:
            return resolve_store(text, context.directory)
        except Invalid as error:
            raise Mistake(error.message) from None


class _Age(Seconds):
    expected = "forever, or an age such as 12h or 30d"

    def parse(self, text: str, context: LoadContext) -> Any:
        return None if text == "forever" else super().parse(text, context)

    def schema(self) -> Schema:
        return {"anyOf": [{"const": "forever"}, super().schema()]}


@attrs.frozen
class Retention:
    finished_threads: Annotated[float | None, _Age()] = None
    """How long a finished thread is kept. Active threads are never removed."""
    recordings: Annotated[float | None, _Age()] = None
    """How long a step's recording is kept after the step has ended. By default, as long as its thread."""


def _retention(given: Retention | float | None) -> Retention:
    """A program may give the age of finished threads alone, as `OrganismSpec.retention` has it."""
    return given if isinstance(given, Retention) else Retention(given)


@attrs.frozen(kw_only=True)
class AuditSpec:
    retention: Annotated[float | None, _Age()] = None
    """How long an entry of the audit trail is kept. By default, for ever."""


_NAME = Matching(
    r'(?![. ])[^/\\:*?"<>|\x00-\x1f\x7f-\x9f\ud800-\udfff]{1,60}',
    "a name of up to 60 characters that can be a file's, so with none of / \\ : * ? \" < > |",
)


@attrs.frozen(kw_only=True)
class About:
    name: Annotated[str, _NAME] = ""
    """By default, the name of the file without its extension."""
    description: Prompt = ""
    grace: Delay = 10.0
    """How long running steps get to finish when the organism stops."""
    replay: ReplayMode = "warn"
    """A repeated step that takes another course goes on with a warning, or if strict is a dead letter."""
    loop: Loop = "trio"
    """The event loop on which async handlers and resources run, unless they name their own."""


class _Lease(Seconds):
    def parse(self, text: str, context: LoadContext) -> float:
        if not 1 <= (seconds := super().parse(text, context)) <= 3600:
            raise Mistake("must be from 1s to 1h")
        return seconds


@attrs.frozen(kw_only=True)
class ClusterSpec:
    lease: Annotated[float, _Lease()] = 10.0
    """How long a node on a PostgreSQL store may be silent before the others take over its threads."""


@attrs.frozen(kw_only=True)
class OrganismSpec:
    """Everything that one organism.yaml declares."""

    organism: About = About()
    server: ServerSpec = attrs.field(factory=ServerSpec)
    auth: Annotated[AuthSpec | None, AuthType()] = None
    store: Annotated[str, _Store()] = attrs.field(default="", repr=False)
    """memory, a postgresql:// URL, or the path of a SQLite file: by default .xmlpipeline/NAME.db."""
    cluster: ClusterSpec = ClusterSpec()
    limits: Limits = attrs.field(factory=Limits)
    retention_ages: Retention = attrs.field(default=Retention(), alias="retention", converter=_retention)
    audit: AuditSpec = AuditSpec()
    models: Mapping[ModelName, ModelSpec] = attrs.field(factory=dict)
    mcp: Mapping[McpServerName, McpServerSpec] = attrs.field(factory=dict)
    resources: Mapping[ResourceName, ResourceEntry] = attrs.field(factory=dict)
    agents: tuple[Annotated[AgentSpec, AgentEntryType()], ...] = ()

    path: Annotated[Path | None, Role.DERIVED] = None
    directory: Annotated[Path, Role.DERIVED] = Path()
    shown: Annotated[Mapping[str, Any], Role.DERIVED] = attrs.field(factory=dict, repr=False)
    """The file as JSON values, with variables unexpanded and secrets masked."""
    redact: Annotated[Redactor, Role.DERIVED] = attrs.field(factory=Redactor, repr=False, eq=False)
    env: Annotated[Environment, Role.DERIVED] = attrs.field(factory=Environment, repr=False, eq=False)
    modules: Annotated[Mapping[str, ModuleType], Role.DERIVED] = attrs.field(
        factory=dict, repr=False, eq=False
    )
    """This version of the modules under `directory`. `sys.modules` may hold another."""
    code: Annotated[LocalModules | None, Role.DERIVED] = attrs.field(default=None, repr=False, eq=False)
    """What imported them; None if the file names no module."""
    digest: Annotated[str, Role.DERIVED] = ""
    """Changes when the file, a schema or an imported module does; the same in any folder."""
    sources: Annotated[tuple[Path, ...], Role.DERIVED] = ()
    """The files that were read."""

    @property
    def name(self) -> str:
        return self.organism.name

    @property
    def description(self) -> str:
        return self.organism.description

    @property
    def grace(self) -> float:
        return self.organism.grace

    @property
    def retention(self) -> float | None:
        """For how many seconds a finished thread is kept; None for ever."""
        return self.retention_ages.finished_threads


@attrs.frozen
class ConfigSection(Generic[T]):
    """A top-level key of organism.yaml that a pattern adds, and the attrs class that it is read into."""

    key: str
    cls: Any
    """Or a tuple of them, for a list."""
    default: T
    """The value where the file leaves the key out."""

    def of(self, spec: OrganismSpec) -> T:
        return getattr(spec, self.key, self.default)


def with_sections(sections: Iterable[ConfigSection[Any]]) -> type[OrganismSpec]:
    """A subclass of `OrganismSpec` with a field for each section. Raises `ValueError` if a key is taken."""
    fields: dict[str, Any] = {}
    for section in sections:
        if section.key in fields or hasattr(OrganismSpec, section.key):
            raise ValueError(f"organism.yaml already has a key {section.key!r}")
        fields[section.key] = attrs.field(type=section.cls, default=section.default)
    body = {"__doc__": OrganismSpec.__doc__}
    return attrs.make_class(
        "OrganismSpec", fields, (OrganismSpec,), body, frozen=True, slots=True, kw_only=True
    )
