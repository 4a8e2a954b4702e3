"""From a tree to its dict, in xmlschema's default convention. It refuses nothing."""

from typing import Any

from xmlpipeline.payloads.document import Node, Origin
from xmlpipeline.payloads.shape import XSI
from xmlpipeline.payloads.xsd.content import XSI_NIL, XSI_TYPE, Child, Content
from xmlpipeline.payloads.xsd.names import builtin_names, split_name

HINTS = (f"{{{XSI}}}schemaLocation", f"{{{XSI}}}noNamespaceSchemaLocation")
_TRUE = ("true", "1")


class Reader:
    """Reads one element of `origin`, which is at `position`, and all that is in it.

    With `prefixes`, the namespaces that an element declares are among its keys.
    """

    def __init__(self, origin: Origin, position: int, prefixes: bool) -> None:
        self._origin = origin
        self._next = position
        self._prefixes = prefixes

    def read(self, element: Any, child: Child) -> Any:
        position, content = self._next, child.content
        self._next += 1
        written, nodes = element.items(), len(element)
        if content.group is None and not (written or nodes or content.defaults or self._prefixes):
            return content.read_text(element.text or child.default)
        if child.skipped or (nodes and content.group is None) or (written and element.get(XSI_TYPE)):
            content = child.content_of(element)
        members = Node()
        if self._prefixes:
            members.update(_declared_namespaces(element))
        if content.defaults:
            written += [pair for pair in content.defaults if element.get(pair[0]) is None]
        nil = False
        for name, text in written:
            if name not in HINTS:
                key, read = content.attribute_reader(name)
                members[key] = read(text)
                nil = nil or (name == XSI_NIL and text.strip() in _TRUE)
        elements = list(element.iterchildren("*")) if nodes else ()
        if elements:
            self._read_children(element, elements, content, members)
        else:
            self._next += nodes
            value = None if nil else _read_text(element, child, content)
            if not written and not (members and _shows_namespaces(element, content, value, members)):
                return value
            if value is not None:
                members["$"] = value
            if len(members) == (value is not None) or (nil and len(members) == 1):
                return value
        members.origin, members.position = self._origin, position
        return members

    def _read_children(self, parent: Any, elements: Any, content: Content, members: Node) -> None:
        children, listed = iter(content.children(elements)), set()
        mixed, pieces, text = content.mixed, 0, parent.text or ""
        for node in elements if len(elements) == len(parent) else parent:
            if type(node.tag) is not str:
                self._next += 1
                text += node.tail or ""
                continue
            if mixed:
                if text := text.strip():
                    pieces += 1
                    members[f"#{pieces}"] = text
                text = node.tail or ""
            child = next(children)
            key, value = child.key, self.read(node, child)
            if key in listed:
                members[key].append(value)
            elif child.single and key not in members:
                members[key] = value
            else:
                members[key] = [members[key], value] if key in members else [value]
                listed.add(key)
        if mixed and (text := text.strip()):
            members[f"#{pieces + 1}"] = text


def _read_text(element: Any, child: Child, content: Content) -> Any:
    """The value of an element without child elements. Comments may divide its text."""
    text = element.text or ""
    if len(element):
        text += "".join([node.tail or "" for node in element])
    return content.read_text(text or child.default) if content.group is None else text.strip() or None


def _declared_namespaces(element: Any) -> dict[str, str]:
    parent = element.getparent()
    own, outer = element.nsmap, {} if parent is None else parent.nsmap
    if own == outer:
        return {}
    return {f"@xmlns:{key}" if key else "@xmlns": each for key, each in own.items() if outer.get(key) != each}


def _shows_namespaces(element: Any, content: Content, value: Any, declared: dict[str, str]) -> bool:
    """Whether an element with only text declares a namespace that its name or its text uses."""
    if split_name(element.tag)[0] in declared.values():
        return True
    if not isinstance(value, str) or "QName" not in builtin_names(content.simple):
        return False
    return f"@xmlns:{value.partition(':')[0]}" in declared
