"""What an XSD says of each element, in the form in which reading and writing look it up."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

from lxml import etree
from xmlschema.validators import XsdGroup
from xmlschema.validators.models import iter_unordered_content

from xmlpipeline.payloads.shape import XSI
from xmlpipeline.payloads.xsd.names import (
    Names,
    attribute_declarations,
    child_declarations,
    item_type,
    split_name,
    text_type,
)
from xmlpipeline.payloads.xsd.values import TextReader, text_reader

XSI_TYPE, XSI_NIL = f"{{{XSI}}}type", f"{{{XSI}}}nil"
MAX_REMEMBERED = 2000
"""Names that one type remembers; a wildcard admits any number."""


class Declarations:
    """A schema's types, each prepared when it is first met. Safe to use from several threads."""

    def __init__(self, model: Any, names: Names) -> None:
        self.maps = model.maps
        self.names = names
        self._contents: dict[Any, Content] = {}
        self.any = self.content(self.maps.any_type)

    def content(self, xsd_type: Any) -> "Content":
        return self._contents.get(xsd_type) or self._contents.setdefault(xsd_type, Content(self, xsd_type))


class Child:
    """An element as its parent's type declares it. Under a wildcard it may have no declaration."""

    def __init__(self, declarations: Declarations, name: str, particle: Any, single: bool) -> None:
        wild = particle is None or particle.name is None
        self._declarations = declarations
        self.name = name
        self.key = declarations.names.key(name)
        self.single = single
        """Whether one such element is shown by itself, and not as a list."""
        self.skipped = wild and (particle is None or particle.process_contents == "skip")
        """Whether validation passes it over."""
        self.declaration: Any = declarations.maps.elements.get(name) if wild else particle
        self.default: str = "" if self.declaration is None else self.declaration.value_constraint or ""
        self.nillable: bool = self.declaration is not None and self.declaration.nillable

    @cached_property
    def content(self) -> "Content":
        declared = self.declaration
        return self._declarations.any if declared is None else self._declarations.content(declared.type)

    def content_of(self, element: Any) -> "Content":
        """By the element's `xsi:type`, else by its declaration. What does not fit that is untyped."""
        declarations, content = self._declarations, self.content
        if (named := element.get(XSI_TYPE)) is not None:
            prefix, _, local = named.strip().rpartition(":")
            namespace = element.nsmap.get(prefix or None)
            if (name := f"{{{namespace}}}{local}" if namespace else local) in declarations.maps.types:
                content = declarations.content(declarations.maps.types[name])
        if content.group is None:
            return declarations.any if next(element.iterchildren("*"), None) is not None else content
        if self.skipped and not content.mixed and (element.text or "").strip():
            return declarations.any
        return content

    @cached_property
    def null_means_absent(self) -> bool:
        """Null is an empty element. Where that could never be valid, it means no element."""
        if self.declaration is None or self.nillable:
            return False
        xsd_type = self.declaration.type
        required = any(getattr(each, "use", "") == "required" for each in self.content.attributes.values())
        return required or not (xsd_type.is_valid("") if xsd_type.is_simple() else xsd_type.is_emptiable())


class Content:
    """The attributes, text and children of one type."""

    def __init__(self, declarations: Declarations, xsd_type: Any) -> None:
        self._declarations = declarations
        self.group: Any = xsd_type.model_group
        """The content model; None where the content is a simple type's text."""
        self.simple: Any = text_type(xsd_type) if self.group is None else None
        self.read_text: TextReader = text_reader(self.simple)
        self.is_list = item_type(self.simple) is not None
        self.mixed: bool = self.group is not None and xsd_type.mixed
        self.attributes = attribute_declarations(xsd_type)
        self.defaults: list[tuple[str, str]] = [
            (name, each.value_constraint)
            for name, each in self.attributes.items()
            if name != "*" and each.value_constraint is not None
        ]
        self.declared = child_declarations(xsd_type)
        key = declarations.names.key
        self.names = {key(name): name for name in self.declared if name != "*"}
        self.names |= {f"@{key(name)}": name for name in self.attributes if name != "*"}
        """The full name of each declared child and attribute, by its key."""
        self._ranked = [] if self.group is None else list(enumerate(_stretches(self.group)))
        self.has_repeated_sequence = self.group is not None and _repeats_sequence(self.group, False)
        self._attribute_readers: dict[str, tuple[str, TextReader]] = {}
        self._matches: dict[str, tuple[Child, int, bool]] = {}
        self._children: dict[tuple[str, Any], Child] = {}

    def attribute_type(self, name: str) -> Any:
        found = self.attributes.get(name)
        if found is None and split_name(name)[0] != XSI:
            found = self._declarations.maps.attributes.get(name)
        return None if found is None else found.type

    def attribute_reader(self, name: str) -> tuple[str, TextReader]:
        """The attribute's key, and what reads its text."""
        if (found := self._attribute_readers.get(name)) is None:
            found = f"@{self._declarations.names.key(name)}", text_reader(self.attribute_type(name))
            _remember(self._attribute_readers, name, found)
        return found

    def child(self, name: str) -> Child:
        return self._match(name)[0]

    def rank(self, name: str) -> int:
        """Children come in the order of their ranks. All those of one repeating group share a rank."""
        return self._match(name)[1]

    def children(self, elements: Sequence[etree._Element]) -> list[Child]:
        """The declaration of each of an element's children."""
        known = self._matches
        matches = [known.get(tag := element.tag) or self._match(tag) for element in elements]
        if all(unique for _, _, unique in matches):
            return [child for child, _, _ in matches]
        names = [child.name for child, _, _ in matches]
        return [
            self.child(name) if particle is None else self._child(name, particle)
            for name, particle in zip(names, self._particles(names, []), strict=True)
        ]

    def ranks_suffice(self, names: Iterable[str]) -> bool:
        """Whether children of these names that are in the order of their ranks are in a right order."""
        return not self.has_repeated_sequence and all(self._match(name)[2] for name in set(names))

    def accepts(self, names: Sequence[str]) -> bool:
        """Whether the content model takes children of these names in this order."""
        faults: list[Any] = []
        return all(each is not None for each in self._particles(names, faults)) and not faults

    def model_order(self, names: Sequence[str]) -> list[int]:
        """The indexes of `names`, in an order that the content model takes if one is found."""
        numbered: Any = [(name, index) for index, name in enumerate(names)]
        return [index for _, index in iter_unordered_content(numbered, self.group)]

    def wildcard_admits(self, name: str) -> bool:
        particles = (each for _, stretch in self._ranked for each in stretch)
        return any(each.name is None and each.is_matching(name) for each in particles)

    def _match(self, name: str) -> tuple[Child, int, bool]:
        """The first declaration that fits the name, its rank, and whether it is the only one."""
        if (known := self._matches.get(name)) is None:
            found = [
                (rank, particle)
                for rank, stretch in self._ranked
                for each in stretch
                if (particle := each.match(name)) is not None
            ]
            found.sort(key=lambda pair: pair[1].name is None)
            rank, particle = found[0] if found else (len(self._ranked), None)
            known = self._child(name, particle), rank, len(found) < 2
            _remember(self._matches, name, known)
        return known

    def _child(self, name: str, particle: Any) -> Child:
        if (child := self._children.get((name, particle))) is None:
            single = particle is None or (self.group.is_single() and particle.is_single())
            child = Child(self._declarations, name, particle, single)
            _remember(self._children, (name, particle), child)
        return child

    def _particles(self, names: Iterable[str], faults: list[Any]) -> Iterator[Any]:
        """What the content model matches each name with; None from its first fault on."""
        visitor = self.group.get_model_visitor()
        for name in names:
            particle = None
            while not faults and visitor.element is not None and particle is None:
                particle = visitor.match_element(name)
                faults += visitor.advance(particle is not None)
            yield particle
        if not faults and visitor.element is not None:
            faults += visitor.stop()


def _remember(known: dict[Any, Any], key: object, value: object) -> None:
    if len(known) < MAX_REMEMBERED:
        known[key] = value


def _stretches(particle: Any) -> Iterator[list[Any]]:
    """The model's elements and wildcards in order; those that may come in any order, or again, together."""
    if not isinstance(particle, XsdGroup):
        yield [particle]
    elif particle.max_occurs != 1 or particle.model == "all":
        yield list(particle.iter_elements())
    else:
        for each in particle:
            yield from _stretches(each)


def _repeats_sequence(group: Any, repeats: bool) -> bool:
    repeats = repeats or group.max_occurs != 1
    if repeats and group.model == "sequence" and len(group) > 1:
        return True
    return any(isinstance(each, XsdGroup) and _repeats_sequence(each, repeats) for each in group)


def scope_of(element: Any) -> Mapping[str, str]:
    """The namespace of each prefix at an element, or outside the root. The default is under ""."""
    bound = {} if element is None else element.nsmap
    return {"": ""} | {prefix or "": namespace for prefix, namespace in bound.items()}
