"""How the names in an XSD appear as keys, and what may stand in an element of a given type."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from xmlpipeline.payloads.shape import XS, XSI
from xmlpipeline.payloads.xsd.sources import XML, Source


def split_name(name: str) -> tuple[str, str]:
    """The namespace and local name in `{namespace}local`."""
    namespace, _, local = name.rpartition("}")
    return namespace[1:], local


class Names:
    """Maps XML names to JSON keys and back. Keys use the schema's prefixes, never a document's."""

    def __init__(self, sources: Iterable[Source]) -> None:
        main, *others = (source.schema for source in sources)
        self.target = main.get("targetNamespace", "")
        self.qualified = main.get("elementFormDefault") == "qualified"
        self.namespaces = {"xsi": XSI, "xml": XML}
        for schema in (main, *others):
            for prefix, namespace in schema.nsmap.items():
                if prefix and namespace != XS:
                    self.namespaces.setdefault(prefix, namespace)
        self._prefixes = {namespace: f"{prefix}:" for prefix, namespace in reversed(self.namespaces.items())}
        if main.nsmap.get(None) == self.target or self.target not in self._prefixes:
            self._prefixes[self.target] = ""

    def key(self, name: str) -> str:
        namespace, local = split_name(name)
        return self._prefixes[namespace] + local if namespace in self._prefixes else name

    def resolve(self, key: str, declared: Iterable[str], scope: Mapping[str, str]) -> str:
        """The full name that `key` stands for. A prefix that nobody bound is ignored if the name is known."""
        if key.startswith("{"):
            return key
        prefix, _, local = key.rpartition(":")
        namespace = scope.get(prefix, self.namespaces.get(prefix))
        name = f"{{{namespace}}}{local}" if namespace else local
        if prefix and namespace:
            return name
        namesakes = [each for each in declared if split_name(each)[1] == local]
        if name in namesakes:
            return name
        return namesakes[0] if namesakes else key if prefix else name


def child_declarations(xsd_type: Any) -> dict[str, Any]:
    """The elements that may stand in an element of this type, by full name. A wildcard is under `*`."""
    group = xsd_type.model_group
    declarations: dict[str, Any] = {}
    for particle in group.iter_elements() if group is not None else ():
        for declaration in alternatives(particle):
            declarations.setdefault(declaration.name or "*", declaration)
    return declarations


def alternatives(particle: Any) -> Iterator[Any]:
    """The particle, unless it is abstract, and the members of its substitution group."""
    if particle.name is None:
        yield particle
        return
    if not particle.abstract:
        yield particle
    yield from particle.iter_substitutes()


def attribute_declarations(xsd_type: Any) -> dict[str, Any]:
    """By full name. A wildcard is under `*`."""
    declared = xsd_type.attributes.items() if xsd_type.is_complex() else ()
    return {name or "*": each for name, each in declared if name is None or each.use != "prohibited"}


def text_type(xsd_type: Any) -> Any:
    """The simple type of an element's text, or None where it holds child elements or nothing."""
    if xsd_type.is_simple():
        return xsd_type
    return xsd_type.content if xsd_type.has_simple_content() else None


def base_types(simple_type: Any) -> Iterator[Any]:
    """The type, then each that it restricts."""
    while simple_type is not None:
        yield simple_type
        base = simple_type.base_type
        simple_type = None if base is None else text_type(base)


def builtin_names(simple_type: Any) -> list[str]:
    """The built-in types that this one derives from, the nearest first."""
    return [each.local_name for each in base_types(simple_type) if (each.name or "").startswith(f"{{{XS}}}")]


def item_type(simple_type: Any) -> Any:
    """The type of an xs:list's items; None for any other type."""
    return next((each.item_type for each in base_types(simple_type) if hasattr(each, "item_type")), None)
