"""Exponential backoff, for everything that tries again."""


def backoff_delay(failures: int, first: float, maximum: float) -> float:
    """The seconds to wait after so many failures in a row: `first`, doubled each time, up to `maximum`."""
    return min(first * (1 << min(failures - 1, 64)), maximum)  # A larger power could overflow a float.
