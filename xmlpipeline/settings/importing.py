"""Imports an organism's own code: once for each version of it, and apart from every other version.

A load of a folder whose code has not changed uses the modules that are there already, whether an earlier load
imported them or the embedding program did. Once any of it has changed, all of it is run afresh.

The modules keep their natural names (`handlers.hello`), so two versions compete for `sys.modules`. Each
therefore keeps its own table, and its modules get an `__import__` that looks there first. The table is in
`sys.modules` while an import runs. The active version stays there, with its folder at the end of `sys.path`,
for whatever finds modules by name: `pickle`, `importlib`, a process pool's workers.
"""

import builtins
import os
import sys
import threading
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from importlib import machinery
from importlib.util import resolve_name
from pathlib import Path
from types import FrameType, ModuleType
from typing import Any

from xmlpipeline.introspection import is_struct
from xmlpipeline.settings import module_logging, module_metrics, module_pickling
from xmlpipeline.settings.module_files import (
    content,
    imported_sources,
    is_installed,
    is_own,
    noting_reads,
    stamp,
)

_NEVER_LOCAL = frozenset({*sys.stdlib_module_names, "__main__", __name__.partition(".")[0]})


class _Process:
    """What is process-wide, because `sys.modules` is. It is also the finder of the active version."""

    def __init__(self) -> None:
        self.lock = threading.RLock()
        self.latest: dict[Path, LocalModules] = {}
        """By folder, the version of its last good load."""
        self.log_handlers: dict[Path, module_logging.Handlers] = {}
        """By folder, those that its modules have added."""
        self.active: LocalModules | None = None
        self._path_entry: str | None = None
        if hasattr(os, "register_at_fork"):  # Another thread may hold the lock as a pool forks.
            os.register_at_fork(after_in_child=lambda: setattr(self, "lock", threading.RLock()))

    def switch_to(self, version: "LocalModules | None") -> None:
        """Make a version the active one in all but `sys.modules`."""
        previous, self.active = self.active, version
        if version is not None and previous is not None and version.directory == previous.directory:
            return
        with suppress(ValueError):
            sys.path.remove(self._path_entry or "\0")
        self._path_entry = None
        if version is not None and str(version.directory) not in sys.path:
            self._path_entry = str(version.directory)
            sys.path.append(self._path_entry)
        if self not in sys.meta_path:
            finders = sys.meta_path
            index = finders.index(machinery.PathFinder) if machinery.PathFinder in finders else len(finders)
            sys.meta_path = [*finders[:index], self, *finders[index:]]

    def find_spec(
        self, name: str, path: Sequence[str] | None = None, target: ModuleType | None = None
    ) -> machinery.ModuleSpec | None:
        """Finds what the active version's code imports by name, once its load is over."""
        if (version := self.active) is None:
            return None
        frame: FrameType | None = sys._getframe(1)
        while frame and str(frame.f_globals.get("__name__")).startswith(("importlib", "_frozen_importlib")):
            frame = frame.f_back
        ours = _owner(sys.modules.get(_top(name))) is version
        return version.find(name, path) if ours or (frame and frame.f_builtins is version.builtins) else None


_process = _Process()


@contextmanager
def loading(directory: Path) -> Iterator["LocalModules"]:
    """The current version of a folder's code. It becomes the active one, unless the block raises."""
    with _process.lock:
        version = _process.latest.get(directory)
        if version is None:
            version = LocalModules(directory, adopts=True)
        elif version.is_outdated():
            module_pickling.send_by_name(version.modules)
            version = LocalModules(directory, adopts=False)
        elif version.was_replaced():
            version = LocalModules(directory, adopts=True)
        handlers = _process.log_handlers.setdefault(directory, set())
        is_rerun = version.is_rerun and version is not _process.latest.get(directory)
        with module_logging.keeping_logs(handlers, is_rerun=is_rerun), version.activated():
            yield version
        _process.latest[directory] = version


class LocalModules:
    """One version of the modules under a folder.

    With `adopts`, those that the embedding program has imported for itself are used as they are.
    """

    def __init__(self, directory: Path, *, adopts: bool) -> None:
        self.directory = directory
        self.builtins = {**vars(builtins), "__import__": self._import_statement}
        self.modules: dict[str, ModuleType] = {}
        """Those that have run to their end."""
        self.is_rerun = not adopts
        self._sources = {directory / ".env": content(directory / ".env")}
        self._data_files: dict[Path, tuple[int, ...]] = {}
        self._began = time.time_ns()
        self._unregistered: list[Any] = []
        self._local: dict[str, bool] = {}
        self._displaced: dict[str, ModuleType] | None = None
        self._thread: int | None = None

    @property
    def files(self) -> list[Path]:
        """The modules' files, and those that they read as they were imported."""
        known = [path for path, source in self._sources.copy().items() if source is not None]
        return [*known, *filter(os.path.isfile, self._data_files.copy())]

    def is_outdated(self) -> bool:
        """Whether any of its files has changed, or the `.env` file, whose values it may have read."""
        if any(content(path) != source for path, source in self._sources.copy().items()):
            return True
        if any(stamp(path) != then for path, then in self._data_files.copy().items()):
            return True
        # A package of the program's may have imported more of itself by name.
        late = (module for name, module in sys.modules.copy().items() if _top(name) in self.modules)
        files = {
            Path(spec.origin) for spec in map(_spec, filter(self._is_programs, late)) if spec and spec.origin
        }
        return any(stamp(path) >= (self._began,) for path in files - self._sources.keys())

    def was_replaced(self) -> bool:
        """Whether the program has taken one of its modules out of `sys.modules`, or imported it again."""
        for name, module in self.modules.copy().items():
            present = sys.modules.get(name)
            imported_again = not self.is_rerun and self._is_programs(present)
            if present is not module and (imported_again or _process.active is self):
                return True
        return False

    def activate(self) -> None:
        """Make this the version that is found by name."""
        with self.activated():
            pass

    @contextmanager
    def activated(self) -> Iterator[None]:
        """Make this the active version; or, if the block raises, only for the length of the block."""
        with _process.lock:
            previous = _process.active
            sibling = _process.latest.get(self.directory)
            if previous is not None and previous.directory == self.directory:
                sibling = previous
            self._local.clear()
            _process.switch_to(self)
            self._take_metrics_from(sibling)
            try:
                with self._installed(stay=True, was_active=previous is self):
                    yield
            except BaseException:
                if sibling is not None:
                    sibling._take_metrics_from(self)
                else:
                    module_metrics.unregister(module_metrics.declared_in(self._own_modules()))
                _process.switch_to(previous)
                raise
            if sibling is not None and sibling is not self:  # Those that came from a library are shared.
                declared = module_metrics.declared_in(self.modules.values())
                module_metrics.register(metric for metric in sibling._unregistered if metric in declared)

    def _take_metrics_from(self, other: "LocalModules | None") -> None:
        if other is not None and other is not self:
            other._unregistered += module_metrics.unregister(
                module_metrics.declared_in(other.modules.values())
            )
            module_metrics.register(self._unregistered)
            self._unregistered.clear()

    def _own_modules(self) -> list[ModuleType]:
        return [module for module in self.modules.values() if _owner(module) is self]

    @contextmanager
    def _installed(self, *, stay: bool, was_active: bool) -> Iterator[None]:
        """Lend `sys.modules` to this version. It is put back, unless `stay` is set and the block succeeds."""
        with _process.lock:
            if self._displaced is not None:
                yield
                return
            # Its own are never taken out, since a running step may be pickling by their names.
            rivals = [name for name, module in sys.modules.copy().items() if self._is_rival(name, module)]
            displaced = self._displaced = {name: sys.modules.pop(name) for name in rivals}
            present = {name for name, module in self.modules.items() if sys.modules.get(name) is module}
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
                self._restore_modules(displaced, present, stay=was_active or (stay and succeeded))

    def _is_rival(self, name: str, module: object) -> bool:
        if (owner := _owner(module)) is not None:
            return owner is not self
        top = self.modules.get(_top(name))
        return top is not None and sys.modules.get(_top(name)) is not top

    def _restore_modules(self, displaced: Mapping[str, ModuleType], present: set[str], *, stay: bool) -> None:
        self._add_bare_folders()
        ours = [name for name, module in self.modules.copy().items() if sys.modules.get(name) is module]
        kept = set(ours) if stay else present
        for name in ours:
            if _top(name) not in kept:
                del sys.modules[name]
        for name, module in displaced.items():
            superseded = stay and _owner(module) is not None and self._is_local(_top(name))
            if _top(name) not in kept and not superseded:
                sys.modules[name] = module

    def _add_bare_folders(self) -> None:
        """A package with no `__init__.py` has nothing to run, and so has not been entered by `run`."""
        for name, module in sys.modules.copy().items():
            if _owner(module) is self and name not in self.modules:
                self.modules[name] = module

    def import_module(self, name: str) -> ModuleType:
        """Only for use inside `activated`."""
        self._evict_foreign_copy(_top(name))
        builtins.__import__(name)
        return sys.modules[name]

    def record(self, names: Iterable[str]) -> list[bytes]:
        """The sources of these modules and of all that they import. From now on a change in one is seen."""
        found = imported_sources(names, self._locate)
        for name, (path, source) in found.items():
            self._sources.setdefault(path, source)
            if not self.is_rerun and self._is_programs(module := sys.modules.get(name)):
                assert module is not None
                self.modules[name] = module
                self.modules.setdefault(_top(name), sys.modules[_top(name)])
                _remember_namespace(module, module)
        return [source for _, source in found.values()]

    def run(self, module: ModuleType, path: Path) -> None:
        """Run a module's source. A failure leaves no trace of it here."""
        source = path.read_bytes()
        vars(module)["__builtins__"] = self.builtins
        try:
            with noting_reads(self._note_read):
                exec(compile(source, path, "exec", dont_inherit=True), vars(module))
        except BaseException:
            shared = module_metrics.declared_in(self.modules.values())
            module_metrics.unregister(m for m in module_metrics.declared_in([module]) if m not in shared)
            raise
        self._sources.setdefault(path, source)
        self.modules[module.__name__] = sys.modules.get(module.__name__, module)
        _remember_namespace(module, module)

    def _note_read(self, path: str) -> None:
        if path.endswith((".py", ".pyc")) or not is_own(path, self.directory):
            return
        file = Path(os.path.abspath(path))
        # Libraries list all of `sys.path` in search of plugins, and so the folder itself.
        if file not in self._data_files and file.resolve() != self.directory:
            self._data_files[file] = ()  # First, since making a folder's stamp lists it again.
            self._data_files[file] = stamp(file)

    def _is_programs(self, module: object) -> bool:
        """Whether it is a module of this folder that Python's own machinery has imported."""
        if (spec := _spec(module)) is None or _owner(module) is not None:
            return False
        places = [spec.origin] if spec.origin else spec.submodule_search_locations or ()
        return any(is_own(place, self.directory) for place in places)

    def _evict_foreign_copy(self, top: str) -> None:
        """Set aside a package that has the name of a local one, unless it is to be adopted."""
        present = sys.modules.get(top)
        if self._displaced is None or present is None or _owner(present) is self or not self._is_local(top):
            return
        if self.is_rerun or not self._is_programs(present):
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
        module, top = self.modules.get(name), self.modules.get(_top(name))
        if module is not None and top is not None and all(hasattr(module, each) for each in fromlist or ()):
            return module if fromlist else top
        with _process.lock, self._installed(stay=False, was_active=_process.active is self):
            self._evict_foreign_copy(_top(name))
            return builtins.__import__(name, globals, locals, fromlist or ())

    def find_spec(
        self, name: str, path: Sequence[str] | None = None, target: ModuleType | None = None
    ) -> machinery.ModuleSpec | None:
        """The `sys.meta_path` protocol."""
        # Another thread that looks for a module which is being replaced must not import a third copy.
        wanted = threading.get_ident() == self._thread or name in (self._displaced or ())
        return self.find(name, path) if wanted else None

    def find(self, name: str, path: Sequence[str] | None) -> machinery.ModuleSpec | None:
        """A local module that is for this version to run. A package of the program's imports its own."""
        if not self._is_local(_top(name)) or self._is_programs(sys.modules.get(_top(name))):
            return None
        return self._search(name, self._roots() if path is None else path)

    def _locate(self, name: str) -> machinery.ModuleSpec | None:
        """Where a local module is, without importing its package."""
        parent = name.rpartition(".")[0]
        if not parent:
            return self._search(name, self._roots()) if self._is_local(name) else None
        package = self._locate(parent)
        return package and self._search(name, package.submodule_search_locations or ())

    def _search(self, name: str, folders: Sequence[str]) -> machinery.ModuleSpec | None:
        for folder in folders:
            if spec := machinery.FileFinder(folder, (_FreshLoader, [".py"])).find_spec(name):
                spec.loader_state = self
                return spec
        return None

    def _roots(self) -> list[str]:
        """The folder itself, and what `sys.path` has inside it, such as `src`."""
        prefix = str(self.directory / "_")[:-1]
        inside = (entry for entry in map(str, sys.path) if entry.startswith(prefix))
        return [str(self.directory), *(entry for entry in inside if not is_installed(entry))]

    def _is_local(self, top: str) -> bool:
        if top in _NEVER_LOCAL:
            return False
        if top in self._local:
            return self._local[top]
        spec = self._search(top, self._roots())
        if spec is None and top not in sys.modules:
            return False  # Not remembered: the code being imported may yet add to sys.path.
        self._local[top] = local = spec is not None and not _yields_to_library(spec)
        return local


class _FreshLoader(machinery.SourceFileLoader):
    """Never reads bytecode, which passes for current after an edit of the same size in the same second."""

    def exec_module(self, module: ModuleType) -> None:
        owner = _owner(module)
        assert owner is not None
        owner.run(module, Path(self.path))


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
    return any(map(is_installed, [spec.origin or "", *(spec.submodule_search_locations or ())]))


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
