"""What happened in a run, in order and in words."""

from collections import Counter
from hashlib import blake2b


class Trace:
    def __init__(self, clock):
        self._clock = clock
        self._entries = []
        self.coverage = Counter()
        """How often each kind of thing has happened."""

    def add(self, kind, *details):
        """The details are put into words only when the trace is read, so they must not change."""
        self.coverage[kind] += 1
        self._entries.append((self._clock.now, kind, details))

    def lines(self):
        return [f"{at:9.4f}  {kind:<26} {' '.join(map(str, details))}" for at, kind, details in self._entries]

    def digest(self):
        return blake2b(repr(self._entries).encode(), digest_size=16).hexdigest()


def short(id_):
    """The end of an id, which is its random part."""
    return id_[-5:]
