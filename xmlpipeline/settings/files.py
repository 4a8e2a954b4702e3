"""Reads the text files of a configuration, however an editor saved them."""

import stat
from pathlib import Path

from xmlpipeline.errors import Malformed, suggestion
from xmlpipeline.payloads import decode_text
from xmlpipeline.settings.mistakes import Mistake, Place

MAX_FILE = 4 * 1024 * 1024


def read_text(path: Path) -> str:
    """The file's text with `\\n` line ends. Raises `Mistake` for a file that cannot be read."""
    place = Place(str(path), 1, 1)
    try:
        if not stat.S_ISREG(path.stat().st_mode):
            raise Mistake("this is not an ordinary file", place)
        with path.open("rb") as file:
            content = file.read(MAX_FILE + 1)
    except FileNotFoundError:
        raise Mistake("there is no such file" + nearest_file(path), place) from None
    except OSError as error:
        raise Mistake(f"the file cannot be read: {error.strerror}", place) from None
    if len(content) > MAX_FILE:
        raise Mistake(f"the file is larger than {MAX_FILE >> 20} MiB", place)
    try:
        return decode_text(content).replace("\r\n", "\n").replace("\r", "\n")
    except (Malformed, UnicodeError):
        place = _first_bad_byte(content, path)
    raise Mistake("this is neither UTF-8 nor UTF-16 text; save the file as UTF-8", place)


def _first_bad_byte(content: bytes, path: Path) -> Place:
    lines = content.decode(errors="replace").partition("\ufffd")[0].split("\n")
    return Place(str(path), len(lines), len(lines[-1]) + 1)


def nearest_file(path: Path) -> str:
    """The tail of a message that offers the likeliest neighbour of a missing file, or nothing."""
    try:
        return suggestion(path.name, (other.name for other in path.parent.iterdir()))
    except OSError:
        return ""
