"""Strict readers for XML and JSON from outside. Their errors give a position and never quote the input."""

import json
import math
import re
from decimal import Decimal, InvalidOperation
from functools import partial
from typing import Any, NoReturn

from lxml import etree

from xmlpipeline.errors import Malformed, TooLarge
from xmlpipeline.payloads.decoding import decode_text
from xmlpipeline.payloads.escaping import SURROGATE, excerpt

MAX_DEPTH = 64
MAX_JSON_DEPTH = MAX_DEPTH + 8
"""Leaves room for the request around a payload of the greatest depth."""
MAX_ATTRIBUTES = 256
"""On one element. lxml takes quadratic time to list them."""
MAX_DIGITS = 4000
"""Just under the size at which Python refuses to convert an integer, which takes quadratic time."""

_DECLARED_ENCODING = re.compile(rb"""\s*<\?xml\s[^>]{0,200}?encoding\s*=\s*["']([^"']{1,60})["']""")
_DOCTYPE = re.compile(r"(?:[\s\ufeff]+|<\?.*?\?>|<!--.*?-->)*+(<!DOCTYPE)", re.DOTALL | re.IGNORECASE)
_BARE_DOCTYPE = re.compile(
    r"""<!DOCTYPE\s++[^\s<>\[\]"']++(?:\s++(?:SYSTEM|PUBLIC)(?:\s++(?:"[^"]*+"|'[^']*+')){1,2})?"""
    r"\s*+(?:\[\s*+\]\s*+)?>"
)
_VALUE = r"""\s*+=\s*+(?:"[^"<]*+"|'[^'<]*+')"""
_ATTRIBUTE = rf"(?:\s++xmlns(?::[^\s=<>]++)?{_VALUE})*+\s++[^\s=<>]++{_VALUE}"
_CROWDED_TAG = re.compile(
    r"<(?:!--.*?(?:-->|\Z)|!\[CDATA\[.*?(?:\]\]>|\Z)|\?.*?(?:\?>|\Z)"
    rf"|([^\s<>]++)(?:{_ATTRIBUTE}){{{MAX_ATTRIBUTES + 1}}})",
    re.DOTALL | re.ASCII,
)
"""A start tag with too many attributes, namespaces apart; or, with no group, a part that holds no tags."""
_TOO_DEEP_XPATH = "boolean(" + "/*" * (MAX_DEPTH + 1) + ")"
_XML_TOO_DEEP = f"the XML is nested more than {MAX_DEPTH} elements deep"
_TRAILING_COMMA = "a comma cannot come before a closing bracket"
_JSON_TOO_DEEP = f"the JSON is nested more than {MAX_JSON_DEPTH} levels deep"
_NEXT_VALUE = r"""(?:[^",\[{]++|"(?:[^"\\]++|\\.)*+")*+(?:,|[\[{])"""
"""Up to the next comma or opening bracket that is not in a string."""
_HOW_TO_ALLOW_MORE = "limits.max_payload or server.max_body can raise that"
_ESCAPED_SURROGATE = re.compile(r"\\u[dD][89a-fA-F]")

# libxml2's own messages quote the document, which may hold a secret.
_BARE_MARKUP = "in text, write & as &amp; and < as &lt;"
_XML_ERRORS = {
    "ERR_DOCUMENT_EMPTY": "expected an element",
    "ERR_DOCUMENT_END": "there is more after the root element",
    "ERR_TAG_NAME_MISMATCH": "the closing tag does not match the open element",
    "ERR_TAG_NOT_FINISHED": "the document ends before its elements are closed",
    "ERR_GT_REQUIRED": f"a tag is not closed with >; {_BARE_MARKUP}",
    "ERR_NAME_REQUIRED": f"expected a name; {_BARE_MARKUP}",
    "ERR_ENTITYREF_SEMICOL_MISSING": f"unfinished entity; {_BARE_MARKUP}",
    "ERR_UNDECLARED_ENTITY": "unknown entity; XML has only &amp; &lt; &gt; &quot; &apos; and numbers",
    "ERR_INVALID_CHAR": "XML cannot hold this character; write it as _xHHHH_",
    "ERR_RESOURCE_LIMIT": f"it is nested more than {MAX_DEPTH} elements deep, or a name is too long",
    "NS_ERR_UNDEFINED_NAMESPACE": "a namespace prefix is not declared",
}
_JSON_HINTS = (
    ("'\\{", "the single quotes arrived too, as from Windows' cmd; send a file, with curl's -d @FILE"),
    ("['\u2018\u2019\u201c\u201d\u201e]", 'text goes between straight double quotes (")'),
    ("//|/\\*|#", "JSON has no comments"),
    ("```", "remove the Markdown fence"),
    ("\xa0", "there is a no-break space where JSON needs a plain one"),
    ("(True|False|None)\\b", "JSON writes true, false and null"),
    (r"\w+=", 'this is a form; send JSON, such as {"name": "value"}'),
)
"""What the text at a fault starts with, and what to say of it."""


def new_parser(*, comments: bool = False) -> etree.XMLParser:
    """A parser of UTF-8 that loads nothing and repairs nothing. For one thread at a time."""
    return etree.XMLParser(
        encoding="utf-8",
        resolve_entities=False,
        no_network=True,
        remove_comments=not comments,
        remove_pis=not comments,
        collect_ids=False,
        huge_tree=True,  # Size is limited by the organism's `max_payload`, not at libxml2's 10 MB.
    )


def parse_xml(
    document: bytes | str, charset: str | None = None, *, comments: bool = False, max_nodes: int | None = None
) -> etree._Element:
    """The root element; only with `comments` has it those and processing instructions. Raises `Malformed`.

    Bytes are decoded by their byte-order mark, else `charset`, else their declaration, else as UTF-8.
    With more than `max_nodes` elements, attributes and comments, it raises `TooLarge` and builds nothing.
    """
    text = _without_doctype(xml_text(document, charset))
    if max_nodes is not None and len(text) > max_nodes:
        _refuse_wide_xml(text, max_nodes)
    if text.count("=") > MAX_ATTRIBUTES and any(found[1] for found in _CROWDED_TAG.finditer(text)):
        raise Malformed(f"an XML element has more than {MAX_ATTRIBUTES} attributes")
    parser = new_parser(comments=comments)
    try:
        root = etree.fromstring(text.encode(), parser)
    except etree.XMLSyntaxError:
        raise Malformed(describe_xml_error(parser)) from None
    if text.count("<") > MAX_DEPTH and root.xpath(_TOO_DEEP_XPATH):
        raise Malformed(_XML_TOO_DEEP)
    return root


def _refuse_wide_xml(text: str, limit: int) -> None:
    """Text that looks like markup counts too, but then takes at least as much room in a payload."""
    attributes = min(text.count("="), (text.count('"') + text.count("'")) // 2)
    if text.count("<") - text.count("</") + attributes > limit:
        raise TooLarge(f"the XML has more than {limit} elements and attributes; {_HOW_TO_ALLOW_MORE}")


def xml_text(document: bytes | str, charset: str | None = None) -> str:
    """The text that a parser of UTF-8 is to be given. Raises `Malformed`."""
    if isinstance(document, bytes):
        declared = _DECLARED_ENCODING.match(document)
        document = decode_text(document, charset or (declared[1].decode("latin-1") if declared else None))
    text = document.removeprefix("\ufeff")
    if text.lstrip().startswith("<?xml"):
        text = text.lstrip()
    _refuse_surrogates(text, "XML")
    if "\0" in text:  # libxml2 would take it for the end of the document.
        line = text.count("\n", 0, text.index("\0")) + 1
        raise Malformed(f"malformed XML at line {line}: {_XML_ERRORS['ERR_INVALID_CHAR']}")
    return text


def _without_doctype(text: str) -> str:
    """`text` with spaces in place of a DOCTYPE that declares nothing, so that the parser never meets one."""
    if (start := _DOCTYPE.match(text)) and (doctype := _BARE_DOCTYPE.match(text, start.start(1))):
        text = text[: doctype.start()] + re.sub(r"[^\r\n]", " ", doctype[0]) + text[doctype.end() :]
    if _DOCTYPE.match(text):
        raise Malformed("a DOCTYPE may name a DTD and no more; write out its entities and remove the rest")
    return text


def parsed_copy(document: str | bytes | etree._Element, *, comments: bool = False) -> etree._Element:
    """A strictly parsed tree that is shared with nobody, however the document was given."""
    return parse_xml(
        document if isinstance(document, str | bytes) else document_text(document), comments=comments
    )


def document_text(element: etree._Element) -> str:
    """The element's text; for a root, with the comments and processing instructions around it."""
    nodes = [element]
    if element.getparent() is None:
        nodes = [*reversed(list(element.itersiblings(preceding=True))), element, *element.itersiblings()]
    return "".join([etree.tostring(node, encoding="unicode", with_tail=False) for node in nodes])


def describe_xml_error(parser: Any) -> str:
    """Where and why the parser has just failed."""
    for fault in parser.error_log.filter_from_errors():
        fallback = fault.type_name.rpartition("ERR_")[2].replace("_", " ").lower()
        reason = _XML_ERRORS.get(fault.type_name, fallback)
        return f"malformed XML at line {fault.line}, column {fault.column}: {reason}"
    return "malformed XML: expected an element"


def _refuse_surrogates(text: str, language: str) -> None:
    if not text.isascii() and SURROGATE.search(text):
        raise Malformed(f"malformed {language}: it holds a lone surrogate, which is not a Unicode character")


class LongFloat(float):
    """A JSON number with digits that a float does not keep. A decimal takes them from `exact`."""

    __slots__ = ("exact",)

    exact: Decimal


def parse_json(
    document: bytes | str, charset: str | None = None, *, zeros: bool = False, max_values: int | None = None
) -> Any:
    """The value of a JSON text. Raises `Malformed`.

    Integers are exact. Repeated keys, NaN, numbers beyond a float's range and lone surrogates are refused.
    With `zeros`, which is for payloads, `19.90` is a `LongFloat` too.
    With more than `max_values` commas and opening brackets, it raises `TooLarge` and builds nothing.
    """
    text = decode_text(document, charset) if isinstance(document, bytes) else document.removeprefix("\ufeff")
    _refuse_surrogates(text, "JSON")
    if max_values is not None and len(text) > max_values:
        refuse_wide_json(text, max_values)
    try:
        value = _DECODERS[zeros].decode(text)
    except json.JSONDecodeError as error:
        reason = _describe_json_error(error)
        raise Malformed(f"malformed JSON at line {error.lineno}, column {error.colno}: {reason}") from None
    except RecursionError:
        raise Malformed(_JSON_TOO_DEEP) from None
    if text.count("[") + text.count("{") > MAX_JSON_DEPTH:
        _refuse_deep_json(value)
    if _ESCAPED_SURROGATE.search(text):
        _refuse_surrogates(json.dumps(value, ensure_ascii=False), "JSON")
    return value


def _describe_json_error(error: json.JSONDecodeError) -> str:
    reason = error.msg.removesuffix(" at").removesuffix(" starting")
    if "trailing comma" in reason:  # Python 3.13 names this slip, and points at the comma.
        return _TRAILING_COMMA
    if "Expecting" not in reason:
        return reason
    rest = error.doc[error.pos : error.pos + 100]
    if rest.startswith(("}", "]")) and error.doc[: error.pos].rstrip().endswith(","):
        return _TRAILING_COMMA
    return next((advice for start, advice in _JSON_HINTS if re.match(start, rest)), reason)


def refuse_wide_json(text: str, limit: int) -> None:
    """Raise `TooLarge` if it has more than `limit` commas and opening brackets outside its strings."""
    if sum(map(text.count, ",[{")) > limit and re.match(f"(?:{_NEXT_VALUE}){{{limit + 1}}}+", text):
        raise TooLarge(f"the JSON has more than {limit} values; {_HOW_TO_ALLOW_MORE}")


def _refuse_deep_json(value: object) -> None:
    level: list[Any] = [value] if isinstance(value, dict | list) else []
    for _ in range(MAX_JSON_DEPTH):
        level = [
            child
            for parent in level
            for child in (parent.values() if type(parent) is dict else parent)
            if type(child) is dict or type(child) is list
        ]
        if not level:
            return
    raise Malformed(_JSON_TOO_DEEP)


def _read_object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    members = dict(pairs)
    if len(members) < len(pairs):
        seen = set()
        for key, _ in pairs:
            if key in seen:
                raise Malformed(f"malformed JSON: the key '{excerpt(key)}' appears twice in one object")
            seen.add(key)
    return members


def _read_integer(text: str) -> int:
    if len(text.removeprefix("-")) > MAX_DIGITS:
        raise Malformed(f"malformed JSON: a number has more than {MAX_DIGITS} digits")
    return int(text)


def _read_fraction(zeros: bool, text: str) -> float:
    number = float(text)
    if not math.isfinite(number):
        raise Malformed("malformed JSON: a number is too large for a float; send it as text")
    if repr(number) == text:
        return number
    try:
        exact = Decimal(text)
    except InvalidOperation:
        raise Malformed("malformed JSON: a number's exponent is out of range") from None
    if not zeros and exact == Decimal(repr(number)):
        return number
    long = LongFloat(number)
    long.exact = exact
    return long


def _refuse_constant(name: str) -> NoReturn:
    raise Malformed(f'malformed JSON: {name} is not a JSON value; a float field takes the text "{name}"')


_DECODERS = {
    zeros: json.JSONDecoder(
        object_pairs_hook=_read_object,
        parse_int=_read_integer,
        parse_float=partial(_read_fraction, zeros),
        parse_constant=_refuse_constant,
    )
    for zeros in (False, True)
}
