"""A shape is the compiled form of one annotation: it checks, writes, reads and describes its values."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

from lxml import etree

from xmlpipeline.payloads.escaping import XML_SPACE, excerpt
from xmlpipeline.payloads.problems import Unreadable

XS = "http://www.w3.org/2001/XMLSchema"
XSI = "http://www.w3.org/2001/XMLSchema-instance"
NIL = f' xmlns:xsi="{XSI}" xsi:nil="true"'
MASK = "***"

_NIL_ATTRIBUTE = f"{{{XSI}}}nil"
_IGNORED_ATTRIBUTES = (_NIL_ATTRIBUTE, f"{{{XSI}}}noNamespaceSchemaLocation", f"{{{XSI}}}schemaLocation")

JsonSchema = dict[str, Any]


class XsdTypes:
    """The named types of one XSD, gathered while its shapes describe themselves."""

    def __init__(self) -> None:
        self._names: dict[object, str] = {}
        self._definitions: dict[str, str] = {}

    def define(self, key: object, hint: str, kind: str, body: Callable[[], str]) -> str:
        """The name of the type for `key`. `body` is called once, and may refer to the type itself."""
        if key in self._names:
            return self._names[key]
        name, count = hint, 1
        while name in self._definitions:
            count += 1
            name = f"{hint}.{count}"
        self._names[key] = name
        self._definitions[name] = ""
        self._definitions[name] = f'<xs:{kind} name="{name}">{body()}</xs:{kind}>'
        return name

    def document(self, root: str, root_type: str) -> str:
        schema = etree.fromstring(
            f'<xs:schema xmlns:xs="{XS}"><xs:element name="{root}" type="{root_type}"/>'
            f"{''.join(self._definitions.values())}</xs:schema>"
        )
        return etree.tostring(schema, encoding="unicode", pretty_print=True)


class Shape(ABC):
    """The compiled form of one annotation of a payload. It is immutable once compiled.

    `xml` and `view` are given only what `validate` returned, and never None.
    """

    nullable = False
    children = ""
    """The child elements that the XML content consists of, in words; empty where the content is text."""

    @abstractmethod
    def validate(self, value: Any, levels: int) -> Any:
        """A checked copy of a Python or JSON value, or `Mismatch`. `levels` more levels may be nested."""

    @abstractmethod
    def xml(self, value: Any, secrets: list[str] | None) -> str:
        """The content of the value's element. Given `secrets`, secret fields are masked and noted there."""

    @abstractmethod
    def view(self, value: Any) -> str:
        """JSON text, with secret fields masked."""

    @abstractmethod
    def read(self, element: etree._Element) -> Any:
        """The element's content in a form for `validate` to judge; `Unreadable` where there is none."""

    @abstractmethod
    def xsd_type(self, types: XsdTypes, hint: str) -> str:
        """The name of the XSD type, defined in `types` (under a name like `hint`) unless it is built in."""

    @abstractmethod
    def json_schema(self, definitions: dict[str, JsonSchema]) -> JsonSchema:
        """A fresh JSON Schema. Recursive classes go into `definitions`."""

    @abstractmethod
    def example(self, within: tuple["Shape", ...]) -> Any:
        """A JSON value. `within` holds the enclosing structs, so that a recursive one can end."""

    def parts(self) -> Sequence["Shape"]:
        """The shapes directly inside this one."""
        return ()

    def is_recursive(self, within: tuple["Shape", ...]) -> bool:
        """Whether it is, or directly holds, one of the structs that enclose it."""
        return self in within


def reachable(start: Shape) -> set[Shape]:
    """`start` and every shape inside it."""
    seen = {start}
    pending = [start]
    while pending:
        fresh = set(pending.pop().parts()) - seen
        seen |= fresh
        pending += fresh
    return seen


def read_element(shape: Shape, element: etree._Element, own_attribute: str = "") -> Any:
    """`shape.read`, after the checks that every element needs: attributes, nil and misplaced content."""
    attributes = element.attrib
    if attributes:
        for name in attributes:
            if name != own_attribute and name not in _IGNORED_ATTRIBUTES:
                return Unreadable(f"unexpected attribute '{excerpt(str(name))}'")
        if element.get(_NIL_ATTRIBUTE, "").strip() in ("true", "1"):
            has_content = len(element) or _is_text(element.text)
            return Unreadable("a nil element must be empty") if has_content else None
    if not shape.children:
        if len(element):
            return Unreadable("expected text, got child elements; in text, write < as &lt;")
    elif _is_text(element.text) or any(_is_text(child.tail) for child in element):
        return Unreadable(f"expected {shape.children}, got text")
    return shape.read(element)


def _is_text(text: str | None) -> bool:
    return bool(text and text.strip(XML_SPACE))


def element_xsd(name: str, shape: Shape, type_name: str, occurs: str = "", body: str = "") -> str:
    nillable = ' nillable="true"' if shape.nullable else ""
    return f'<xs:element name="{name}" type="{type_name}"{occurs}{nillable}>{body}</xs:element>'
