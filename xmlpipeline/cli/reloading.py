"""Reloads that no request asks for: at SIGHUP, and with `run --watch` whenever a file is saved."""

import logging
import os
from collections.abc import AsyncIterable, Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path

import trio

from xmlpipeline.cli.format import describe_reload
from xmlpipeline.config import OrganismSpec
from xmlpipeline.errors import Refusal
from xmlpipeline.organism import Organism
from xmlpipeline.web.audit import Action, audited

log = logging.getLogger("xmlpipeline")

POLL_INTERVAL = 0.2
MAX_NEIGHBOURS = 2000

_Stamps = dict[Path, tuple[int, int, int]]


async def reload_on_hangup(organism: Organism, hangups: AsyncIterable[None]) -> None:
    async for _ in hangups:
        if not organism.stopping.is_set():
            await _reload(organism, "SIGHUP")


async def reload_on_save(
    organism: Organism, task_status: trio.TaskStatus[None] = trio.TASK_STATUS_IGNORED
) -> None:
    """Reload at each save, until the organism stops. A save that does not load is only logged.

    It polls. The files are few and known, and polling also sees saves by rename, links that are pointed
    elsewhere, and folders mounted from another machine, which send no notice of a change.
    """
    broken = False

    async def look(*, around: bool) -> _Stamps:
        return await trio.to_thread.run_sync(_stamps, organism.spec, around)

    loaded = previous = await look(around=False)
    task_status.started()
    while True:
        await trio.sleep(POLL_INTERVAL)
        # A broken save may have named files that the running version has never read.
        present = await look(around=broken)
        if organism.stopping.is_set():
            return
        if present == previous and present != loaded:  # Changed, and no longer changing.
            before = await look(around=True)
            broken = not await _reload(organism, "--watch")
            # As they were before the reload, so that a save during it leads to another.
            now = {} if broken else await look(around=False)
            loaded = before if broken else {path: before.get(path, stamp) for path, stamp in now.items()}
        previous = present


async def _reload(organism: Organism, cause: str) -> bool:
    action = Action("organism.reload", detail=cause, partial_statuses=(409,))
    try:
        changes = await audited(organism.pump, None, action, {}, organism.reload)
    except Refusal as refusal:
        log.error("Not reloaded: %s", refusal)
        return False
    log.info("%s", describe_reload(changes))
    return True


def _stamps(spec: OrganismSpec, around: bool) -> _Stamps:
    stamps: _Stamps = {}
    for path in {*spec.sources, spec.directory / ".env", *(_neighbours(spec.directory) if around else ())}:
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
