"""Annotations and classes come apart the same way for every reader."""

import dataclasses
import sys
import typing
from collections.abc import Mapping, Sequence
from enum import Enum
from typing import Annotated, Any, Final, Literal, NewType, Optional

import attrs
import pytest

from xmlpipeline.introspection import (
    ABSENT,
    RecursiveAlias,
    field_docstrings,
    field_values,
    fields_of,
    type_info,
)


class Colour(Enum):
    RED = "red"


@attrs.frozen
class Tree:
    _label: str
    """Shown beside
    the branch."""
    children: "list[Tree]" = attrs.field(factory=list)
    depth: int = 1
    derived: int = attrs.field(init=False, default=0)


@dataclasses.dataclass
class Plain:
    label: str
    children: "list[Tree]" = dataclasses.field(default_factory=list)
    depth: int = 1
    derived: int = dataclasses.field(init=False, default=0)


@pytest.mark.parametrize(
    ("annotation", "kind", "cls", "args"),
    [
        (int, "other", int, []),
        (Tree, "struct", Tree, []),
        (Plain, "struct", Plain, []),
        (Sequence[int], "sequence", list, [int]),
        (list, "sequence", list, [Any]),
        (tuple[int, ...], "sequence", tuple, [int]),
        (set[int], "set", set, [int]),
        (Mapping[str, Tree], "mapping", dict, [str, Tree]),
        (dict, "mapping", dict, [str, Any]),
        (Final[NewType("Id", int)], "other", int, []),
    ],
)
def test_each_spelling_of_a_type_has_one_kind(annotation, kind, cls, args):
    info = type_info(annotation)
    assert (info.kind, info.cls, [each.cls for each in info.args]) == (kind, cls, args)


def test_a_union_keeps_none_apart_from_its_members():
    infos = [type_info(each) for each in (int | None, Optional[int], int | str)]  # noqa: UP045
    assert [(info.optional, [each.cls for each in info.args]) for info in infos] == [
        (True, [int]),
        (True, [int]),
        (False, [int, str]),
    ]


def test_literals_and_enums_list_their_choices():
    assert type_info(Literal["a", None]).choices == ("a", None)
    assert type_info(Colour).choices == (Colour.RED,)


def test_only_a_tuple_with_a_type_for_each_position_has_a_fixed_length():
    annotations = (tuple[int], tuple[int, str], tuple[int, ...], tuple, list[int])
    assert [type_info(each).fixed_length for each in annotations] == [True, True, False, False, False]


def test_the_outermost_extra_wins_and_members_keep_their_own():
    info = type_info(Annotated[Annotated[list[Annotated[int, "item"]], "inner", 1], "outer"])
    assert (info.extra(str), info.extra(int), info.extra(float)) == ("outer", 1, None)
    assert info.args[0].extras == ("item",)


@pytest.mark.skipif(sys.version_info < (3, 12), reason="the `type` statement is new in Python 3.12")
def test_an_alias_is_seen_through_unless_it_contains_itself():
    assert type_info(typing.TypeAliasType("Ids", list[int])) == type_info(list[int])
    scope = {}
    exec("type Nested = list[Nested]", scope)
    with pytest.raises(RecursiveAlias, match="Nested"):
        type_info(scope["Nested"])


@pytest.mark.parametrize("cls", [Tree, Plain])
def test_attrs_classes_and_dataclasses_have_the_same_fields(cls):
    fields = list(fields_of(cls))
    assert [(field.keyword, field.required, field.default) for field in fields] == [
        ("label", True, ABSENT),
        ("children", False, ABSENT),
        ("depth", False, 1),
    ]
    assert fields[1].resolve() == type_info(list[Tree])
    assert field_values(cls("a")) == {"label": "a", "children": [], "depth": 1}


def test_a_fields_docstring_is_found_and_put_on_one_line():
    assert field_docstrings(Tree) == {"_label": "Shown beside the branch."}
