"""What a test may put in place of handlers, resources and variables."""

import os

import pytest

from tests.support.kernel import Note, agent, echo
from xmlpipeline import Refusal
from xmlpipeline.testing import open_test_organism


def unreachable(*_):
    raise ConnectionError("the real one")


def stock(item: str, rush: bool = False) -> int:
    raise ConnectionError("the real one")


CONFIG = {
    "models": {"m": {"provider": "openai", "model": "x"}},
    "resources": {"db": unreachable},
    "agents": [
        agent("erp", unreachable),
        {"name": "stock", "function": stock},
        {"name": "writer", "model": "m"},
    ],
}


async def from_the_db(payload, ctx):
    return {"text": ctx.resource("db")}


@pytest.mark.parametrize(
    ("name", "fake", "payload", "reply"),
    [
        ("erp", from_the_db, {}, {"text": "fake"}),
        ("writer", from_the_db, {"text": ""}, {"text": "fake"}),
        ("stock", lambda item, rush: len(item), {"item": "pears"}, {"value": 5}),
        ("stock", lambda payload, ctx: {"value": 7}, {"item": "pears"}, {"value": 7}),
    ],
)
async def test_fakes_stand_for_handlers_functions_models_and_resources(name, fake, payload, reply):
    async with open_test_organism(CONFIG, handlers={name: fake}, resources={"db": "fake"}) as organism:
        assert (await organism.inject(name, payload)).replies == [reply]


@pytest.mark.parametrize(
    ("fakes", "error"),
    [
        ({"handlers": {"epr": echo}}, "no agent 'epr'; did you mean 'erp'"),
        ({"handlers": {"erp": "text"}}, "must be a function, not str"),
        ({"handlers": {"stock": lambda: 1}}, r"must take \(payload, ctx\) or \(item, rush\)"),
        ({"resources": {"dbs": 1}}, "no resource 'dbs'; did you mean 'db'"),
        ({"env": {"PORT": 80}}, "'PORT' must be text or None, not int"),
    ],
)
async def test_a_fake_that_fits_nothing_is_refused(fakes, error):
    with pytest.raises((ValueError, TypeError), match=error):
        async with open_test_organism(CONFIG, **fakes):
            pass


async def test_variables_hold_for_the_block_and_no_secret_is_needed(tmp_path, monkeypatch):
    monkeypatch.setenv("SHOP_OWN", "own")
    monkeypatch.setenv("SHOP_GONE", "own")
    (tmp_path / ".env").write_text("SHOP_FILE=file\nSHOP_BOTH=file\n")
    (tmp_path / "organism.yaml").write_text(
        "organism: {name: '${SHOP_BOTH}'}\n"
        "store: ${SHOP_DATABASE}\n"
        "auth: {keys: [{key_env: SHOP_KEY, role: admin}]}\n"
        "agents: [{name: a, payload: {text: str}, handler: operator.add}]\n"
    )

    def variables(*_):
        return Note(" ".join(os.environ.get(f"SHOP_{name}", "-") for name in ("OWN", "GONE", "FILE", "BOTH")))

    before, env = dict(os.environ), {"SHOP_OWN": "test", "SHOP_GONE": None, "SHOP_BOTH": "test"}
    with pytest.raises(KeyError):
        async with open_test_organism(
            tmp_path / "organism.yaml", handlers={"a": variables}, env=env
        ) as organism:
            assert organism.spec.name == "test"
            assert (await organism.inject("a", {"text": ""})).replies == [{"text": "test - file test"}]
            with pytest.raises(Refusal):  # It would bring the real handler back.
                await organism.reload()
            raise KeyError
    assert dict(os.environ) == before


async def test_an_approve_function_of_two_arguments_gets_the_payload():
    config = {"agents": [agent("a", echo, approval=True)]}
    async with open_test_organism(config, approve=lambda name, payload: payload["text"] == name) as organism:
        replies = [(await organism.inject("a", Note(text))).replies for text in "ab"]
    assert replies == [[{"text": "a"}], []]
