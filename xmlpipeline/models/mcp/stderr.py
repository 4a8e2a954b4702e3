"""What an MCP server's program writes to its standard error, as lines of our log with secrets masked."""

import logging
import os
import threading
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import TextIO

import trio

from xmlpipeline.settings.secrets import Redactor

logger = logging.getLogger(__name__)

MAX_LINE_LENGTH = 2000
TAIL_LINES = 5

_READ_SIZE = 65_536
"""Far more than is shown, so that a secret which begins in the part that is shown is masked whole."""


class StderrLog:
    """The standard error of one run of a server's program."""

    def __init__(self, server: str, redact: Redactor) -> None:
        self._server = server
        # A key in PEM form would otherwise slip through, a line at a time.
        self._redact = redact.including(line for secret in redact.secrets for line in secret.splitlines())
        self._last: deque[str] = deque(maxlen=TAIL_LINES)
        self._reader: threading.Thread | None = None

    @contextmanager
    def pipe(self) -> Iterator[TextIO]:
        """The end to give to the program. It is read until every process that holds it has closed it."""
        reading, writing = os.pipe()
        with open(writing, "w", encoding="utf-8") as sink:
            # A thread, because a pipe cannot be awaited on every system.
            self._reader = threading.Thread(target=self._relay, args=[reading], daemon=True)
            self._reader.start()
            yield sink

    def _relay(self, descriptor: int) -> None:
        with open(descriptor, encoding="utf-8", errors="replace") as source:
            at_start = True
            for part in iter(partial(source.readline, _READ_SIZE), ""):
                if at_start and part.strip():
                    line = self._redact(part).rstrip()
                    line = line if len(line) <= MAX_LINE_LENGTH else f"{line[:MAX_LINE_LENGTH]}..."
                    self._last.append(line)
                    logger.info("mcp %s: %s", self._server, line)
                at_start = part.endswith("\n")

    async def last_lines(self) -> list[str]:
        """The last lines of a program that has ended."""
        if self._reader is not None:
            await trio.to_thread.run_sync(self._reader.join, 2)
        return list(self._last.copy())
