"""A conversation's files in the journal: each once in a thread, apart from the turns that name it."""

import base64
from collections.abc import Mapping, Sequence

import attrs

from xmlpipeline.journal import Journal, Record
from xmlpipeline.models.attachments import Attachment
from xmlpipeline.models.chat import Turn
from xmlpipeline.models.file_rules import MAX_BYTES, MAX_FILES

KIND = "conversation.file"


def record(thread_id: str, file: Attachment) -> Record:
    return Record(KIND, f"{thread_id} {file.digest}", {"data": file.base64}, thread_id=thread_id)


async def load(journal: Journal, turns: Sequence[Turn], threads: Mapping[str, str]) -> list[Turn]:
    """The turns with the data of as many of their newest files as one request can hold.

    `threads` has the id of the thread that stored each digest.
    """
    data: dict[str, bytes] = {}
    room = MAX_BYTES
    for file in reversed([file for turn in turns for file in turn.files][-MAX_FILES:]):
        if (room := room - file.size) < 0:
            break
        if file.digest not in data:
            found = await journal.record(KIND, f"{threads[file.digest]} {file.digest}")
            data[file.digest] = base64.b64decode(found.data["data"]) if found else b""

    def filled(turn: Turn) -> Turn:
        files = tuple(attrs.evolve(file, data=data.get(file.digest, b"")) for file in turn.files)
        return attrs.evolve(turn, files=files)

    return [filled(turn) if turn.files else turn for turn in turns]
