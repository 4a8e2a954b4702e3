"""Which of a conversation's files a request carries, and where. The model is told of those that it lacks."""

import re
from collections.abc import Iterator, Mapping, Sequence

import attrs

from xmlpipeline.models.attachments import DOCUMENTS, Attachment
from xmlpipeline.models.chat import ModelError, Prompt, Turn
from xmlpipeline.models.dialect import Api

MAX_FILES = 100
MAX_BYTES = 20 * 1024 * 1024
"""In one request. As base64, that keeps within the 32 MB of the strictest provider."""

_EVERYWHERE = r"image/(png|jpeg|gif|webp)|application/pdf"
_OFFICE = "|".join(map(re.escape, DOCUMENTS))
_TAKEN: Mapping[Api, tuple[str, str]] = {
    "messages": (_EVERYWHERE, "PNG, JPEG, GIF, WebP, PDF and text"),
    "chat": (_EVERYWHERE, "PNG, JPEG, GIF, WebP, PDF and text; `api: responses` adds office documents"),
    "responses": (f"{_EVERYWHERE}|{_OFFICE}", "PNG, JPEG, GIF, WebP, PDF, office documents and text"),
}
_ABOUT_FILES = re.compile(
    r"image|\bpdf|document\b|\bfile|multi.?modal|vision|content.{0,40}string", re.IGNORECASE
)


def sendable(prompt: Prompt) -> Prompt:
    """The prompt with only the files that its API takes. Raises `ModelError` if the task's own cannot go."""
    if not any(turn.files for turn in prompt.turns):
        return prompt
    pattern, in_words = _TAKEN[prompt.dialect.api]
    own = prompt.turns[prompt.task].files
    for file in own:
        if not file.size:
            raise ModelError(f"it cannot be given {file.label}: the file is empty")
        if not re.fullmatch(pattern, file.media_type):
            raise ModelError(f"it cannot be given {file.label}: its provider takes {in_words}")
    room = MAX_FILES - len(own), MAX_BYTES - sum(file.size for file in own)
    if min(room) < 0:
        raise ModelError(f"a request holds at most {MAX_FILES} files, of {MAX_BYTES >> 20} MiB in all")
    dropped = _to_drop([file for turn in prompt.turns for file in turn.files])
    turns, number = [], 0
    for index, turn in enumerate(prompt.turns):
        for file in turn.files:
            number += 1
            if not file.size:
                turn = _without(turn, file, "it is empty")
            elif not re.fullmatch(pattern, file.media_type):
                turn = _without(turn, file, "you cannot read files of that type")
            elif index != prompt.task and (number <= dropped or not file.data):
                turn = _without(turn, file, "there is no room for it")
        turns.append(turn)
    return attrs.evolve(
        prompt, turns=tuple(_out_of_results(turns) if prompt.dialect.api == "chat" else turns)
    )


def _to_drop(files: Sequence[Attachment]) -> int:
    """How many of the oldest must go. They go in large batches, so that requests seldom begin differently."""
    start = size = 0
    for end, file in enumerate(files, 1):
        size += file.size
        if size > MAX_BYTES or end - start > MAX_FILES:
            while size > MAX_BYTES or (
                end - start > 1 and (size > MAX_BYTES // 2 or end - start > MAX_FILES // 2)
            ):
                size -= files[start].size
                start += 1
    return start


def _without(turn: Turn, file: Attachment, why: str) -> Turn:
    files = tuple(other for other in turn.files if other is not file)
    return attrs.evolve(turn, text=f"{turn.text}\n[{file.label} is left out: {why}]", files=files)


def _out_of_results(turns: Sequence[Turn]) -> Iterator[Turn]:
    """In chat completions a result is text alone, so its files follow the last result as the user's."""
    files: list[Attachment] = []
    for turn, following in zip(turns, [*turns[1:], None], strict=True):
        files += turn.files if turn.role == "tool" else ()
        yield attrs.evolve(turn, files=()) if turn.role == "tool" else turn
        if files and (following is None or following.role != "tool"):
            yield Turn("user", "Those are the files of the tools' results.", files=tuple(files))
            files = []


def after_refusal(prompt: Prompt, sent: Prompt, said: str) -> Prompt | None:
    """The prompt with fewer files, if a server has refused one and there are any but the task's own.

    Those of earlier tasks go first, and those of this one's tools at a second refusal.
    """
    if not (any(turn.files for turn in sent.turns) and _ABOUT_FILES.search(said)):
        return None
    turns = list(prompt.turns)
    holders = [index for index, turn in enumerate(turns) if turn.files and index != prompt.task]
    for index in [index for index in holders if index < prompt.task] or holders:
        for file in turns[index].files:
            turns[index] = _without(turns[index], file, "the server refused it")
    return attrs.evolve(prompt, turns=tuple(turns)) if holders else None
