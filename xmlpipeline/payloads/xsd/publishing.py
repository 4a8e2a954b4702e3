"""Copies of an XSD's files that refer only to each other, so that no reader has anything else to look for."""

import copy
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from lxml import etree

from xmlpipeline.payloads.escaping import escape_attribute
from xmlpipeline.payloads.shape import XS
from xmlpipeline.payloads.xsd.sources import IMPORT, INCLUDE, REDEFINE, XML, Source


def file_names(sources: Sequence[Source]) -> dict[Source, str]:
    """A name for each that is safe in a URL and in any file system, and differs from the others'."""
    names: dict[str, Source] = {}
    taken = set()
    for source in sources:
        stem = name = re.sub(r"[^A-Za-z0-9._-]|^\.", "_", source.path.stem)[:150]
        number = 1
        while name.lower() in taken:
            number += 1
            name = f"{stem}-{number}"
        taken.add(name.lower())
        names[f"{name}.xsd"] = source
    return {source: name for name, source in names.items()}


def linked_text(source: Source, locate: Callable[[Source], str]) -> str:
    """The text of `source`, in which each file that it leads to is where `locate` says."""
    return etree.tostring(_linked(source, locate), encoding="unicode") + "\n"


def published_files(sources: Sequence[Source], name: str) -> dict[str, str]:
    """The first source as `name`, then what it needs in a folder called as `name` is without its `.xsd`.

    The first has its includes written out in place, where XSD allows that.
    """
    main, names, folder = sources[0], file_names(sources), name.removesuffix(".xsd")
    parts = _mergeable_parts(main)

    def from_main(target: Source) -> str:
        return name if target is main else f"{folder}/{names[target]}"

    def from_folder(target: Source) -> str:
        return f"../{name}" if target is main else names[target]

    files = {name: _merged_text(parts, from_main) if len(parts) > 1 else linked_text(main, from_main)}
    needed = [
        target
        for part in parts
        for position, target in part.links.items()
        if len(parts) == 1 or part.schema[position].tag == IMPORT
    ]
    for source in needed:
        if from_main(source) not in files:
            files[from_main(source)] = linked_text(source, from_folder)
            needed += source.links.values()
    return files


def _linked(source: Source, locate: Callable[[Source], str]) -> etree._Element:
    schema = copy.deepcopy(source.schema)
    for position, target in source.links.items():
        schema[position].set("schemaLocation", locate(target))
    etree.strip_attributes(schema, f"{{{XML}}}base")  # It would send a reader elsewhere for those files.
    return schema


def _mergeable_parts(main: Source) -> list[Source]:
    """`main` and all that it includes, or `main` alone if one text cannot say the same."""
    parts = [main]
    for part in parts:
        for position, target in part.links.items():
            if part.schema[position].tag == INCLUDE and target not in parts:
                parts.append(target)
    defaults = {(part.schema.get("blockDefault"), part.schema.get("finalDefault")) for part in parts}
    ids = [name for part in parts for each in part.schema.iter(f"{{{XS}}}*") if (name := each.get("id"))]
    redefines = any(part.schema.find(REDEFINE) is not None for part in parts)
    return parts if len(defaults) == 1 and len(ids) == len(set(ids)) and not redefines else [main]


def _merged_text(parts: Sequence[Source], locate: Callable[[Source], str]) -> str:
    """The parts as one XSD. Imports stay: an XSD has one target namespace."""
    main = parts[0]
    imports: dict[str | None, etree._Element] = {}
    for part in parts:
        for each in _linked(part, locate).iterchildren(IMPORT):
            imports.setdefault(each.get("namespace"), each)
    pieces = [etree.tostring(each, encoding="unicode", with_tail=False) for each in imports.values()]
    # Some tools see only the prefixes on the root, so every one that is free there is declared there.
    prefixes: Any = {prefix: each for part in reversed(parts) for prefix, each in part.schema.nsmap.items()}
    if main.namespace:
        prefixes.setdefault(None, main.namespace)
    pieces += [piece for part in parts for piece in _components(part, main, prefixes.get(None, ""))]
    # Joined as text: moving an element between trees drops the prefixes that its attribute values use.
    shell = etree.Element(main.schema.tag, _linked(main, locate).attrib, prefixes)  # type: ignore[arg-type]
    shell.text = "\n"
    start, _, end = etree.tostring(shell, encoding="unicode").rpartition("\n")
    text = start + "".join(f"\n  {piece}" for piece in pieces) + f"\n{end}"
    tidy = etree.fromstring(text, etree.XMLParser(ns_clean=True))
    return etree.tostring(tidy, encoding="unicode") + "\n"


def _components(part: Source, main: Source, outer_default: str) -> Iterator[str]:
    """The definitions in `part`, each as text that means the same inside `main`."""
    schema = copy.deepcopy(part.schema)
    for kind in ("element", "attribute"):
        form, main_form = (each.get(f"{kind}FormDefault", "unqualified") for each in (schema, main.schema))
        for local in schema.iter(f"{{{XS}}}{kind}") if form != main_form else ():
            if local.getparent() is not schema and local.get("name") and not local.get("form"):
                local.set("form", form)
    # A file with no target namespace takes on that of the file that includes it.
    default = "" if schema.get("targetNamespace") else main.schema.get("targetNamespace", "")
    for child in schema:
        if child.tag not in (INCLUDE, IMPORT):
            text = etree.tostring(child, encoding="unicode", with_tail=False)
            if None not in child.nsmap and default != outer_default:
                text = text.replace(" ", f' xmlns="{escape_attribute(default)}" ', 1)
            yield text
