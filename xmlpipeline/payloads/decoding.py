"""Bytes to text, for files and bodies as people really save them."""

import codecs

from xmlpipeline.errors import Malformed
from xmlpipeline.payloads.escaping import excerpt

# UTF-32 first: its little-endian mark begins with UTF-16's.
_BOMS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
# Python has codecs that are no character sets. Some take quadratic time; UTF-7 can disguise markup.
_NOT_CHARSETS = frozenset(
    {"idna", "punycode", "unicode-escape", "raw-unicode-escape", "undefined", "utf-7", "charmap"}
)
_SNIFFED_BYTES = 512


def decode_text(data: bytes, charset: str | None = None) -> str:
    """The text of `data`, without a byte-order mark. Raises `Malformed`, naming the line, if there is none.

    A byte-order mark decides; then the zero bytes of unmarked UTF-16 or UTF-32; then `charset`; else UTF-8.
    """
    encoding = _detected_encoding(data) or _named_encoding(charset)
    try:
        return data.decode(encoding).removeprefix("\ufeff")
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(encoding, "replace").count("\n") + 1
        raise Malformed(f"line {line} is not valid {encoding.upper()}; save the text as UTF-8") from None


def _detected_encoding(data: bytes) -> str | None:
    for mark, encoding in _BOMS:
        if data.startswith(mark):
            return encoding
    head = data[:_SNIFFED_BYTES]
    if b"\0" not in head or len(data) % 2:
        return None
    if len(data) % 4 == 0:
        if not any(head[3::4]) and max(head[2::4]) <= 0x10:
            return "utf-32-le"
        if not any(head[0::4]) and max(head[1::4]) <= 0x10:
            return "utf-32-be"
    even, odd = head[0::2].count(0), head[1::2].count(0)
    # One stray NUL does not make a UTF-8 file UTF-16.
    if max(even, odd) < len(head) / 16:
        return None
    return "utf-16-le" if odd >= even else "utf-16-be"


def _named_encoding(charset: str | None) -> str:
    if not charset:
        return "utf-8"
    try:
        name = codecs.lookup(charset).name
        if name in _NOT_CHARSETS:
            raise LookupError(name)
        b" ".decode(name, "ignore")  # Raises LookupError for codecs such as zlib, which do not yield text.
    except (LookupError, ValueError):
        raise Malformed(f"unknown character encoding '{excerpt(charset)}'; use UTF-8") from None
    # Real UTF-16 was recognised by its bytes. Here the label has outlived a conversion to UTF-8.
    return "utf-8" if name.startswith(("utf-16", "utf-32")) else name
