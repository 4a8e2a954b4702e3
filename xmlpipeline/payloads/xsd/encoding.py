"""From a dict to XML text. It names and orders; judging is left to lxml.

A value that was read from a document is written as an edit of that document's text: what is still the same
is copied, character for character. Trees are not edited, since lxml changes the prefixes of what it moves.
"""

from collections import defaultdict
from collections.abc import Mapping
from decimal import Decimal
from typing import Any, Protocol

import attrs
from lxml import etree

from xmlpipeline.errors import Problem, suggestion
from xmlpipeline.introspection import field_values
from xmlpipeline.payloads.document import Origin, origin_of
from xmlpipeline.payloads.escaping import NOT_XML, excerpt
from xmlpipeline.payloads.parsing import MAX_ATTRIBUTES, MAX_DEPTH
from xmlpipeline.payloads.problems import MAX_PROBLEMS, Mismatch, TooDeep, expected, join_path
from xmlpipeline.payloads.shape import XSI
from xmlpipeline.payloads.xsd.alignment import Item
from xmlpipeline.payloads.xsd.content import XSI_TYPE, Child, Content, Declarations, scope_of
from xmlpipeline.payloads.xsd.content_models import repeatable_names
from xmlpipeline.payloads.xsd.existing import NIL, Old, declaration_at
from xmlpipeline.payloads.xsd.layout import Layout, NoPlace
from xmlpipeline.payloads.xsd.markup import Scope, Tag, escape, has_text, prefixed, with_text
from xmlpipeline.payloads.xsd.names import split_name
from xmlpipeline.payloads.xsd.pairing import pair
from xmlpipeline.payloads.xsd.values import lexical
from xmlpipeline.payloads.xsd.views import same

Members = Mapping[str, Any]
_PLAIN = (str, int, float, Decimal, bool)
_NO_PLACE = (
    "no place was found for this change that leaves the other elements where they are; "
    "make it with lxml on the unchanged payload.xml, and send that element"
)


@attrs.define
class Place:
    """Where an element is written."""

    path: str
    depth: int
    scope: Scope
    """The prefixes in the text."""
    bound: Scope
    """The prefixes that `@xmlns` keys have bound, which other keys may use."""
    skipped: bool
    """Nothing here is validated, so anything is allowed."""


class Sources(Protocol):
    """How the documents that values came from are read."""

    def read(self, origin: Origin, position: int, child: Child) -> Any:
        """The value of one element, as this schema reads it."""

    def encoder_of(self, origin: Origin) -> "Encoder | None":
        """An encoder for the schema that read `origin`, if that is another, and is known."""


class Encoder:
    """Writes one document. Without `sources`, it keeps nothing of those that values came from."""

    def __init__(self, declarations: Declarations, root: Child, sources: Sources | None) -> None:
        self._declarations = declarations
        self._names = declarations.names
        self._root = root
        self._sources = sources
        self._problems: list[Problem] = []

    def document(self, value: Any) -> str:
        """Raises `Mismatch` with what cannot be written at all, or `TooDeep`."""
        encoder, old = self._source(self._root, value)
        whole = old is not None and old.position == 0
        if old is not None and whole and old.element.tag == self._root.name and old.is_same(value):
            return old.origin.xml
        xml = encoder._element(
            self._root if old is None else old.child, value, old, Place("", 1, {"": ""}, {}, False)
        )
        if self._problems:
            raise Mismatch(self._problems)
        if old is None or not whole:
            return xml
        spans = old.origin.spans
        return old.origin.xml[: spans.starts[0]] + xml + old.origin.xml[spans.ends[0] :]

    def _report(self, path: str, problem: str) -> None:
        self._problems.append(Problem(path, problem))
        if len(self._problems) >= MAX_PROBLEMS:
            raise Mismatch(self._problems)

    def _source(self, child: Child, value: Any) -> tuple["Encoder", Old | None]:
        """The element that `value` is a view of, if it can stand as `child`, and who is to write it.

        That is the schema which read it, unless it was edited and both schemas declare it.
        """
        if (origin := origin_of(value)) is None or self._sources is None:
            return self, None
        position = value.position
        tag = origin.nodes[position].tag
        if tag == child.name and (home := self._sources.encoder_of(origin)) and home._sources:
            there = declaration_at(origin, home._root, position)
            old = Old(origin, position, there, home._sources.read(origin, position, there))
            if child.declaration is None or there.declaration is None or old.is_same(value):
                home._problems = self._problems
                return home, old
        if split_name(tag)[0] != split_name(child.name)[0]:
            inside = origin.nodes[position].iterchildren("*")
            if not position or any(each.tag not in child.content.declared for each in inside):
                return self, None
        return self, Old(origin, position, child, self._sources.read(origin, position, child))

    def _leaf(self, child: Child, value: Any, scope: Scope) -> str | None:
        """A short way to a new element that holds just a value. None if it needs more."""
        simple = child.content.simple
        if type(value) not in _PLAIN or simple is None or child.default or child.skipped:
            return None
        try:
            text = lexical(value, simple)
        except Mismatch:
            return None
        if (name := prefixed(child.name, scope)) is None or (":" in text and _may_be_name(simple)):
            return None
        return f"<{name}>{escape(text)}</{name}>" if text else f"<{name}/>"

    def _element(self, child: Child, value: Any, old: Old | None, place: Place) -> str:
        if place.depth > MAX_DEPTH:
            raise TooDeep
        members = value if isinstance(value, Mapping) else field_values(value)
        if members is None:
            members = NIL if value is None and child.nillable else {"$": value}
        if not all(isinstance(key, str) for key in members):
            self._report(place.path, "every key must be text")
            return ""
        if len(members) > MAX_ATTRIBUTES and sum(key.startswith("@") for key in members) > MAX_ATTRIBUTES:
            self._report(place.path, f"has more than {MAX_ATTRIBUTES} attributes")
            return ""
        own, before = _own_scope(members), {} if old is None else old.members
        bound = {**place.bound, **own} if own else place.bound
        inside = Place(place.path, place.depth, place.scope, bound, place.skipped or child.skipped)
        try:
            tag = self._tag(child, own, old, place)
        except ValueError:
            self._report(place.path, "its name or one of its @xmlns keys is not valid in XML")
            return ""
        content = self._attributes(tag, child, members, old, inside)
        texts = self._texts(tag, child, content, members, before, inside)
        name, attributes = tag.finish()
        inside.scope = tag.scope
        body = self._body(child.name, content, members, texts, old, inside)
        if old is None and place.depth == 1:
            for prefix in [each for each in tag.declared if each and each not in own]:
                if not any(f"{prefix}:" in text for text in (name, attributes, body)):
                    del tag.declared[prefix]
        start = f"<{name}{tag.declarations()}{attributes}"
        return f"{start}>{body}</{name}>" if body else f"{start}/>"

    def _tag(self, child: Child, own: Scope, old: Old | None, place: Place) -> Tag:
        if child.declaration is None:
            etree.QName(child.name)
            if NOT_XML.search(child.name):
                raise ValueError(child.name)
        tag = Tag(child.name, place.scope, self._names)
        if old is not None:
            tag.copy(old.start_tag, scope_of(old.element.getparent()), scope_of(old.element))
        for prefix, namespace in own.items():
            tag.declare(prefix, namespace)
        if old is None and place.depth == 1:
            namespace = split_name(child.name)[0]
            if ":" not in child.key and "" not in own and namespace not in own.values():
                tag.declare("", namespace)
            for prefix, namespace in self._names.namespaces.items():
                if prefix not in tag.scope:
                    tag.declare(prefix, namespace)
        return tag

    def _attributes(self, tag: Tag, child: Child, members: Members, old: Old | None, place: Place) -> Content:
        """Set them, and return the element's content, which `@xsi:type` may choose."""
        content, given = child.content, {}
        for key, value in members.items():
            if key.startswith("@") and key.partition(":")[0] != "@xmlns" and value is not None:
                given[key] = value
        before = {} if old is None else old.members
        names = {}
        if old is not None:
            was = old.content
            names = {was.attribute_reader(name)[0]: name for name in tag.attributes}
            for key in names.keys() & (before.keys() - given.keys()):
                del tag.attributes[names[key]]
            content = (
                was if given.get("@xsi:type") == before.get("@xsi:type") and old.child is child else content
            )
        for key, value in list(given.items()):
            if key.endswith("type") and isinstance(value, str) and self._is_xsi_type(key, place):
                types = self._declarations.maps.types
                if (name := self._names.resolve(value.strip(), types, {**tag.scope, **place.bound})) in types:
                    content = self._declarations.content(types[name])
                    if given.pop(key) != before.get(key):
                        tag.set(XSI_TYPE, tag.qualify(name))
        for key, value in given.items():
            if key not in before or not same(value, before[key]):
                name = names.get(key) or self._resolve(
                    key, content, content.attributes, {**place.bound, "": ""}
                )
                self._attribute(tag, content, key, name, value, place)
        return content

    def _is_xsi_type(self, key: str, place: Place) -> bool:
        return key == "@xsi:type" or self._names.resolve(key[1:], (), place.bound) == XSI_TYPE

    def _attribute(self, tag: Tag, content: Content, key: str, name: str, value: Any, place: Place) -> None:
        path, declared = join_path(place.path, excerpt(key)), content.attributes
        if name not in declared and "*" not in declared and split_name(name)[0] != XSI and not place.skipped:
            return self._report(path, f"is not allowed here{suggestion(key, content.names)}")
        try:
            if etree.QName(name).localname == "xmlns" or NOT_XML.search(name):
                raise ValueError(name)
            tag.set(name, self._lexical(tag, value, content.attribute_type(name)))
        except Mismatch as mismatch:
            self._report(path, mismatch.problems[0].problem)
        except ValueError:
            self._report(path, "is not a valid name in XML")

    def _resolve(self, key: str, content: Content, declared: Mapping[str, Any], bound: Scope) -> str:
        """The schema's prefixes come before the document's, unless only those give a declared name."""
        if key in content.names:
            return content.names[key]
        key = key.removeprefix("@")
        name = self._names.resolve(key, declared, bound)
        if name not in declared and key.rpartition(":")[0] in self._names.namespaces:
            return self._names.resolve(key, declared, {})
        return name

    def _lexical(self, tag: Tag, value: Any, simple_type: Any) -> str:
        text = lexical(value, simple_type)
        if ":" in text and _may_be_name(simple_type):
            for word in text.split():
                tag.provide_prefix(word)
        return text

    def _texts(
        self, tag: Tag, child: Child, content: Content, members: Members, before: Members, place: Place
    ) -> dict[str, str]:
        """The pieces of text that are new or changed, by key. One that was removed is empty."""
        texts = {key: "" for key in before if _is_text(key) and members.get(key) is None}
        for key, value in members.items():
            if not _is_text(key) or value is None or (key in before and same(value, before[key])):
                continue
            try:
                if content.simple is None and not content.mixed and not place.skipped:
                    raise expected("an object", value)
                texts[key] = _spelled_as_fixed(self._lexical(tag, value, content.simple), child, content)
            except Mismatch as mismatch:
                self._report(place.path, mismatch.problems[0].problem)
        return texts

    def _body(
        self,
        name: str,
        content: Content,
        members: Members,
        texts: dict[str, str],
        old: Old | None,
        place: Place,
    ) -> str:
        keys = [key for key in members if key != "$" and not key.startswith(("@", "#"))]
        if old is None and not keys:
            return escape("".join(texts.values()))
        between, olds = ([""], []) if old is None else old.parts()
        filled = [at for at, text in enumerate(between) if has_text(text)] if texts else []
        pieces = [key for key in (() if old is None else old.members) if _is_text(key)]
        replaced = texts and olds and not keys and all(key in texts for key in pieces)
        if replaced and sum(map(bool, texts.values())) < 2:  # No neighbour is left for edge spaces to serve.
            between, pieces = [with_text(each, "", keep_edges=False) for each in between], []
        for key, at in zip(pieces, filled or [0], strict=False):
            if key in texts:
                between[at] = with_text(between[at], texts.pop(key), keep_edges=content.simple is None)
        groups: defaultdict[str, dict[int, Old]] = defaultdict(dict)
        for index, each in enumerate(olds):
            groups[each.child.key][index] = each
        in_scope = old is not None and scope_of(old.element).items() <= place.scope.items()
        layout = Layout(content, between, olds, in_scope)
        for key, (child, values) in self._children(name, content, members, keys, groups, place).items():
            self._place(layout, child, values, groups.get(key, {}), place)
        try:
            between, items = layout.arrange(
                lambda item: self._leaf(content.child(item.name), item.value, place.scope) or item.xml
            )
        except NoPlace as error:
            self._report(join_path(place.path, excerpt(error.keys[0])), _NO_PLACE)
            return ""
        if any(texts.values()):
            _add_texts(between, items, members, texts)
        pairs = zip(between, items, strict=False)
        return "".join([text + item.xml for text, item in pairs]) + between[-1]

    def _children(
        self,
        parent: str,
        content: Content,
        members: Members,
        keys: list[str],
        olds: Mapping[str, dict[int, Old]],
        place: Place,
    ) -> dict[str, tuple[Child, list[tuple[Any, str]]]]:
        """The children's declarations, and their values with their paths, by the keys that a view has."""
        found: dict[str, tuple[Child, list[tuple[Any, str]]]] = {}
        for key in keys:
            value, path = members[key], join_path(place.path, key if key in content.names else excerpt(key))
            old = next(iter(olds[key].values())) if key in olds else None
            name = self._child_name(parent, content, key, value, place) if old is None else old.child.name
            if name == "*" or not (name in content.declared or "*" in content.declared or place.skipped):
                self._report(path, f"is not allowed here{suggestion(key, content.names)}")
                continue
            child = content.child(name)
            values = found.setdefault(child.key, (child, []))[1]
            if values and value not in (None, []) and not _may_repeat(content, name):
                self._report(path, f"is the same element as {values[0][1]}; give only one of the two keys")
                continue
            if _is_repetition(value, child):
                values += [(item, f"{path}[{at}]") for at, item in enumerate(value)]
            elif value is not None or not child.null_means_absent or (old is not None and old.value is None):
                values.append((value, path))
        return found

    def _child_name(self, parent: str, content: Content, key: str, value: Any, place: Place) -> str:
        if key in content.names:
            return content.names[key]
        first = value[0] if isinstance(value, list | tuple) and value else value
        if (origin := origin_of(first)) is not None:
            tag: str = origin.nodes[first.position].tag
            if self._names.key(tag) == key and content.wildcard_admits(tag):
                return tag
        bound = {**place.bound, **_own_scope(first)}
        name = self._resolve(key, content, content.declared, bound)
        target = f"{{{self._names.target}}}{key}"
        # Under a wildcard, a bare key is in the schema's namespace if that is how the schema writes its own.
        if name == key and name not in content.declared and "" not in bound and self._names.target:
            usual = self._names.qualified and split_name(parent)[0] == self._names.target
            usual = usual or target in self._declarations.maps.elements or not content.wildcard_admits(key)
            if usual and self._names.key(target) == key and content.wildcard_admits(target):
                return target
        return name

    def _place(
        self,
        layout: Layout,
        child: Child,
        values: list[tuple[Any, str]],
        group: dict[int, Old],
        place: Place,
    ) -> None:
        """Write the elements of one key into the places that the old ones had, and add the rest."""
        indexes, olds = list(group), list(group.values())
        known = _known_pairs(values, olds) if olds else {}
        pairs = pair([value for value, _ in values], [old.value for old in olds], known) if olds else {}
        free = [indexes[at] for at in sorted(pairs.values(), reverse=True)]
        for at, (value, path) in enumerate(values):
            encoder, old = self, olds[pairs[at]] if at in pairs else None
            if at not in known and origin_of(value) is not None:
                encoder, old = self._source(child, value)
                xml = None
            elif old is None:
                xml = self._leaf(child, value, place.scope)
            else:
                xml = old.xml if layout.in_scope and same(value, old.value) else None
            own = child if old is None or (encoder is self and old.child.name == child.name) else old.child
            if xml is None:
                inside = Place(path, place.depth + 1, place.scope, place.bound, place.skipped)
                xml = encoder._element(own, value, old, inside)
            item = Item(
                own.name, child.key, xml, value, olds[pairs[at]] if at in pairs else None, at in known
            )
            layout.lists[child.key].append(item)
            if at in pairs:
                layout.items[free.pop()] = item
            elif free:
                layout.insert(free[-1], item)
            else:
                layout.append(item)


def _known_pairs(values: list[tuple[Any, str]], olds: list[Old]) -> dict[int, int]:
    """The values that are still the views of these very elements."""
    by_position, known = {old.position: at for at, old in enumerate(olds)}, {}
    for at, (value, _) in enumerate(values):
        found = None if origin_of(value) is None else by_position.get(value.position)
        if found is not None and olds[found].is_read_as(value):
            known[at] = by_position.pop(value.position)
    return known


def _may_repeat(content: Content, name: str) -> bool:
    return (
        name not in content.declared
        or content.wildcard_admits(name)
        or name in repeatable_names(content.group)
    )


def _may_be_name(simple_type: Any) -> bool:
    return simple_type is not None and bool(simple_type.is_qname() or not simple_type.is_atomic())


def _is_text(key: str) -> bool:
    return key == "$" or key.startswith("#")


def _add_texts(between: list[str], items: list[Item], members: Members, texts: Mapping[str, str]) -> None:
    """Put each new piece of mixed text after the children whose keys come before its own."""
    first: dict[str, int] = {}
    for at, item in enumerate(items, 1):
        first.setdefault(item.key, at)
    filled = iter([at for at, text in enumerate(between) if has_text(text)])
    place = 0
    for key, value in members.items():
        if not _is_text(key):
            place = max(place, first.get(key, 0))
        elif key in texts:
            at = 0 if key == "$" else min(place, len(items))
            between[at] += escape(texts[key])
            place = max(place, at + 1)
        elif value is not None:
            place = max(place, next(filled, 0) + 1)


def _spelled_as_fixed(text: str, child: Child, content: Content) -> str:
    """libxml2 compares a fixed element by its spelling, so it would refuse `true` for `1`."""
    fixed: str | None = None if child.declaration is None else child.declaration.fixed
    return fixed if fixed is not None and content.read_text(text) == content.read_text(fixed) else text


def _own_scope(value: Any) -> dict[str, str]:
    """The prefixes that an element binds itself, which hold for its own name too."""
    members = value.items() if isinstance(value, Mapping) else ()
    return {key[7:]: each for key, each in members if str(key).partition(":")[0] == "@xmlns"}


def _is_repetition(value: Any, child: Child) -> bool:
    """Whether a list stands for several elements, as against one whose text is an xs:list."""
    if not isinstance(value, list | tuple):
        return False
    if not child.content.is_list:
        return True
    return any(item is None or isinstance(item, list | tuple | Mapping) for item in value)
