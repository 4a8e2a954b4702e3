"""Finds the object that a dotted name stands for, and says why when there is none."""

import pkgutil
import re
import sys
import traceback
from contextlib import ExitStack
from pathlib import Path
from types import ModuleType

from xmlpipeline.settings.importing import LocalModules, loading
from xmlpipeline.settings.mistakes import Mistake, Suggester, quoted
from xmlpipeline.settings.module_files import is_own

_PACKAGE = Path(__file__).resolve().parents[1]
_AS_A_PATH = re.compile(r"(?:\./)?(\w[\w/\\.]{0,200}?)(?:\.|::?)(\w+)")
_REGISTERED_TWICE = re.compile(r"already|duplicate|twice", re.IGNORECASE)
_RESTART_ADVICE = (
    "; changed code is imported afresh, so if this module registers something with a library as it is "
    "imported, restart instead"
)


class Resolver(ExitStack):
    """Imports the Python objects that one load names. Leaving it with an exception undoes the imports."""

    def __init__(self, directory: Path) -> None:
        super().__init__()
        self._directory = directory
        self.local: LocalModules | None = None
        """None until a name has been looked up."""
        self._imported: list[str] = []
        self._suggest = Suggester()
        self._failures: dict[str, str] = {}

    def find(self, dotted: str) -> object:
        """Accepts `package.module.name` and `package.module:name`. Raises `Mistake`."""
        parts = dotted.replace(":", ".", 1).split(".")
        if path := _AS_A_PATH.fullmatch(dotted):
            meant = re.sub(r"[/\\]", ".", path[1]).removesuffix(".py") + f".{path[2]}"
            if path[2] != "py" and ("/" in dotted or "\\" in dotted or ".py:" in dotted):
                raise Mistake(f"name the module, not its file; did you mean {quoted(meant)}?")
        if len(parts) < 2 or not all(part.isidentifier() for part in parts):
            raise Mistake("expected a module and a name in it, such as handlers.hello.greet")
        found: object = self._module(parts[0])
        if found is None:
            raise Mistake(self._no_module(parts[0]))
        for index, part in enumerate(parts[1:], 1):
            parent = ".".join(parts[:index])
            is_package = isinstance(found, ModuleType) and "__path__" in vars(found)
            module = self._module(f"{parent}.{part}") if is_package and index < len(parts) - 1 else None
            found = module or self._attribute(found, parent, part)
        return found

    def _module(self, name: str) -> ModuleType | None:
        if self.local is None:
            self.local = self.enter_context(loading(self._directory))
        if name not in self._failures:
            self._imported.append(name)
            try:
                return self.local.import_module(name)
            except KeyboardInterrupt:
                raise
            except BaseException as error:
                if isinstance(error, ModuleNotFoundError) and error.name == name:
                    return None
                self._failures[name] = f"importing {name} failed: {self.describe(error)}"
                if self.local.is_rerun and _REGISTERED_TWICE.search(str(error)):
                    self._failures[name] += _RESTART_ADVICE
        raise Mistake(self._failures[name])

    def sources(self) -> list[bytes]:
        """The source of each local module that the names lead to. Call it once all have been found."""
        return self.local.record(self._imported) if self.local else []

    def _no_module(self, name: str) -> str:
        directory = self._directory
        if any((directory / "src" / each).exists() for each in (name, f"{name}.py")):
            return (
                f"{name!r} is in src, where Python does not look; install your project with "
                "`pip install -e .`, or set PYTHONPATH=src"
            )
        beside = [entry.stem for entry in directory.glob("*") if entry.suffix in ("", ".py")]
        return f"there is no module {name!r} in {directory} or installed{self._suggest(name, beside)}"

    def _attribute(self, owner: object, parent: str, name: str) -> object:
        try:
            return getattr(owner, name)
        except AttributeError:
            pass
        except Exception as error:
            raise Mistake(f"getting {name!r} from {parent} failed: {self.describe(error)}") from None
        if parent in sys.stdlib_module_names and any(self._directory.glob(f"{parent}*")):
            raise Mistake(f"{parent} is a module of the standard library; give yours another name")
        submodules = pkgutil.iter_modules(getattr(owner, "__path__", []))
        known = [*dir(owner), *(module.name for module in submodules)]
        if name in known:
            raise Mistake(f"{parent}.{name} is a module; add the name of something in it")
        raise Mistake(f"{parent} has no {name!r}{self._suggest(name, known)}")

    def describe(self, error: BaseException) -> str:
        """The exception, and the last line of the organism's own code that led to it."""
        kind = type(error).__name__
        if isinstance(error, SyntaxError) and error.filename:
            return f"{kind}: {error.msg} ({self._short(error.filename)}:{error.lineno})"
        summary = traceback.format_exception_only(error)[0].strip()
        frames = [(frame.f_code.co_filename, line) for frame, line in traceback.walk_tb(error.__traceback__)]
        own = [(file, line) for file, line in frames if self._is_own(file)]
        file, line = (own or frames)[-1]
        return f"{summary} ({self._short(file)}:{line})"

    def _is_own(self, file: str) -> bool:
        return file.endswith(".py") and is_own(file, self._directory) and not is_own(file, _PACKAGE)

    def _short(self, file: str) -> Path:
        path = Path(file)
        return path.relative_to(self._directory) if path.is_relative_to(self._directory) else path
