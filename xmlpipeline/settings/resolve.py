"""Finds the object that a dotted name stands for, and says why when there is none."""

import pkgutil
import re
import sys
import traceback
from contextlib import ExitStack
from pathlib import Path
from types import ModuleType

from xmlpipeline.settings.importing import LocalModules
from xmlpipeline.settings.mistakes import Mistake, Suggester, quoted

_AS_A_PATH = re.compile(r"(?:\./)?(\w[\w/\\.]{0,200}?)(?:\.|::?)(\w+)")


class Resolver(ExitStack):
    """Imports the Python objects that one load names. Leaving it with an exception undoes the imports."""

    def __init__(self, directory: Path) -> None:
        super().__init__()
        self.local = LocalModules(directory)
        self._installed = False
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
        if not self._installed:
            self.enter_context(self.local.installed(stay=True))
            self._installed = True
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
        if name not in self._failures:
            try:
                return self.local.import_module(name)
            except KeyboardInterrupt:
                raise
            except BaseException as error:
                if isinstance(error, ModuleNotFoundError) and error.name == name:
                    return None
                self._failures[name] = f"importing {name} failed: {self.describe(error)}"
        raise Mistake(self._failures[name])

    def _no_module(self, name: str) -> str:
        directory = self.local.directory
        beside = [entry.stem for entry in directory.glob("*") if entry.suffix in ("", ".py")]
        return f"there is no module {name!r} in {directory} or installed{self._suggest(name, beside)}"

    def _attribute(self, owner: object, parent: str, name: str) -> object:
        try:
            return getattr(owner, name)
        except AttributeError:
            pass
        except Exception as error:
            raise Mistake(f"getting {name!r} from {parent} failed: {self.describe(error)}") from None
        if parent in sys.stdlib_module_names and any(self.local.directory.glob(f"{parent}*")):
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
        own = [(file, line) for file, line in frames if Path(file) in self.local.sources]
        file, line = (own or frames)[-1]
        return f"{summary} ({self._short(file)}:{line})"

    def _short(self, file: str) -> Path:
        path = Path(file)
        return path.relative_to(self.local.directory) if path.is_relative_to(self.local.directory) else path
