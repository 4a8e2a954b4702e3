import dataclasses
import enum
import ipaddress
import json
import os
import subprocess
import sys
import threading
import time as clock
from collections import ChainMap, Counter, OrderedDict, defaultdict, deque, namedtuple
from datetime import UTC, date, datetime, time, timedelta, timezone
from decimal import Decimal
from fractions import Fraction
from pathlib import Path, PurePosixPath, PureWindowsPath
from types import ModuleType
from typing import Generic, Literal, TypeVar
from uuid import UUID
from zoneinfo import ZoneInfo

import attrs
import pydantic
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import xmlpipeline
from xmlpipeline.serialization import Codec, Unreadable, Unstorable, classes, values

T = TypeVar("T")
Point = namedtuple("Point", "x y")
Colour = enum.Enum("Colour", {"RED": object(), "BLUE": 2})
Access = enum.IntFlag("Access", "READ WRITE")


class Cents(int):
    pass


class Row(dict):
    pass


@attrs.frozen(cache_hash=True)
class Card:
    _number: xmlpipeline.Secret
    cents: int = attrs.field(converter=lambda euros: euros * 100)
    label: str = attrs.field(init=False, default="card")


@dataclasses.dataclass(frozen=True, slots=True)
class Order:
    card: Card
    lines: tuple = ()


@dataclasses.dataclass
class Guarded:
    items: list
    lock: object = dataclasses.field(init=False, default=None, compare=False, repr=False)

    def __post_init__(self):
        self.items.append("made")
        self.lock = threading.Lock()
        self.count = len(self.items)


class Account(pydantic.BaseModel, extra="allow"):
    name: str = pydantic.Field(alias="Name")
    password: pydantic.SecretStr = pydantic.SecretStr("hunter2")
    site: pydantic.HttpUrl | None = None
    database: pydantic.PostgresDsn | None = None
    opened: datetime | None = None
    _visits: int = 0
    _lock: object = pydantic.PrivateAttr(default_factory=threading.Lock)

    @pydantic.field_validator("name")
    @classmethod
    def greet(cls, name):
        return f"Dear {name}"


class Page(pydantic.BaseModel, Generic[T]):
    items: list[T]


def again(value):
    codec = Codec({})
    text = codec.encode_value(value)
    assert text.isascii() and "\0" not in text
    json.loads(text, parse_constant=pytest.fail)
    return codec.decode_value(text)


def module(source, name="shop"):
    made = ModuleType(name)
    header = "import attrs, dataclasses, enum, pydantic, typing\n"
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(sys.modules, name, made)
        exec(header + source, vars(made))
    return made


def nested(levels, wrap):
    value = 0
    for _ in range(levels):
        value = wrap(value)
    return value


BERLIN = ZoneInfo("Europe/Berlin")
VALUES = [
    *(None, True, 1, -0.0, float("nan"), float("-inf"), 2**70, "\0é\ud800", "\ud83d\ude00", "😀"),
    *({"a": [1, {"b": None}]}, {1: "a", "1": "b", None: 0, (1, 2): 3}, {"\ud83d\ude00": 1}),
    *({"$py": ["tuple", []]}, [{"$py": 1, "b": ()}], '{"$py":', {"a": 1, "$py": 2}),
    *((), (1, [2]), Point(1, (2,)), {1}, frozenset({(1,)}), b"\0\xff", bytearray(b"a")),
    *(Decimal("1.50"), Decimal("-0E+3"), Decimal("sNaN"), Fraction(1, 3), complex(-0.0, float("inf"))),
    *(date.min, time(1, 2, 3, 4), time(2, 30, tzinfo=BERLIN, fold=1), timedelta(-1, 2, 3), datetime.max),
    *(datetime(2026, 10, 25, 2, 30, tzinfo=BERLIN, fold=1), datetime(2026, 1, 1, tzinfo=UTC)),
    datetime(2026, 1, 1, tzinfo=timezone(timedelta(hours=-5), "EST")),
    *(UUID(int=7), Path("/a/b"), PurePosixPath("a"), PureWindowsPath("C:/a")),
    *(
        ipaddress.ip_address("fe80::1%1"),
        ipaddress.ip_network("10.0.0.0/8"),
        ipaddress.ip_interface("::1/64"),
    ),
    *(Colour.RED, Access.READ | Access.WRITE, Access(0), Access(64), {Colour.BLUE: Cents(5)}, Row(a=Row())),
    *(OrderedDict(b=1, a=2), Counter("aab"), defaultdict(list, a=[1]), defaultdict(None), deque([1], 3)),
    *(Order(Card("4242", 3), (Card("1", 1),)), {Card("4242", 3): 1}),
    *(pydantic.RootModel[list[int]]([1]), Page[Decimal](items=["1.0"]), Page[Literal["a"]](items=["a"])),
]


@pytest.mark.parametrize("value", VALUES, ids=lambda value: type(value).__name__)
def test_a_value_comes_back_as_it_was(value):
    back = again(value)
    assert type(back) is type(value)
    assert repr(back) == repr(value)
    assert "nan" in repr(value).lower() or back == value


def test_an_int_too_long_to_print_comes_back():
    assert again([-(10**5000)]) == [-(10**5000)]


def test_plain_json_is_stored_as_itself():
    assert Codec({}).encode_value({"a": [1, 2.5, None]}) == '{"a":[1,2.5,null]}'


KEYS = st.one_of(
    *(st.none(), st.booleans(), st.integers(), st.floats(), st.binary(), st.fractions(), st.uuids()),
    *(st.text(st.characters(exclude_categories=())), st.sampled_from(["$py", "tuple", *Colour])),
    *(st.decimals(allow_nan=False), st.complex_numbers(), st.dates(), st.timedeltas(), st.ip_addresses()),
    st.datetimes(timezones=st.sampled_from([None, UTC, BERLIN])),
)


def containers(inner):
    lists, dicts = st.lists(inner, max_size=3), st.dictionaries(KEYS, inner, max_size=3)
    return st.one_of(
        *(lists, lists.map(tuple), lists.map(deque), dicts, dicts.map(OrderedDict), dicts.map(Row)),
        *(st.frozensets(KEYS, max_size=1), st.builds(Point, inner, inner), st.builds(Order, inner, inner)),
    )


@settings(derandomize=True, database=None, deadline=None, max_examples=300, suppress_health_check=HealthCheck)
@given(st.recursive(KEYS, containers, max_leaves=12))
def test_any_mixture_comes_back_as_it_was(value):
    assert repr(again(value)) == repr(value)


def test_a_pydantic_model_keeps_its_whole_state():
    site, database = "https://example.com/a?b", "postgres://u:p@a:1,b:2/db"
    account = Account(Name="Ann", site=site, database=database, opened="2026-01-01T00:00:00+02:00", more=(1,))
    account._visits = 3
    back = again(account)
    assert (back.name, back.password.get_secret_value(), back._visits) == ("Dear Ann", "hunter2", 3)
    assert back.model_dump() == account.model_dump()
    assert back.model_fields_set == account.model_fields_set
    assert type(back.site) is pydantic.HttpUrl
    assert back._lock.acquire(blocking=False)


def test_what_a_constructor_made_and_cannot_be_stored_is_made_again():
    guarded = Guarded([])
    guarded.count = 9
    back = again(guarded)
    assert (back.items, back.count) == (["made"], 9)
    assert back.lock.acquire(blocking=False)


def test_an_object_that_cannot_be_rebuilt_comes_back_as_its_base_type():
    charge = Row(amount=5)
    charge.api_key = "sk_live"
    assert "sk_live" not in Codec({}).encode_value(charge)
    for value, base in [(charge, dict), (clock.gmtime(0), tuple), (defaultdict(lambda: 1, a=1), dict)]:
        assert type(again(value)) is base and again(value) == value
    assert again(ChainMap({"a": 1})) == {"a": 1}


def test_local_classes_of_one_name_are_told_apart():
    made = [dataclasses.make_dataclass("Local", [name])(1) for name in "ab"]
    assert again(made) == made


def test_local_classes_are_remembered_up_to_a_limit(monkeypatch):
    monkeypatch.setattr(classes, "MAX_CLASSES", 2)
    codec = Codec({})
    texts = [codec.encode_value(dataclasses.make_dataclass(f"C{n}", [])()) for n in range(6)]
    assert type(codec.decode_value(texts[-1])).__name__ == "C5"
    with pytest.raises(Unreadable, match=":C0"):
        codec.decode_value(texts[0])


def looped():
    items = []
    items += [items, items]
    return items


@pytest.mark.parametrize(
    ("value", "message"),
    [
        ({"items": ["hidden", 2, object()]}, 'result["items"][2] is of type object, which cannot be stored'),
        (Order(None, (iter([]),)), "result.lines[0] is of type list_iterator, which cannot be stored"),
        ({object(): "hidden"}, "result.keys()[0] is of type object, which cannot be stored"),
        (Cents, "result is of type type, which cannot be stored"),
        (looped(), "result[0] is a list that contains itself"),
    ],
    ids=range(5),
)
def test_what_cannot_be_stored_is_named_with_its_place(value, message):
    with pytest.raises(Unstorable) as caught:
        Codec({}).encode_value(value)
    assert str(caught.value) == message


@pytest.mark.parametrize("wrap", [lambda v: (v,), lambda v: {1: v}, Order, lambda v: Page(items=[v])])
def test_depth_has_a_limit(wrap):
    codec = Codec({})
    levels = values.MAX_DEPTH // (2 if isinstance(wrap(0), Page) else 1) - 1
    text = codec.encode_value(nested(levels, wrap))
    assert codec.encode_value(codec.decode_value(text)) == text
    with pytest.raises(Unstorable, match="more than 128 levels"):
        codec.encode_value(nested(129, wrap))


def test_plain_json_may_be_deeper():
    assert again(nested(500, lambda v: [v])) == nested(500, lambda v: [v])


KINDS = [
    "@attrs.frozen\nclass Item:",
    "@dataclasses.dataclass(slots=True)\nclass Item:",
    "@pydantic.dataclasses.dataclass\nclass Item:",
    "class Item(pydantic.BaseModel):",
    "class Item(typing.NamedTuple):",
]


@pytest.mark.parametrize("kind", KINDS)
def test_a_value_is_read_as_the_class_of_today(kind):
    old = module(f"class Gone(enum.Enum):\n A = 1\n{kind}\n a: int\n gone: Gone")
    text = Codec({"shop": old}).encode_value(old.Item(a=1, gone=old.Gone.A))
    source = f"{kind}\n a: int\n b: int = 7"
    for new in (module(source), module(source, "moved")):
        assert Codec({new.__name__: new}).decode_value(text) == new.Item(a=1)
    for modules in (
        {},
        {"shop": module(f"{kind}\n a: int\n b: int")},
        {"shop": module("class Item: pass")},
        {name: module(source, name) for name in ("one", "two")},
    ):
        with pytest.raises(Unreadable, match="shop:Item"):
            Codec(modules).decode_value(text)


def test_a_new_fields_default_passes_through_its_converter():
    old = module("@attrs.define\nclass Item:\n a: int")
    new = module(
        "@attrs.define\nclass Item:\n a: int\n b: tuple = attrs.field(factory=list, converter=tuple)"
    )
    assert Codec({"shop": new}).decode_value(Codec({"shop": old}).encode_value(old.Item(1))).b == ()


@pytest.mark.parametrize(
    "parts",
    [
        ["struct", "subprocess:Popen", {"args": "true"}, {}, [], True],
        ["wrapper", "subprocess:Popen", "true"],
        ["enum", "subprocess:Popen", None, "true"],
        ["defaultdict", [], "subprocess:Popen"],
        ["model", ["subprocess:Popen"], {}, {}, [], False, None, []],
        ["struct", "this:Zen", {}, {}, [], False],
        ["unknown"],
        [],
    ],
)
def test_text_that_names_another_kind_of_class_builds_and_imports_nothing(parts):
    with pytest.raises(Unreadable):
        Codec({}).decode_value(json.dumps({"$py": parts}, separators=(",", ":")))
    assert "this" not in sys.modules


def run(code, folder, given=""):
    start = "import sys\nfrom xmlpipeline.serialization import Codec\ncodec = Codec({})\n"
    env = os.environ | {"PYTHONPATH": str(Path(xmlpipeline.__file__).parents[1])}
    command = [sys.executable, "-c", start + code]
    done = subprocess.run(command, cwd=folder, env=env, input=given, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_another_process_reads_what_was_stored(tmp_path):
    (tmp_path / "shop.py").write_text(
        "import collections, decimal, pydantic, typing\n"
        "class Page(pydantic.BaseModel, typing.Generic[typing.TypeVar('T')]):\n item: object\n"
        "def page(): return Page[list[int] | None](item=decimal.Decimal('1.0'))\n"
        "def row(): return collections.namedtuple('Row', 'a b')(1, 2)\n"
    )
    stored = run(
        "import shop, http, sqlite3\n"
        "print(codec.encode_value([shop.row(), http.HTTPStatus.OK]))\n"
        "print(codec.encode_error(sqlite3.IntegrityError('twice')))\n"
        "print(codec.encode_value(shop.page()))",
        tmp_path,
    )
    read = run(
        "print(codec.decode_value(input()), repr(codec.decode_error(input())), 'pydantic' in sys.modules)\n"
        "import shop\n"
        "page = codec.decode_value(input())\n"
        "print(page == shop.page(), type(page) is type(shop.page()))",
        tmp_path,
        stored,
    )
    assert read == "[Row(a=1, b=2), <HTTPStatus.OK: 200>] IntegrityError('twice') False\nTrue True\n"
