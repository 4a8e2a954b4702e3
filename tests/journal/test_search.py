import attrs
import pytest
import trio

from tests.support.kernel import Note, agent, echo, running
from tests.support.server import serving
from xmlpipeline import Secret
from xmlpipeline.journal import search
from xmlpipeline.pump import Injection


@attrs.frozen
class Order:
    remarks: list[str]
    amount: int = 0
    password: Secret = ""


async def take(payload, ctx):
    ctx.start("echo", Note("handed on"), tags={"from": "take"})
    return Note("a reply")


async def ignore(payload, ctx):
    pass


REMARKS = {
    "german": "Große Straße in München",
    "greek": "Ο ΟΔΥΣΣΕΥΣ",
    "russian": "Заказ ЕЩЁ не оплачен",
    "turkish": "İSTANBUL DİYARBAKIR",
    "japanese": "ﾄｳｷｮｳの注文 Ａ１２",
    "decomposed": "cafe\u0301 🎉",
    "marks": 'say "100%_\\"\nthen\tgo <b>&',
    "long": "é" * 65_520 + "across the border" + "x" * 100_000,
    "configured": "the key is a-configured-secret",
}
EXPECTED = {
    "GROSSE STRASSE IN MÜNCHEN": "german",
    "οδυσσευς": "greek",
    "заказ ещё": "russian",
    "istanbul diyarbakır": "turkish",
    "トウキョウの注文 a12": "japanese",
    "CAFÉ 🎉": "decomposed",
    '"100%_\\"\nTHEN\tgo <b>&': "marks",
    "%": "marks",
    '"': "marks",
    "éacross the borderx": "long",
    "Ticket-7": "TICKET-77",
    "kunde:müller": "TICKET-77",
    "4711": "TICKET-77",
    "second inject": "TICKET-77",
    "the key is": "configured",
    **dict.fromkeys(
        ["hunter2", "***", "configured-secret", "remarks", "a reply", "nthen", "' OR 1=1 --", "\x1f!"], ""
    ),
}


async def test_it_finds_values_keys_and_tags_in_any_case_and_script_and_no_secret(store, monkeypatch):
    monkeypatch.setenv("SOME_KEY", "a-configured-secret")
    agents = agent("order", ignore, payload_class=Order), agent("take", take, "echo"), agent("echo", echo)
    auth = {"keys": [{"key_env": "SOME_KEY", "role": "admin"}]}
    async with (
        running(store, *agents, auth=auth) as organism,
        serving(organism, headers={"X-API-Key": "a-configured-secret"}) as server,
    ):
        for name, remark in REMARKS.items():
            await organism.inject("order", Order(["", remark]), thread_key=name)
        ticket = Order([], 4711, "hunter2")
        await organism.inject("order", ticket, thread_key="TICKET-77", tags={"Kunde": "MÜLLER"})
        await organism.inject("order", Order(["second inject"]), thread_key="TICKET-77")
        await organism.inject("take", Note())

        async def keys(text, **filters):
            page = await server.get("/threads", q=text, **filters)
            assert (page["searched_back_to"], page["total"]) == (None, len(page["threads"]))
            return " ".join(thread["key"] or thread["tags"]["from"] for thread in page["threads"])

        assert {text: await keys(text) for text in EXPECTED} == EXPECTED
        assert await keys("handed on") == "take"
        assert await keys("ü") == "TICKET-77 german"
        assert await keys("ü", tag="Kunde:MÜLLER", agent="order", status="completed") == "TICKET-77"
        assert (await keys("ü", key="german"), await keys("ü", status="error")) == ("german", "")
        assert (await server.http.get("/api/v1/threads", params={"q": "x" * 201})).status_code == 400


@pytest.mark.parametrize("characters", [1, 300, 10_000])
async def test_one_that_runs_out_of_time_says_how_far_it_got_and_can_go_on(store, monkeypatch, characters):
    monkeypatch.setattr(search, "THREADS_PER_SLICE", 4)
    monkeypatch.setattr(search, "CHARACTERS_PER_READ", characters)
    async with running(store, agent("ignore", ignore)) as organism, serving(organism) as server:
        wanted = []
        for size in (5, 1, 9, 2, 6):  # The threads of a batch share a moment.
            texts = ["hit" if number % 3 else "miss" for number in range(size)]
            receipts = await organism.pump.inject_all([Injection("ignore", Note(text)) for text in texts])
            wanted[:0] = [r.thread_id for r, text in zip(receipts, texts, strict=True) if text == "hit"][::-1]
        page = await server.get("/threads", q="HIT", limit=3, offset=4)
        assert ([thread["id"] for thread in page["threads"]], page["total"]) == (wanted[4:7], len(wanted))

        monkeypatch.setattr(search, "TIME_LIMIT", 0)
        pages = [await server.get("/threads", q="HIT")]
        with trio.fail_after(30):
            while until := pages[-1]["searched_back_to"]:
                assert all(thread["created_at"] >= until for thread in pages[-1]["threads"])
                pages.append(await server.get("/threads", q="HIT", until=until))
    assert len(pages) > 2
    assert [thread["id"] for page in pages for thread in page["threads"]] == wanted
