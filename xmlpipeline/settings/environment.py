"""The variables that a configuration sees: the process's own, over those of a `.env` file."""

import io
import os
import re
from collections import ChainMap
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from dotenv.parser import parse_stream

from xmlpipeline.settings.files import read_text
from xmlpipeline.settings.mistakes import Mistake, Place, Suggester, quoted
from xmlpipeline.settings.nodes import MAX_TEXT
from xmlpipeline.settings.secrets import secrets_in

VARIABLE_NAME = re.compile(r"[A-Za-z_][A-Za-z0-9_]*")
_REFERENCE = re.compile(
    rf"\$\$\{{|\$\{{(?:(?P<name>{VARIABLE_NAME.pattern})(?::-(?P<default>[^{{}}]*))?\}})?"
)


class Environment(ChainMap[str, str]):
    """Variables by name. Its `repr` shows none of them."""

    __repr__ = object.__repr__

    def __init__(self, process: Mapping[str, str] | None = None) -> None:
        self.assumed: set[str] = set()
        """Those that are not set, and that an offline load went without."""
        self.from_file: dict[str, str] = {}
        """Those that only the `.env` file sets."""
        super().__init__(self.from_file, dict(process or {}))
        self.secrets: set[str] = set()
        """Whatever looked secret in the `.env` file, and in the variables that were expanded."""
        self._expanded = 0
        self._suggest = Suggester()

    def read_dotenv(self, path: Path, report: Callable[[Place, str], None]) -> None:
        for binding in parse_stream(io.StringIO(read_text(path))):
            written = binding.original.string
            blank_lines = written[: len(written) - len(written.lstrip())].count("\n")
            place = Place(str(path), binding.original.line + blank_lines, 1)
            if binding.error or "\0" in written or "=" in (binding.key or ""):
                report(place, "this line is not of the form NAME=value; check its quotes")
            elif binding.key and binding.value is not None:
                literal = written.partition("=")[2].lstrip().startswith("'")
                self._define(
                    binding.key, binding.value if literal else self._interpolate(binding.value, place)
                )

    def _define(self, name: str, value: str) -> None:
        if name in self.from_file or name not in self:
            self.from_file[name] = value
        self.secrets.update(secrets_in(value, name), secrets_in(self[name], name))

    def _interpolate(self, text: str, place: Place) -> str:
        """A `.env` file serves other programs too, so here an unset variable is empty, as in a shell."""

        def replace(found: re.Match[str]) -> str:
            if not found["name"]:
                return found[0]
            return self._counted(self.get(found["name"]) or found["default"] or "", place)

        return _REFERENCE.sub(replace, text)

    def expand(self, text: str, stand_in: str | None = None) -> str:
        """Replace `${VAR}` and `${VAR:-default}`, once. `$${` stands for `${`.

        A variable that is not set and has no default becomes `stand_in`, or without one is a mistake.
        """
        return _REFERENCE.sub(lambda found: self._replace(found, stand_in), text)

    def lacks_variable_of(self, text: str) -> bool:
        references = _REFERENCE.finditer(text)
        return any(
            each["name"] and each["default"] is None and each["name"] not in self for each in references
        )

    def expands_to_nothing(self, text: str) -> bool:
        """Whether the text is made of variables alone, and all of them are empty."""

        def if_empty(found: re.Match[str]) -> str:
            return "" if found["name"] and (self.get(found["name"]) or found["default"] or "") == "" else "-"

        return bool(text) and not self.lacks_variable_of(text) and not _REFERENCE.sub(if_empty, text)

    def _replace(self, found: re.Match[str], stand_in: str | None) -> str:
        if found[0] == "$${":
            return "${"
        name, default = found["name"], found["default"]
        if name is None:
            raise Mistake("write ${NAME} or ${NAME:-default}; for the characters ${ themselves, write $${")
        if default is None and name not in self:
            if stand_in is None:
                raise Mistake(self.unset(name))
            self.assumed.add(name)
            return stand_in
        value = self.get(name) or default or ""
        self.secrets.update(secrets_in(value, name))
        self.secrets.update(secrets_in(default or "", name))
        return self._counted(value)

    def _counted(self, value: str, place: Place | None = None) -> str:
        self._expanded += len(value)
        if self._expanded > MAX_TEXT:
            raise Mistake(f"variables expand to more than {MAX_TEXT >> 20} MiB of text", place)
        return value

    def unset(self, name: str) -> str:
        advice = self._suggest(name, self.from_file) or "; set it, or put it in a .env file beside this one"
        return f"the environment variable {quoted(name)} is not set{advice}"


def process_variables() -> dict[str, str]:
    """`os.environ`, less what `export` put there, so that a reload sees the `.env` file's new values."""
    return {name: value for name, value in os.environ.items() if _exported.get(name) != value}


_exported: dict[str, str] = {}
"""Process-wide because `os.environ` is: which of its values are not really the process's own."""


def export(environment: Environment) -> None:
    """Put the `.env` file's variables into `os.environ`, in place of those from an earlier call."""
    own = process_variables()
    from_file = {_for_system(name): _for_system(value) for name, value in environment.from_file.items()}
    wanted = {name: value for name, value in from_file.items() if name not in own}
    for name in _exported.keys() - wanted.keys() - own.keys():
        os.environ.pop(name, None)
    _exported.clear()
    _exported.update(wanted)
    os.environ.update(wanted)


def _for_system(text: str) -> str:
    """What the locale cannot spell goes into the environment as UTF-8, as if a shell had read the file."""
    try:
        os.fsencode(text)
    except UnicodeEncodeError:
        return os.fsdecode(text.encode(errors="replace"))
    return text


@contextmanager
def temporary_variables(
    variables: Mapping[str, str | None], export_file: Callable[[], None]
) -> Iterator[None]:
    """For the block: set variables, or unset them with None, and then export those of a `.env` file."""
    before, exported = dict(os.environ), dict(_exported)
    for name, value in variables.items():
        if not isinstance(value, str | None):
            raise TypeError(f"the variable {name!r} must be text or None, not {type(value).__name__}")
    try:
        _set(variables)
        for name in variables:
            _exported.pop(name, None)
        export_file()
        yield
    finally:
        _set({name: before.get(name) for name in {*variables, *exported, *_exported}})
        _exported.clear()
        _exported.update(exported)


def _set(variables: Mapping[str, str | None]) -> None:
    for name, value in variables.items():
        if value is None:
            os.environ.pop(name, None)
        else:
            os.environ[name] = value
