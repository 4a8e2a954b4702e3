"""Payload types written as fields in YAML: `{question: str, topics: "list[str]?"}`."""

import re
from collections.abc import Mapping
from operator import itemgetter

from xmlpipeline.errors import suggestion
from xmlpipeline.payloads.base import PayloadType
from xmlpipeline.payloads.classes import class_shape
from xmlpipeline.payloads.compiled import StructPayloadType
from xmlpipeline.payloads.containers import AnyJson, DictOf, ListOf, Nullable
from xmlpipeline.payloads.escaping import SURROGATE, excerpt
from xmlpipeline.payloads.file import File
from xmlpipeline.payloads.problems import SchemaError
from xmlpipeline.payloads.scalars import SCALARS, Choice
from xmlpipeline.payloads.secret import Masked
from xmlpipeline.payloads.shape import Shape
from xmlpipeline.payloads.structs import Field, Fields, Struct

MAX_NESTING = 32

_NAME = re.compile(r"[^\W\d][\w.-]*")
_GENERIC = re.compile(r"(\w+)\s*\[(.*)\]", re.DOTALL)
_OPTION = re.compile(r"""\s*(?:"([^"]*)"|'([^']*)'|([^,"'\s][^,]*))\s*(?:,|\Z)""")
_TYPES: Mapping[str, Shape] = {
    **{kind.__name__.lower(): shape for kind, shape in SCALARS.items()},
    "secret": Masked(SCALARS[str]),
    "file": class_shape(File),
    "any": AnyJson(),
    "list": ListOf(AnyJson()),
    "dict": DictOf(AnyJson()),
}
_OTHER_SPELLINGS = {
    "string": "str",
    "text": "str",
    "integer": "int",
    "number": "float",
    "double": "float",
    "boolean": "bool",
    "array": "list[str]",
    "object": "dict[str, any]",
}
_KNOWN = f"the types are {', '.join(_TYPES)}, list[T], dict[str, T] and Literal[a, b]; add ? if optional"

Path = tuple[str, ...]


def inline_type(name: str, fields: Mapping[str, object], ref: str) -> PayloadType:
    """The type whose root element is `name`. Raises `SchemaError`, whose `field` leads to the mistake.

    A field is a type's name, a mapping of nested fields, or a list holding one of these (a list of them).
    A `?` after the type, or after the field's name, makes it optional.
    """
    _check_name(name, ())
    return StructPayloadType(_struct(name, fields, ()), ref)


def _error(path: Path, reason: str) -> SchemaError:
    return SchemaError(f"{excerpt('.'.join(path), 200)}: {reason}" if path else reason, path)


def _check_name(name: object, path: Path) -> None:
    if not isinstance(name, str) or not _NAME.fullmatch(name):
        rule = "start with a letter, and use only letters, digits, _ . and -"
        raise _error(path, f"'{excerpt(str(name))}' cannot name an XML element; {rule}")


def _struct(name: str, declared: Mapping[str, object], path: Path, depth: int = 0) -> Struct:
    fields: dict[str, Field] = {}
    for key, declaration in declared.items():
        here = (*path, str(key))
        field_name = key.removesuffix("?") if isinstance(key, str) else key
        _check_name(field_name, here)
        if field_name in fields:
            raise _error(here, "the field is declared twice")
        shape = _shape(f"{name}.{field_name}", declaration, here, depth + 1)
        shape = Nullable(shape) if field_name != key else shape
        fields[field_name] = Field(field_name, shape, itemgetter(field_name))
    struct = Struct(name)
    struct.set_fields(list(fields.values()))
    return struct


def _shape(name: str, declaration: object, path: Path, depth: int) -> Shape:
    if depth > MAX_NESTING:
        raise _error(path, f"types may be nested at most {MAX_NESTING} deep")
    if isinstance(declaration, Mapping):
        return _struct(name, declaration, path, depth)
    if isinstance(declaration, list | tuple):
        if len(declaration) != 1:
            raise _error(path, 'a list takes one type, as in [str]; for a choice write "Literal[a, b]"')
        return ListOf(_shape(name, declaration[0], path, depth + 1))
    if not isinstance(declaration, str) or not declaration.strip():
        raise _error(path, f"expected a type; {_KNOWN}")
    text = declaration.strip()
    if text.endswith("?"):
        return Nullable(_shape(name, text[:-1], path, depth + 1))
    if generic := _GENERIC.fullmatch(text):
        return _generic(name, generic[1], generic[2], path, depth)
    if text.lower() in _TYPES:
        return _TYPES[text.lower()]
    raise _error(path, f"unknown type '{excerpt(text)}'{_advice(text)}")


def _generic(name: str, kind: str, arguments: str, path: Path, depth: int) -> Shape:
    if kind.lower() == "literal":
        return _choice(arguments, path)
    if kind.lower() == "list":
        return ListOf(_shape(name, arguments, path, depth + 1))
    if kind.lower() == "dict":
        keys, comma, values = arguments.partition(",")
        if keys.strip() != "str" or not comma:
            raise _error(path, "a dict's keys must be str; write dict[str, T]")
        return DictOf(_shape(name, values, path, depth + 1))
    if kind.lower() == "optional":
        raise _error(path, f"unknown type '{kind}'; did you mean '{excerpt(arguments)}?'?")
    advice = suggestion(kind, ("list", "dict", "Literal")) or f"; {_KNOWN}"
    raise _error(path, f"unknown type '{excerpt(kind)}'{advice}")


def _choice(arguments: str, path: Path) -> Shape:
    options: dict[str, object] = {}
    position = 0
    while match := _OPTION.match(arguments, position):
        option = match[3].strip() if match[3] else match[1] or match[2] or ""
        options[option] = option
        position = match.end()
    if not options or arguments[position:].strip() or SURROGATE.search(arguments):
        raise _error(path, "a choice is written Literal[a, b], with quotes around a value that has a comma")
    return Choice(options)


def _advice(text: str) -> str:
    if text.lower() in _OTHER_SPELLINGS:
        return f"; did you mean {_OTHER_SPELLINGS[text.lower()]!r}?"
    if "=" in text:
        return "; inline fields have no defaults, so make it optional with ?, or use a class"
    if text.endswith("None") and "|" in text:
        return f"; did you mean '{excerpt(text.rpartition('|')[0].strip())}?'?"
    if text.count("[") != text.count("]"):
        return "; its brackets do not match (inside {...}, YAML needs quotes around a type with brackets)"
    return suggestion(text, _TYPES) or f"; {_KNOWN}"


TEXT_REPLY = inline_type("Reply", {"text": "str"}, "Reply")
"""The reply of an agent that declares none."""

ANY_RESULT = inline_type("Result", {"value": "any"}, "Result")
"""The reply of a function that does not say what it returns, where that is neither text nor a payload."""


class AnyResult(Fields):
    """A value for `ANY_RESULT`. A plain dict would be taken for the agent's own payload."""

    __slots__ = ()
