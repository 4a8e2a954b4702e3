"""A server in a process of its own."""

import os
import re
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Self

ROOT = Path(__file__).parents[1]
ORGANISMS = Path(__file__).with_name("organisms")
START_TIMEOUT = 120.0


class Server:
    """Runs `python -m MODULE ... --port PORT`, which must print its URL. It keeps its port across starts.

    Another `python` runs the module that is installed for it, and not the one in this folder.
    `env` adds to the environment.
    """

    def __init__(
        self, *arguments: str, python: str | None = None, env: Mapping[str, str] | None = None
    ) -> None:
        self.port = 0
        self._command = [*([python, "-I"] if python else [sys.executable]), "-m", *arguments]
        self._env = env or {}
        self._log = tempfile.TemporaryFile("a+b")  # noqa: SIM115 (closed on exit)
        self.process: subprocess.Popen[bytes]

    @classmethod
    def of(cls, organism: str, store: str | Path, *more: str, env: Mapping[str, str] | None = None) -> Self:
        return cls(
            "xmlpipeline", "run", str(ORGANISMS / f"{organism}.yaml"), "--store", str(store), *more, env=env
        )

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *error: object) -> None:
        self.kill()
        self._log.close()

    @property
    def url(self) -> str:
        return f"http://127.0.0.1:{self.port}"

    @property
    def log(self) -> str:
        """What it has printed, over all its starts."""
        return os.pread(self._log.fileno(), 2**24, 0).decode(errors="replace")

    def spawn(self) -> None:
        """Start it, without waiting until it listens."""
        self._earlier = os.fstat(self._log.fileno()).st_size
        command = [*self._command, "--port", str(self.port)]
        self.process = subprocess.Popen(
            command, cwd=ROOT, env={**os.environ, **self._env}, stdout=self._log, stderr=subprocess.STDOUT
        )

    def start(self) -> None:
        self.spawn()
        self.wait_until_listening()

    def wait_until_listening(self) -> None:
        deadline = time.monotonic() + START_TIMEOUT
        while not (found := re.search(r"http://127\.0\.0\.1:(\d+)\D", self._output())):
            if self.process.poll() is not None or time.monotonic() > deadline:
                self.kill()
                raise RuntimeError(f"the server did not start:\n{self._output()}")
            time.sleep(0.005)
        self.port = int(found[1])

    def kill(self) -> None:
        self.process.send_signal(signal.SIGKILL)
        self.process.wait()

    def _output(self) -> str:
        return os.pread(self._log.fileno(), 2**20, self._earlier).decode(errors="replace")
