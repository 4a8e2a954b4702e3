"""What a document costs a real server, from its inject to its last handler, and how `/health` fares."""

import os
import re
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import httpx

from benchmarks.server import Server

HEALTH_INTERVAL = 0.1


def journey(folder: Path, entries: int) -> dict[str, float]:
    """Seconds, processor seconds, the growth of the server's peak memory, and the slowest `/health`."""
    with (
        Server.of("documents", folder / "documents.db") as server,
        httpx.Client(base_url=server.url, timeout=300, trust_env=False) as http,
        ThreadPoolExecutor(1) as pool,
    ):
        _send(http, 10)
        before, used, slowest = _memory(server, "VmRSS"), _processor_seconds(server), 0.0
        sending = pool.submit(_send, http, entries)
        while not sending.done():
            started = time.perf_counter()
            http.get("/health").raise_for_status()
            slowest = max(slowest, time.perf_counter() - started)
            time.sleep(HEALTH_INTERVAL)
        return {
            "seconds": sending.result(),
            "processor": _processor_seconds(server) - used,
            "bytes": _memory(server, "VmHWM") - before,
            "health": slowest,
        }


def _send(http: httpx.Client, entries: int) -> float:
    entry = '<entry id="{}"><amount>19.90</amount><day>2030-01-31</day></entry>\n'
    document = f"<ledger>{''.join(map(entry.format, range(entries)))}</ledger>"
    started = time.perf_counter()
    answer = http.post("/api/v1/inject?to=passer&wait=300", content=document).json()
    if [reply["payload"] for reply in answer.get("replies", ())] != [{"text": "20.90"}]:
        raise RuntimeError(f"the edited document did not arrive: {answer}")
    return time.perf_counter() - started


def _processor_seconds(server: Server) -> float:
    user, system = Path(f"/proc/{server.process.pid}/stat").read_text().rpartition(")")[2].split()[11:13]
    return (int(user) + int(system)) / os.sysconf("SC_CLK_TCK")


def _memory(server: Server, name: str) -> int:
    status = Path(f"/proc/{server.process.pid}/status").read_text()
    return int(re.findall(rf"{name}:\s*(\d+) kB", status)[0]) * 1024
