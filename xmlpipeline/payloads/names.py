"""What a payload class is called: in XML, and in the journal. A generic one is named with its arguments."""

import ast
import re
import sys
import types
import typing
from collections.abc import Mapping
from functools import reduce
from operator import or_
from types import ModuleType
from typing import Any

_PART = re.compile(r"[\w.<>]+:[\w.<>]+")


def _taken_apart(annotation: Any) -> tuple[Any, tuple[Any, ...]]:
    generic = getattr(annotation, "__dict__", {}).get("__pydantic_generic_metadata__")
    if generic and generic["origin"]:
        return generic["origin"], generic["args"]
    origin = typing.get_origin(annotation)
    return typing.Union if origin is types.UnionType else origin or annotation, typing.get_args(annotation)


def element_name(annotation: Any) -> str:
    """`Order`, or `BatchOfOrder` for `Batch[Order]`."""
    origin, args = _taken_apart(annotation)
    if origin is typing.Annotated:
        return element_name(args[0])
    name: str = getattr(origin, "__name__", "")
    inner = [each[0].upper() + each[1:] for each in map(element_name, args) if each]
    return f"{name}Of{'And'.join(inner)}" if inner else name


def ref_of(annotation: Any) -> str:
    """`shop:Order`, or `shop:Batch[shop:Order]`."""
    origin, args = _taken_apart(annotation)
    if origin is typing.Annotated:
        return ref_of(args[0])
    if not hasattr(origin, "__qualname__"):
        return "..." if origin is ... else repr(getattr(origin, "value", origin))
    # Memos name a class by its ref, so a built-in reply that moves declares the one it was released with.
    ref: str = getattr(origin, "__dict__", {}).get(
        "_stored_ref", f"{origin.__module__}:{origin.__qualname__}"
    )
    return f"{ref}[{','.join(map(ref_of, args))}]" if args else ref


def loaded(ref: str, modules: Mapping[str, ModuleType]) -> Any:
    """What `ref` names among `modules` and those that are loaded, or None. Never imports a module."""
    if "[" not in ref:
        return _attribute(ref, modules)
    try:
        return _evaluate(ast.parse(_PART.sub(r'("\g<0>",)', ref), mode="eval").body, modules)
    except (SyntaxError, TypeError, ValueError, LookupError):
        return None


def _evaluate(node: ast.expr, modules: Mapping[str, ModuleType]) -> Any:
    match node:
        case ast.Tuple(elts=[ast.Constant(value="builtins:NoneType")]):
            return None
        case ast.Tuple(elts=[ast.Constant(value=str(ref))]) if (
            found := _attribute(ref, modules)
        ) is not None:
            return found
        case ast.Subscript(value=generic, slice=inside):
            several = isinstance(inside, ast.Tuple) and len(inside.elts) > 1
            args = tuple(_evaluate(each, modules) for each in (inside.elts if several else [inside]))  # type: ignore[attr-defined]
            origin = _evaluate(generic, modules)
            return reduce(or_, args) if origin is typing.Union else origin[args]
        case ast.Constant(value=value):
            return value
    raise LookupError


def _attribute(ref: str, modules: Mapping[str, ModuleType]) -> Any:
    module, _, qualified_name = ref.partition(":")
    found: object = modules.get(module) or sys.modules.get(module)
    for name in qualified_name.split("."):
        # Not getattr: a module's __getattr__ may import.
        found = getattr(found, "__dict__", {}).get(name)
    return found
