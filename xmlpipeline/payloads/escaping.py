"""Any text as XML content, and back.

XML 1.0 cannot hold most control characters, even as references. They travel as `_xHHHH_` (ECMA-376), and
an underscore that would be mistaken for the start of such an escape is itself escaped.
"""

import re

_FORBIDDEN = r"\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff"
_SPECIAL = re.compile(rf"[&<>\r_{_FORBIDDEN}]")
# It begins with one class of characters, which `re` searches for several times faster than for a choice.
_TO_ESCAPE = re.compile(rf"[_{_FORBIDDEN}](?:(?<!_)|(?=x[0-9A-Fa-f]{{4}}[_{_FORBIDDEN}]))")
_ESCAPED = re.compile(r"_x([0-9A-Fa-f]{4})_")

SURROGATE = re.compile(r"[\ud800-\udfff]")
NOT_XML = re.compile(rf"[{_FORBIDDEN}\ud800-\udfff]")
XML_SPACE = " \t\r\n"


def escape_text(text: str) -> str:
    """Element content from which a parser and `unescape` recover `text` exactly."""
    if _SPECIAL.search(text) is None:
        return text
    text = _TO_ESCAPE.sub(lambda match: f"_x{ord(match[0]):04X}_", text)
    # A parser would turn a literal CR into LF.
    return text.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;").replace("\r", "&#13;")


def escape_attribute(text: str) -> str:
    """As `escape_text`, for a double-quoted attribute, where a parser would turn tabs and LF into spaces."""
    return escape_text(text).replace('"', "&quot;").replace("\t", "&#9;").replace("\n", "&#10;")


def unescape(text: str) -> str:
    """Undo the `_xHHHH_` escapes in text that a parser has read."""
    if "_x" not in text:
        return text
    return _ESCAPED.sub(lambda match: chr(int(match[1], 16)), text)


def excerpt(text: str, limit: int = 80) -> str:
    """Outside text made short and printable, for an error message."""
    shown = text if len(text) <= limit else text[:limit] + "..."
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in shown)
