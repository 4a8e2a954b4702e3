"""What the field types and the `check` hooks share during one load."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any

import attrs

from xmlpipeline.errors import Problem
from xmlpipeline.payloads import XsdLoader
from xmlpipeline.payloads.escaping import excerpt
from xmlpipeline.settings.environment import Environment
from xmlpipeline.settings.mistakes import ConfigError, Place, Suggester
from xmlpipeline.settings.nodes import MappingNode, Node, ScalarNode, SequenceNode
from xmlpipeline.settings.resolve import Resolver
from xmlpipeline.settings.secrets import Redactor

MAX_MISTAKES = 100
MAX_PROBLEM_LENGTH = 1000

_INVISIBLE = re.compile(r"[\xa0\xad\u2000-\u200b\u200e\u200f\u202f\u205f\u2060\u3000\ufeff]")


def _invisible_character(line: str) -> str:
    """The tail of a message about a line that may have been pasted from a web page, or nothing."""
    if not (found := _INVISIBLE.search(line)):
        return ""
    name = f"U+{ord(found[0]):04X} ({unicodedata.name(found[0]).lower()})"
    return f"; column {found.start() + 1} of this line is {name}, which YAML does not take for a space"


class LoadContext:
    """The state of one load: its mistakes so far, the names it has met, and what it has found secret."""

    def __init__(self, source: str, directory: Path, env: Environment, *, offline: bool = False) -> None:
        self.source = source
        self.directory = directory
        self.path: Path | None = None
        """The configuration's file, if it has one."""
        self.env = env
        self.offline = offline
        """Nothing will be called or served, so no secret is needed, and no variable."""
        self.keeps_empty = False
        """The section being read is one in which a setting that expands to nothing is not left out."""
        self.text = ""
        """The file's text, if there is a file."""
        self.resolver = Resolver(directory)
        self.xsds = XsdLoader()
        self.suggest = Suggester()
        self.secrets: set[str] = set()
        self.files: list[Path] = []
        """What was read besides the configuration and its Python modules."""
        self.json_values: dict[ScalarNode, object] = {}
        """The JSON value of each scalar that was read as something other than text."""
        self.names: defaultdict[str, dict[str, Place]] = defaultdict(dict)
        """What the file declares, by kind: `agent`, `model`, `MCP server`."""
        self.after_reading: list[Callable[[], None]] = []
        """Checks that need every name. They run whatever else is wrong."""
        self.after_building: list[Callable[[Any], None]] = []
        """Checks that need the whole `OrganismSpec`. They run if there is one."""
        self._mistakes: dict[tuple[Place, str], None] = {}

    @property
    def has_mistakes(self) -> bool:
        return bool(self._mistakes)

    @property
    def is_full(self) -> bool:
        """There are more mistakes than a report lists."""
        return len(self._mistakes) > MAX_MISTAKES

    def report(self, place: Place, problem: str) -> None:
        self._mistakes[place, problem] = None

    def redactor(self) -> Redactor:
        return Redactor(self.secrets | self.env.secrets)

    def error(self) -> ConfigError:
        redact = self.redactor()
        ordered = sorted(self._mistakes, key=lambda mistake: self._rank(mistake[0]))
        lines = self.text.split("\n")

        def hint(place: Place, problem: str) -> str:
            known = place.source == self.source and 0 < place.line <= len(lines) and "no-break" not in problem
            return _invisible_character(lines[place.line - 1]) if known else ""

        problems = [
            Problem(
                str(place),
                excerpt(redact(problem)[:MAX_PROBLEM_LENGTH], MAX_PROBLEM_LENGTH) + hint(place, problem),
            )
            for place, problem in ordered[:MAX_MISTAKES]
        ]
        error = ConfigError(self.source, problems)
        if self.is_full:
            error.message = (
                f"{self.source} has {len(ordered)} mistakes, and these are the first {MAX_MISTAKES}"
            )
        return error

    def _rank(self, place: Place) -> tuple[bool, int, int]:
        return bool(place.line) and place.source == self.source, place.line, place.column


@attrs.define
class Section:
    """What a class's `check` hook knows of the mapping that the class was read from."""

    node: MappingNode
    context: LoadContext
    failed: set[str] = attrs.field(factory=set)
    """Keys that are missing or misspelt, or whose values could not be read."""

    def given(self, key: str) -> bool:
        return key in self.node.entries

    def names(self, kind: str) -> Collection[str]:
        """Complete only by the time of `check_in`."""
        return self.context.names[kind].keys()

    def place(self, *path: str | int) -> Place:
        """Where the key or item at `path` is, or else the nearest thing that encloses it."""
        node: Node = self.node
        place = node.place
        for step in path:
            if isinstance(node, MappingNode) and isinstance(step, str) and step in node.entries:
                place, node = node.entries[step].key.place, node.entries[step].value
            elif isinstance(node, SequenceNode) and isinstance(step, int) and step < len(node.items):
                node = node.items[step]
                place = node.place
            else:
                break
        return place

    def report(self, problem: str, *path: str | int) -> None:
        """Record a mistake in this section, or at a path in it such as `"tasks", 2, "name"`."""
        self.context.report(self.place(*path), problem)
