"""The package's interface."""

from collections.abc import Callable, Mapping
from types import ModuleType
from typing import Any

from xmlpipeline.serialization.classes import Classes, Unreadable
from xmlpipeline.serialization.exceptions import decode_error, encode_error
from xmlpipeline.serialization.values import Decoder, Documents, Encoder


class Codec:
    """Stores results and exceptions for one loaded configuration, as ASCII JSON. Safe in several threads."""

    def __init__(
        self, modules: Mapping[str, ModuleType], usable: Callable[[type], bool] | None = None
    ) -> None:
        """`modules` are the configuration's own, by name. They come before those in `sys.modules`.

        `usable` is for texts from outside the journal. They get only such classes, and cause no import.
        """
        self._classes = Classes(modules, usable)

    def loaded_class(self, ref: str) -> type | None:
        """The class that a stored value names, if it is still there."""
        try:
            found: type = self._classes.find(ref, lambda _: True)
        except Unreadable:
            return None
        return found

    def encode_value(self, value: object, documents: Documents | None = None) -> str:
        """Raises `Unstorable` for an unknown type, a cycle, or more than `values.MAX_DEPTH` levels."""
        return Encoder(self._classes, documents).dumps(value)

    def decode_value(self, text: str, documents: Documents | None = None) -> Any:
        """A new copy of the value, made of today's classes. Raises `Unreadable`."""
        return Decoder(self._classes, documents).loads(text)

    def encode_error(self, error: Exception) -> str:
        """At most 512 KiB. Never raises. For urllib's `HTTPError` it reads the body, and so may block."""
        return encode_error(self._classes, error)

    def decode_error(self, text: str) -> Exception:
        """The exception, or a stand-in with its name, its text and its loaded bases. Never raises."""
        return decode_error(self._classes, text)
