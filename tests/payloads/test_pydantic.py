"""pydantic models as payloads."""

import dataclasses
import enum
import json
from datetime import date, time, timedelta
from decimal import Decimal
from ipaddress import IPv4Address
from pathlib import Path
from typing import Annotated, Generic, Literal, TypeVar
from uuid import UUID, uuid4

import jsonschema
import pydantic
import pytest
from pydantic import BaseModel, ConfigDict, Field, field_validator, model_validator
from pydantic.alias_generators import to_camel

from xmlpipeline.errors import Invalid
from xmlpipeline.payloads import SchemaError, TypeCatalog, class_type

T = TypeVar("T")


class Line(BaseModel):
    sku: str = Field(pattern="^[A-Z]+$", description="As in the catalogue")
    count: int = Field(1, gt=0)

    @field_validator("sku", mode="before")
    @classmethod
    def upper(cls, value):
        return str(value).upper()


class Order(BaseModel):
    """Something to buy."""

    model_config = ConfigDict(alias_generator=to_camel)

    order_id: UUID = Field(default_factory=uuid4)
    lines: list[Line]
    note: str | None = None
    tags: list[str] = Field(default_factory=list)
    after: "Later | None" = None

    @model_validator(mode="after")
    def not_empty(self):
        if not self.lines:
            raise ValueError("an order needs a line")
        return self


class Later(BaseModel):
    order: Order | None = None


class Page(BaseModel, Generic[T]):
    items: list[T]


class Colour(enum.Enum):
    RED = "red"


def model(annotation, default=..., **config):
    return pydantic.create_model("Box", value=(annotation, default), __config__=ConfigDict(**config))


def problems(cls, value):
    with pytest.raises(Invalid) as caught:
        class_type(cls).check(value)
    return {each.path: each.problem for each in caught.value.details}


def arrives(cls, value):
    """The value as a handler gets it, which is the same after a restart."""
    kind = class_type(cls)
    sent = kind.check(value)
    again = kind.from_xml(sent.xml)
    assert (again.value, again.xml, again.view) == (sent.value, sent.xml, sent.view)
    assert again.value.model_fields_set == sent.value.model_fields_set
    jsonschema.validate(json.loads(sent.view), kind.json_schema())
    return sent.value


def test_validators_run_and_a_factory_runs_once():
    order = arrives(Order, {"lines": [{"sku": "ab"}]})
    assert order.lines == [Line(sku="AB")]
    assert arrives(Order, order) == order
    assert arrives(Order, order).lines[0] is not order.lines[0]


def test_the_schema_has_aliases_descriptions_and_defaults():
    kind = class_type(Order)
    schema = kind.json_schema()
    assert (schema["description"], schema["required"]) == ("Something to buy.", ["lines"])
    assert "orderId" in schema["properties"] and 'name="orderId"' in kind.xsd
    line = schema["properties"]["lines"]["items"]["properties"]
    assert line["sku"]["description"] == "As in the catalogue"
    assert line["count"] == {"type": "integer", "exclusiveMinimum": 0, "default": 1}
    kind.from_json(kind.example())


def test_a_field_that_was_not_set_stays_unset_and_is_shown_with_its_default():
    order = arrives(Order, {"lines": [{"sku": "A"}], "note": None})
    assert order.model_dump(exclude_unset=True, exclude={"order_id"}) == {
        "lines": [{"sku": "A"}],
        "note": None,
    }
    order.tags.append("changed in place")
    assert arrives(Order, order).tags == ["changed in place"]
    assert class_type(Line).check({"sku": "A"}).view == '{"sku":"A","count":1}'
    assert arrives(model(int, None), {}).value is None


def test_all_problems_are_reported_together_and_nothing_is_coerced():
    assert problems(Order, {"lines": [{"sku": "1", "count": "2"}, {"count": 0}], "nte": ""}) == {
        "lines[0].sku": "String should match pattern '^[A-Z]+$'",
        "lines[0].count": "expected an integer, got text",
        "lines[1].sku": "is required",
        "lines[1].count": "must be greater than 0",
        "nte": "is not a field of Order; did you mean 'note'?",
    }
    assert problems(Order, {"lines": []}) == {"": "an order needs a line"}


def test_an_instance_that_skipped_validation_is_refused():
    assert problems(Line, Line.model_construct(sku="A", count=-1)) == {"count": "must be greater than 0"}


def test_a_before_validator_sees_what_does_not_fit():
    def split(value):
        return value.split(",") if isinstance(value, str) else value

    assert arrives(model(Annotated[list[str], pydantic.BeforeValidator(split)]), {"value": "a,b"}).value == [
        "a",
        "b",
    ]

    class Renamed(BaseModel):
        name: str

        @model_validator(mode="before")
        @classmethod
        def old_form(cls, data):
            return {"name": data} if isinstance(data, str) else {"name": data.get("title", data.get("name"))}

    assert arrives(Renamed, {"title": "a"}).name == "a"
    assert arrives(model(Renamed), {"value": "a"}).value.name == "a"


def test_a_validator_that_would_change_the_value_after_a_restart_is_refused():
    doubled = model(Annotated[int, pydantic.AfterValidator(lambda n: n * 2)])
    assert "could not arrive as it was sent" in problems(doubled, {"value": 1})["value"]


@pytest.mark.parametrize(
    ("annotation", "value"),
    [
        (pydantic.HttpUrl, pydantic.HttpUrl("https://example.com/a?b=c")),
        (timedelta, timedelta(days=1, microseconds=1)),
        (time, time(9, 30)),
        (Path, Path("a/b")),
        (IPv4Address, IPv4Address("192.0.2.1")),
        (pydantic.PastDate, date(2000, 1, 1)),
        (pydantic.JsonValue, {"a": [1, None]}),
        (pydantic.RootModel[list[int]], pydantic.RootModel[list[int]]([1])),
        (Page[Line], Page[Line](items=[Line(sku="A")])),
        (type(None), None),
        (object, [1]),
        (bytes, b"\xff"),
        (Decimal, Decimal("1.10")),
        (set[Colour], {Colour.RED}),
    ],
)
def test_pydantics_own_types_travel(annotation, value):
    cls = model(annotation, strict=True)
    assert arrives(cls, {"value": value}).value == value
    class_type(cls).from_json(class_type(cls).example())


def test_a_pydantic_dataclass_names_the_field_at_fault():
    @pydantic.dataclasses.dataclass
    class Count:
        n: int = Field(3, gt=0)

    assert problems(Count, {"n": 0}) == {"n": "must be greater than 0"}
    assert "minExclusive" in class_type(Count).xsd


def test_a_discriminated_union():
    cat = pydantic.create_model("Cat", kind=(Literal["cat"], "cat"))
    dog = pydantic.create_model("Dog", kind=(Literal["dog"], "dog"))
    assert arrives(model(cat | dog, Field(discriminator="kind")), {"value": {"kind": "dog"}}).value == dog()


def test_the_config_is_followed():
    assert arrives(model(Colour, use_enum_values=True), {"value": "red"}).value == "red"
    assert arrives(model(str, str_strip_whitespace=True), {"value": " a "}).value == "a"
    assert arrives(model(int, extra="ignore"), {"value": 1, "more": 2}).model_dump() == {"value": 1}
    assert arrives(model(int, extra="allow"), {"value": 1, "a b": [2]}).model_extra == {"a b": [2]}


def test_aliases_name_the_fields():
    assert arrives(model(int, Field(alias="$id")), {"$id": 1}).value == 1
    assert problems(model(int, Field(alias="n")), {"value": 1}).keys() == {"n", "value"}
    assert arrives(model(int, Field(alias="n"), populate_by_name=True), {"value": 1}).value == 1
    assert arrives(model(int, Field(validation_alias=pydantic.AliasChoices("a", "b"))), {"b": 1}).value == 1
    assert arrives(model(int, Field(validation_alias=pydantic.AliasPath("a", 0))), {"value": 1}).value == 1
    other = dataclasses.make_dataclass("Other", ["value"])
    assert arrives(model(int, Field(alias="n")), other(1)).value == 1


@pytest.mark.parametrize("annotation", [pydantic.SecretStr, pydantic.SecretStr | None, pydantic.Secret[str]])
def test_a_secret_reaches_the_handler_and_is_shown_to_nobody(annotation):
    cls = model(annotation)
    assert arrives(cls, cls(value="hunter2")).value.get_secret_value() == "hunter2"
    sent = class_type(cls).check({"value": "hunter2"})
    assert (sent.view, sent.secrets) == ('{"value":"***"}', ("hunter2",))


def test_a_validator_cannot_quote_a_secret():
    def refuse(value):
        raise ValueError(f"{value.get_secret_value()} is weak")

    cls = model(Annotated[pydantic.SecretStr, pydantic.AfterValidator(refuse)])
    assert problems(cls, {"value": "hunter2"}) == {"value": "*** is weak"}


def test_an_excluded_field_travels_and_is_not_shown():
    cls = model(str, Field(exclude=True))
    assert arrives(cls, {"value": "hash"}).value == "hash"
    assert class_type(cls).check({"value": "hash"}).view == '{"value":"***"}'


def test_a_generic_model_is_found_again_by_its_ref():
    kind = class_type(Page[Line])
    assert kind.name == "PageOfLine" and TypeCatalog().find(kind.ref).cls is Page[Line]


@pytest.mark.parametrize(
    ("cls", "said"),
    [
        (pydantic.RootModel[int], "make it a field"),
        (model(pydantic.Base64Bytes), "Box.value: it would be decoded again"),
        (model(type("Odd", (), {}), arbitrary_types_allowed=True), "Box.value: Odd is not supported"),
        (model("Missing"), "cannot be resolved"),
    ],
)
def test_what_cannot_travel_is_reported(cls, said):
    with pytest.raises(SchemaError, match=said):
        class_type(cls)


@pytest.mark.parametrize("by_alias", [False, True])
def test_a_dump_with_computed_fields_can_be_sent(by_alias):
    class Square(BaseModel):
        side: int

        @pydantic.computed_field(alias="Area")
        @property
        def area(self) -> int:
            return self.side**2

    dump = Square(side=3).model_dump(by_alias=by_alias)
    assert class_type(Square).check(dump).view == '{"side":3}'
    with pytest.raises(Invalid, match="volume: is not a field"):
        class_type(Square).check(dump | {"volume": 27})
