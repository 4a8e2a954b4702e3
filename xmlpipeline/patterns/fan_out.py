"""The limit on how much one text may be multiplied by being given to many agents."""

from xmlpipeline.errors import TooLarge

MAX_COPIED = 64 * 1024 * 1024
"""In characters, over all copies."""


def check_copies(what: str, size: int, copies: int, receivers: str) -> None:
    """Raise `TooLarge` if `size` characters for each of so many receivers are over the limit."""
    if size * copies > MAX_COPIED:
        raise TooLarge(f"{what}: {size} characters for each of {copies} {receivers} exceed {MAX_COPIED}")
