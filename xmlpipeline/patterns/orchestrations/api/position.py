"""How far a client has got in a run's stream. It is the `id` of each frame, from which a stream resumes."""

import enum
import re
import zlib
from typing import Self

import attrs

from xmlpipeline.errors import validation_error
from xmlpipeline.web.sse import LAST_EVENT_ID

_FORM = re.compile(r"([\w-]{1,64})\.(\d{1,15})\.(\d{1,15})\.(\d{1,10})\.([0-4])", re.ASCII)


class Stage(enum.IntEnum):
    """The latest of the closing frames that has been sent."""

    RUNNING = 0
    CHUNK = 1
    ERROR = 2
    COMPLETED = 3
    COMPLETE = 4


@attrs.define
class Position:
    """Deltas are not journalled, so it has the length and the checksum of those that may be the answer."""

    run_id: str
    seq: int = 0
    length: int = 0
    checksum: int = 0
    stage: Stage = Stage.RUNNING

    @classmethod
    def parse(cls, text: str) -> Self:
        if (found := _FORM.fullmatch(text)) is None:
            raise validation_error(LAST_EVENT_ID, "is not the id of a frame of an orchestration's stream")
        return cls(found[1], int(found[2]), int(found[3]), int(found[4]), Stage(int(found[5])))

    def __str__(self) -> str:
        return f"{self.run_id}.{self.seq}.{self.length}.{self.checksum}.{self.stage:d}"

    def add_text(self, delta: str) -> None:
        self.length += len(delta)
        self.checksum = _checksum(delta, self.checksum)

    def clear_text(self) -> None:
        self.length = self.checksum = 0

    def has_start_of(self, content: str) -> bool:
        return self.length <= len(content) and _checksum(content[: self.length]) == self.checksum


def _checksum(text: str, earlier: int = 0) -> int:
    return zlib.crc32(text.encode(errors="surrogatepass"), earlier)
