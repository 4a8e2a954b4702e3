"""`run --watch`: a reload whenever one of the organism's files is saved."""

import logging
import os
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path

import trio

from xmlpipeline.cli.wording import describe_reload
from xmlpipeline.config import OrganismSpec
from xmlpipeline.errors import Refusal
from xmlpipeline.organism import Organism

log = logging.getLogger("xmlpipeline")

INTERVAL = 0.2
MAX_NEIGHBOURS = 2000

_Stamps = dict[Path, tuple[int, int, int]]


async def reload_on_save(
    organism: Organism, task_status: trio.TaskStatus[None] = trio.TASK_STATUS_IGNORED
) -> None:
    """Returns when the organism begins to stop. A save that does not load is logged, and changes nothing.

    It polls. The files are few and known, and polling also sees saves by rename, links that are pointed
    elsewhere, and folders mounted from another machine, which send no notice of a change.
    """
    loaded = previous = await trio.to_thread.run_sync(_stamps, organism.spec)
    task_status.started()
    broken = False
    while True:
        await trio.sleep(INTERVAL)
        present = await trio.to_thread.run_sync(_stamps, organism.spec)
        if organism.stopping.is_set():
            return
        settled, previous = present == previous, present
        # A broken save may have named files that the running version has never read.
        watched = {*present, *loaded} if broken else _sources(organism.spec)
        if settled and any(present.get(path) != loaded.get(path) for path in watched):
            broken = not await _reload(organism)
            loaded = await trio.to_thread.run_sync(_stamps, organism.spec) | present


async def _reload(organism: Organism) -> bool:
    try:
        changes = await organism.reload()
    except Refusal as refusal:
        log.error("Not reloaded: %s", refusal)
        return False
    log.info("%s", describe_reload(changes))
    return True


def _sources(spec: OrganismSpec) -> set[Path]:
    return {*spec.sources, spec.directory / ".env"}


def _stamps(spec: OrganismSpec) -> _Stamps:
    stamps: _Stamps = {}
    for path in {*_sources(spec), *_neighbours(spec.directory)}:
        with suppress(OSError):
            status = path.stat()
            stamps[path] = (status.st_mtime_ns, status.st_size, status.st_ino)
    return stamps


def _neighbours(directory: Path) -> Iterator[Path]:
    """The modules and schemas among the first entries under `directory`, shallowest first."""
    folders, left = [directory], MAX_NEIGHBOURS
    for folder in folders:
        with suppress(OSError), os.scandir(folder) as entries:
            for entry in islice(entries, left):
                left -= 1
                if entry.name.startswith((".", "__pycache__", "node_modules")):
                    continue
                if entry.is_dir(follow_symlinks=False):
                    folders.append(Path(entry))
                elif entry.name.endswith((".py", ".xsd")):
                    yield Path(entry)
        if not left:
            return
