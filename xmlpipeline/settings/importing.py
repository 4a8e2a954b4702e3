"""Imports an organism's own code: afresh at each load, and apart from every other load.

The modules keep their natural names (`handlers.hello`), so two loads compete for `sys.modules`. Each load
therefore keeps its own table, and its modules get an `__import__` that looks there first. The table is in
`sys.modules` while an import runs, and the latest good load stays there for `pickle` and the like.
"""

import builtins
import sys
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from importlib import machinery
from importlib.util import resolve_name
from pathlib import Path
from types import ModuleType
from typing import Any

from xmlpipeline.introspection import is_struct

_SYS_MODULES = threading.RLock()
"""Process-wide because `sys.modules` is."""

_NEVER_LOCAL = frozenset({*sys.stdlib_module_names, "__main__", __name__.partition(".")[0]})


class LocalModules:
    """One load's copy of the modules under a folder."""

    def __init__(self, directory: Path) -> None:
        self.directory = directory
        self.sources: dict[Path, bytes] = {}
        """Each file that was run, as it was read."""
        self.builtins = {**vars(builtins), "__import__": self._import_statement}
        self.modules: dict[str, ModuleType] = {}
        """Those that have run to their end."""
        self._local: dict[str, bool] = {}
        self._finders: dict[str, machinery.FileFinder] = {}
        self._displaced: dict[str, ModuleType] | None = None
        self._thread: int | None = None

    @contextmanager
    def installed(self, *, stay: bool) -> Iterator[None]:
        """Lend `sys.modules` to this load. It is put back, unless `stay` is set and the block succeeds."""
        with _SYS_MODULES:
            if self._displaced is not None:
                yield
                return
            displaced = self._displaced = {
                name: sys.modules.pop(name)
                for name, module in sys.modules.copy().items()
                if _owner(module) or _top(name) in self.modules
            }
            sys.modules.update(self.modules)
            self._thread = threading.get_ident()
            # A new list each time: another thread's import may be walking the old one.
            sys.meta_path = [self, *sys.meta_path]
            succeeded = False
            try:
                yield
                succeeded = True
            finally:
                sys.meta_path = [finder for finder in sys.meta_path if finder is not self]
                self._thread = None
                self._displaced = None
                self._restore_modules(displaced, stay=stay and succeeded)

    def _restore_modules(self, displaced: Mapping[str, ModuleType], *, stay: bool) -> None:
        ours = {name: module for name, module in sys.modules.copy().items() if _owner(module) is self}
        self.modules.update(ours)
        kept = {name for name, module in ours.items() if stay or displaced.get(name) is module}
        for name in ours:
            if _top(name) not in kept:
                del sys.modules[name]
        sys.modules.update({name: module for name, module in displaced.items() if _top(name) not in kept})

    def import_module(self, name: str) -> ModuleType:
        """Only for use inside `installed`."""
        self._evict_foreign_copy(_top(name))
        builtins.__import__(name)
        return sys.modules[name]

    def _evict_foreign_copy(self, top: str) -> None:
        """Set aside a copy of a local package that the embedding program imported for itself."""
        present = sys.modules.get(top)
        if self._displaced is None or present is None or _owner(present) is self or not self._is_local(top):
            return
        for name in sys.modules.copy():
            if _top(name) == top:
                self._displaced.setdefault(name, sys.modules.pop(name))

    def _import_statement(
        self,
        name: str,
        globals: Mapping[str, Any] | None = None,
        locals: Mapping[str, Any] | None = None,
        fromlist: Sequence[str] | None = (),
        level: int = 0,
    ) -> ModuleType:
        if level:
            name = resolve_name("." * level + name, (globals or {}).get("__package__"))
        if not self._is_local(_top(name)):
            return builtins.__import__(name, globals, locals, fromlist or ())
        module = self.modules.get(name)
        if module is not None and all(hasattr(module, wanted) for wanted in fromlist or ()):
            return module if fromlist else self.modules[_top(name)]
        with self.installed(stay=False):
            self._evict_foreign_copy(_top(name))
            return builtins.__import__(name, globals, locals, fromlist or ())

    def find_spec(
        self, name: str, path: Sequence[str] | None = None, target: ModuleType | None = None
    ) -> machinery.ModuleSpec | None:
        """The `sys.meta_path` protocol."""
        if threading.get_ident() != self._thread or not self._is_local(_top(name)):
            return None
        return self._search(name, self._roots() if path is None else path)

    def _search(self, name: str, folders: Sequence[str]) -> machinery.ModuleSpec | None:
        for folder in folders:
            if folder not in self._finders:
                self._finders[folder] = machinery.FileFinder(folder, (_FreshLoader, [".py"]))
            if spec := self._finders[folder].find_spec(name):
                spec.loader_state = self
                return spec
        return None

    def _roots(self) -> list[str]:
        """The folder itself, and what `sys.path` has inside it, such as `src`."""
        prefix = str(self.directory / "_")[:-1]
        inside = (entry for entry in map(str, sys.path) if entry.startswith(prefix))
        return [str(self.directory), *(entry for entry in inside if not _is_installed(entry))]

    def _is_local(self, top: str) -> bool:
        if top in _NEVER_LOCAL:
            return False
        if top in self._local:
            return self._local[top]
        spec = self._search(top, self._roots())
        if spec is None and top not in sys.modules:
            return False  # Not remembered: the code being imported may yet add to sys.path.
        self._local[top] = spec is not None and not _yields_to_library(spec)
        return self._local[top]


class _FreshLoader(machinery.SourceFileLoader):
    """Never reads bytecode, which passes for current after an edit of the same size in the same second."""

    def exec_module(self, module: ModuleType) -> None:
        owner = _owner(module)
        assert owner is not None
        source = owner.sources[Path(self.path)] = self.get_data(self.path)
        vars(module)["__builtins__"] = owner.builtins
        exec(compile(source, self.path, "exec", dont_inherit=True), vars(module))
        _remember_namespace(module, module)


def _remember_namespace(module: ModuleType, within: object) -> None:
    """Let payload classes resolve quoted annotations after another load has taken their module's name."""
    for value in list(vars(within).values()):
        if not issubclass(type(value), type) or value.__module__ != module.__name__:
            continue
        if is_struct(value) and "__module_namespace__" not in vars(value):
            type.__setattr__(value, "__module_namespace__", vars(module))
            _remember_namespace(module, value)


def _yields_to_library(local: machinery.ModuleSpec) -> bool:
    """A library in use is never displaced, and a bare folder hides no installed package."""
    spec = _spec(sys.modules.get(local.name))
    if spec is None and local.origin is None:
        spec = machinery.PathFinder.find_spec(local.name)
    if spec is None or isinstance(spec.loader_state, LocalModules):
        return False
    return any(map(_is_installed, [spec.origin or "", *(spec.submodule_search_locations or ())]))


def _is_installed(path: str) -> bool:
    return not {"site-packages", "dist-packages"}.isdisjoint(Path(path).parts)


def _top(name: str) -> str:
    return name.partition(".")[0]


def _spec(module: object) -> machinery.ModuleSpec | None:
    try:
        # Plain attribute access would make a lazy module load itself.
        spec = object.__getattribute__(module, "__spec__")
    except AttributeError:
        return None
    return spec if isinstance(spec, machinery.ModuleSpec) else None


def _owner(module: object) -> LocalModules | None:
    spec = _spec(module)
    return spec.loader_state if spec and isinstance(spec.loader_state, LocalModules) else None
