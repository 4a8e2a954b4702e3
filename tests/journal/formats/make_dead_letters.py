"""Stores a journal with every kind of dead letter: python -m tests.journal.formats.make_dead_letters

Run it with a release's package on the path, once for a new format. A released folder is never changed.
"""

import json
import sqlite3
import tempfile
import time
from contextlib import closing
from pathlib import Path

from tests.support.server import TIMEOUT, ServerProcess

FOLDER = Path(__file__).with_name("1-dead-letters")

SCRIPTS = {
    "nobody asked": ["fail"],
    "asker finished": [["try", "a", "fail"]],
    "asker waits": [["try", "a", "fail"], "wait"],
    "asker failed with it": [["ask", "a", "fail"]],
    "asker failed later": [["try", "a", "fail"], ["ask", "b", "fail"]],
    "chain failed": [["ask", "a", ["ask", "b", ["ask", "c", "fail"]]]],
    "chain caught at the top": [["try", "a", ["ask", "b", ["ask", "c", "fail"]]]],
    "chain caught by one that waits": [["try", "a", ["ask", "b", "fail"]], "wait"],
    "chain caught in the middle": [["ask", "a", ["try", "b", ["ask", "c", "fail"]], ["ask", "d"], "fail"]],
    "budget stop": [["try", "a", "fail"], ["ask", "b"], ["ask", "c", ["ask", "d", "spend"]]],
}


def play(server):
    """Run each script as far as it goes. Returns their threads' ids."""
    ids = {}
    for name, steps in SCRIPTS.items():
        body = {"to": "actor", "payload": {"name": "top", "steps": json.dumps(steps)}}
        ids[name] = server.http.post("/api/v1/inject", json=body).raise_for_status().json()["thread_id"]
        deadline = time.monotonic() + TIMEOUT
        while (thread := server.http.get(f"/api/v1/threads/{ids[name]}").json())["status"] == "active":
            if thread["waiting_for"]:
                break
            assert time.monotonic() < deadline, thread
            time.sleep(0.01)
    return ids


def main():
    with tempfile.TemporaryDirectory() as scratch:
        with ServerProcess(FOLDER / "organism.yaml", Path(scratch, "journal.db")) as server:
            ids = play(server)
        with closing(sqlite3.connect(server.store)) as db:
            db.execute("VACUUM INTO ?", [str(FOLDER / "journal.db")])
    (FOLDER / "ids.json").write_text(json.dumps(ids, indent=2) + "\n")


if __name__ == "__main__":
    main()
