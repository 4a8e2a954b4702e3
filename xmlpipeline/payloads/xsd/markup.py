"""The pieces of text that an element is written in: its start tag, and what stands between its children."""

import re
from collections.abc import Mapping
from itertools import chain, count

from lxml import etree

from xmlpipeline.payloads.document import COMMENT_OR_PI
from xmlpipeline.payloads.escaping import NOT_XML, XML_SPACE
from xmlpipeline.payloads.xsd.names import Names, split_name
from xmlpipeline.payloads.xsd.sources import XML

Scope = Mapping[str, str]
"""The namespace of each prefix. The default one is under "", and is "" where there is none."""

_NAME = re.compile(r"<([^ />]+)")
_ATTRIBUTE = re.compile(r' ([^ =]+)="([^"]*)"')
_COMMENT_OR_PI = re.compile(f"({COMMENT_OR_PI})", re.DOTALL)


def escape(text: str) -> str:
    return text.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;").replace("\r", "&#13;")


def _quote(text: str) -> str:
    return escape(text).replace('"', "&quot;").replace("\t", "&#9;").replace("\n", "&#10;")


def prefixed(name: str, scope: Scope) -> str | None:
    """An element's name as it is written in `scope`; None if no prefix there has its namespace."""
    namespace, local = split_name(name)
    for prefix, each in scope.items():
        if each == namespace:
            return f"{prefix}:{local}" if prefix else local
    return None


class Tag:
    """A start tag that is being written, inside an element whose prefixes are `outer`."""

    def __init__(self, name: str, outer: Scope, names: Names) -> None:
        self.name = name
        self.scope = outer
        self.attributes: dict[str, tuple[str | None, str]] = {}
        """By full name: the prefix that it had, and its escaped text."""
        self.declared: dict[str, str] = {}
        self._names = names
        self._prefix: str | None = None

    def copy(self, written: str, outer: Scope, own: Scope) -> None:
        """Begin as the tag `written`, which had the prefixes `own` inside an element with `outer`."""
        self._prefix = _NAME.findall(written)[0].rpartition(":")[0]
        for name, text in _ATTRIBUTE.findall(written):
            prefix, _, local = name.rpartition(":")
            if name == "xmlns" or prefix == "xmlns":
                self._bind(prefix and local, own[prefix and local])
            else:
                namespace = XML if prefix == "xml" else prefix and own[prefix]
                self.attributes[f"{{{namespace}}}{local}" if namespace else local] = prefix, text
        for prefix, namespace in outer.items():
            if prefix not in self.declared and self.scope.get(prefix) != namespace:
                self._bind(prefix, namespace)

    def declare(self, prefix: str, namespace: object) -> None:
        """Raises `ValueError` if XML does not allow it."""
        if not isinstance(namespace, str) or NOT_XML.search(namespace) or (prefix and not namespace):
            raise ValueError(prefix)
        etree.QName(prefix or "default")
        if self.scope.get(prefix) != namespace and prefix != "xml":
            self._bind(prefix, namespace)

    def set(self, name: str, text: str) -> None:
        self.attributes[name] = self.attributes.get(name, (None,))[0], _quote(text)

    def provide_prefix(self, qualified_name: str) -> None:
        """Declare the prefix in a value, if it is the schema's and the document lacks it."""
        prefix = qualified_name.strip().rpartition(":")[0]
        if prefix not in self.scope and prefix in self._names.namespaces:
            self.declare(prefix, self._names.namespaces[prefix])

    def qualify(self, name: str, wanted: str | None = None, *, attribute: bool = False) -> str:
        """`name` with a prefix, which is declared here if there is none for it yet."""
        namespace, local = split_name(name)
        if not namespace:
            if not attribute and self.scope[""]:
                self._bind("", "")
            return local
        if namespace == XML:
            return f"xml:{local}"
        for prefix in chain(() if wanted is None else (wanted,), self.scope):
            if self.scope.get(prefix) == namespace and (prefix or not attribute):
                return f"{prefix}:{local}" if prefix else local
        own = [prefix for prefix, each in self._names.namespaces.items() if each == namespace]
        prefix = next(each for each in chain(own, (f"ns{n}" for n in count())) if each not in self.scope)
        self._bind(prefix, namespace)
        return f"{prefix}:{local}"

    def finish(self) -> tuple[str, str]:
        """The element's prefixed name, and the text of its attributes. After this, `scope` is final."""
        name = self.qualify(self.name, self._prefix)
        pairs = self.attributes.items()
        return name, "".join(
            [f' {self.qualify(each, prefix, attribute=True)}="{text}"' for each, (prefix, text) in pairs]
        )

    def declarations(self) -> str:
        pairs = self.declared.items()
        return "".join([f' xmlns{prefix and ":"}{prefix}="{_quote(each)}"' for prefix, each in pairs])

    def _bind(self, prefix: str, namespace: str) -> None:
        self.declared[prefix] = namespace
        self.scope = {**self.scope, prefix: namespace}


def has_text(between: str) -> bool:
    """Whether there is more than white space, comments and processing instructions."""
    return bool("".join(_COMMENT_OR_PI.split(between)[::2]).replace("&#13;", "").strip())


def with_text(between: str, text: str, *, keep_edges: bool) -> str:
    """`between` with `text` in place of its own. Comments stay, and so may the white space at its ends."""
    parts = _COMMENT_OR_PI.split(between)
    filled = [at for at in range(0, len(parts), 2) if has_text(parts[at])] or [0]
    first, last = parts[filled[0]], parts[filled[-1]]
    for at in range(filled[0], filled[-1] + 1, 2) if keep_edges else range(0, len(parts), 2):
        parts[at] = ""
    before, after = first[: len(first) - len(first.lstrip())], last[len(last.rstrip()) :]
    parts[filled[0]] = escape(text)
    if keep_edges:
        parts[filled[0]] = before + parts[filled[0]]
        parts[filled[-1]] += after
    return "".join(parts)


def indentation(between: str) -> str:
    """The white space that leads up to the next child, from its last line break on."""
    space = between[len(between.rstrip(XML_SPACE)) :]
    return space[max(space.rfind("\n"), 0) :]
