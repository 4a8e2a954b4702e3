import attrs
import pytest

from xmlpipeline.patterns.copying import copy_as


@attrs.frozen
class Stored:
    name: str
    at: int
    secret: str


@attrs.frozen
class Shown:
    name: str
    at: str = ""


def test_a_copy_has_the_given_fields_and_takes_only_its_own_others_from_the_source():
    assert copy_as(Shown, Stored("a", 1, "hidden"), at="noon") == Shown("a", "noon")


def test_a_field_that_the_source_lacks_is_an_error():
    with pytest.raises(AttributeError, match="secret"):
        copy_as(Stored, Shown("a"))
