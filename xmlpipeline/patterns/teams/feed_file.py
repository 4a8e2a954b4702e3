"""A copy of a team's feed in a file of JSON lines, for clients that follow a file and not the API."""

import json
import os
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

import trio

from xmlpipeline.patterns.kernel import Journal, to_iso
from xmlpipeline.patterns.teams.feed import FeedMessage, read_feed


class FeedFile:
    """Adds the messages that the file lacks. So a crash doubles none, and others may add lines too."""

    def __init__(self, folder: Path, team_id: str) -> None:
        self._team_id = team_id
        self._path = folder / team_id / "messages.jsonl"
        self._seq = 0
        self._offset = 0
        self._ids: set[str] = set()

    async def update(self, journal: Journal) -> None:
        """Raises `OSError`."""
        if messages := await read_feed(journal, self._team_id, after=self._seq):
            await trio.to_thread.run_sync(self._append, messages)
            self._seq = messages[-1].seq

    def _append(self, messages: list[FeedMessage]) -> None:
        self._path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        with open(self._path, "a+b", opener=_open_private) as file:
            ends_whole = self._read_ids(file)
            lines = [self._line(message) for message in messages if message.id not in self._ids]
            file.write(b"".join(lines if ends_whole else [b"\n", *lines]))

    def _read_ids(self, file: BinaryIO) -> bool:
        """Note the ids in the lines that are new, and say whether the last has its line break."""
        file.seek(self._offset)
        line = b"\n"
        for line in file:
            with suppress(ValueError, LookupError, TypeError):
                self._ids.add(json.loads(line)["id"])
        self._offset = file.tell()
        return line.endswith(b"\n")

    def _line(self, message: FeedMessage) -> bytes:
        fields = {
            "id": message.id,
            "teamId": self._team_id,
            "from": message.sender,
            "to": message.to,
            "content": message.content,
            "type": message.kind,
            "timestamp": to_iso(message.at),
        }
        return f"{json.dumps(fields)}\n".encode()


def _open_private(path: str, flags: int) -> int:
    return os.open(path, flags | os.O_NOFOLLOW, 0o600)
