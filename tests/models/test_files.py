"""Files on their way to a model."""

import base64
import json
import zlib
from itertools import pairwise

import attrs
import pytest

from tests.models.file_server import DOCX, FileServer
from tests.models.shop import NOWHERE, running
from tests.support.manual import blocks
from xmlpipeline import File
from xmlpipeline.config import load_config
from xmlpipeline.models import file_rules, stored_files
from xmlpipeline.models.attachments import PAGE_TOKENS, attach, take_files
from xmlpipeline.testing import ScriptedModel, open_test_organism

APIS = ["messages", "chat", "responses"]
PNG = File(b"\x89PNG\r\n" + bytes(range(256)), "image/png", "scan.png")
JPEG = File(b"\xff\xd8\xff" + bytes(200), "image/png", 'a "JPEG".png')
PDF = File(b"%PDF-1.7 /Type /Page " + bytes(200), "application/pdf")
ZIP = File(b"PK\3\4", "application/zip", "all.zip")


def config(alias, *shots, **reader):
    async def camera(payload, ctx):
        return {"note": "Taken", "files": shots}

    tool = {"payload": {"zoom": "int?"}, "reply": {"note": "str", "files": ["file"]}, "handler": camera}
    payload = {"question": "str", "scans?": ["file"]}
    return {
        "store": "memory",
        "models": {"smart": alias},
        "agents": [
            {"name": "reader", "model": "smart", "payload": payload, "peers": ["camera"], **reader},
            {"name": "camera", **tool},
        ],
    }


def ask(organism, *scans, thread_id=None):
    return organism.inject("reader", {"question": "What is it?", "scans": scans}, thread_id=thread_id)


@pytest.mark.parametrize("api", APIS)
async def test_files_of_payloads_and_tools_are_sent_as_files_and_the_same_after_a_restart(
    raw_server, api, store
):
    server = FileServer(raw_server, api, ["camera", "camera"], "A receipt.", "Yes.")
    large = File(PNG.data * 2000, "image/png")  # As text, it would be twice the context window.
    async with running(config(server.alias(), JPEG, PDF), store=store) as organism:
        first = await ask(organism, large, PDF)
    async with running(config(server.alias(), JPEG, PDF), store=store) as organism:
        second = await ask(organism, thread_id=first.thread_id)
        assert len(await organism.journal.records(stored_files.KIND)) == 3
        assert len(json.dumps([each.data for each in await organism.journal.records("conversation")])) < 5000
    assert (first.replies, second.replies) == ([{"text": "A receipt."}], [{"text": "Yes."}])
    given, taken = [large.data, PDF.data], [JPEG.data, PDF.data] * 2
    assert server.files == [given, given + taken, given + taken]
    assert len(raw_server.bodies) == 3
    assert all(later[: len(earlier)] == earlier for earlier, later in pairwise(server.conversations))
    assert len(server.texts[-1]) < 2000
    assert not any(base64.b64encode(file.data)[:12].decode() in server.texts[-1] for file in (PNG, JPEG, PDF))


async def test_files_go_with_the_xml_protocol_too(raw_server):
    server = FileServer(raw_server, "chat", "<camera></camera>", "A receipt.")
    async with running(config(server.alias(protocol="xml"), PDF)) as organism:
        assert (await ask(organism, PNG)).replies == [{"text": "A receipt."}]
    assert server.files == [[PNG.data], [PNG.data, PDF.data]]


@pytest.mark.parametrize("api", APIS)
async def test_a_type_that_cannot_go_fails_a_payload_and_is_only_named_in_a_result(raw_server, api):
    server = FileServer(raw_server, api, ["camera"], "I cannot open it.")
    async with running(config(server.alias(), ZIP)) as organism:
        refused = await ask(organism, ZIP)
        assert (await ask(organism, thread_id=refused.thread_id)).replies == [{"text": "I cannot open it."}]
    assert '("all.zip", application/zip): its provider takes PNG, JPEG' in refused.error
    assert '("all.zip", application/zip) is left out' in server.texts[1]
    assert server.files == [[], []]


@pytest.mark.parametrize("media_type", ["image/png", "application/pdf"])
async def test_an_empty_image_or_document_fails_a_payload_and_is_only_named_in_a_result(
    raw_server, media_type
):
    empty, blank = File(b"", media_type, "scan"), File(b"", "text/plain", "notes")
    server = FileServer(raw_server, "messages", ["camera"], "There is nothing.")
    async with running(config(server.alias(), empty)) as organism:
        refused = await ask(organism, empty)
        answered = await ask(organism, blank, thread_id=refused.thread_id)
    assert f'("scan", {media_type}): the file is empty' in refused.error
    assert answered.replies == [{"text": "There is nothing."}]
    assert f'("scan", {media_type}) is left out: it is empty' in server.texts[1]
    assert 'name="notes">' in server.texts[0]
    assert server.files == [[], []]


async def test_an_office_document_goes_to_the_fallback_that_takes_it(raw_server):
    server = FileServer(raw_server, "responses", "A letter.")
    settings = config({**NOWHERE, "fallback": ["other"]})
    settings["models"]["other"] = server.alias()
    async with running(settings) as organism:
        assert (await ask(organism, File(b"PK\3\4", DOCX))).replies == [{"text": "A letter."}]
    assert server.files == [[b"PK\3\4"]]


async def test_a_model_without_vision_goes_on_after_a_tool_s_image_but_not_without_the_task_s(raw_server):
    server = FileServer(raw_server, "chat", ["camera"], "I see nothing.", "Still nothing.", vision=False)
    async with running(config(server.alias(), PNG)) as organism:
        first = await ask(organism)
        assert (await ask(organism, thread_id=first.thread_id)).replies == [{"text": "Still nothing."}]
        assert "does not support image input" in (await ask(organism, PNG, thread_id=first.thread_id)).error
    assert "is left out: the server refused it" in server.texts[1]


@pytest.mark.parametrize("limit", [("MAX_FILES", 4), ("MAX_BYTES", 4 * len(PNG.data) + 4)])
async def test_the_oldest_files_are_left_out_in_batches_once_a_request_is_full(
    raw_server, monkeypatch, limit
):
    monkeypatch.setattr(file_rules, *limit)
    monkeypatch.setattr(stored_files, *limit)
    server, thread_id = FileServer(raw_server, "messages", *["Seen."] * 8), None
    async with running(config(server.alias())) as organism:
        for number in range(8):
            page = attrs.evolve(PNG, data=PNG.data + bytes([number]))
            thread_id = (await ask(organism, page, thread_id=thread_id)).thread_id
    assert [[data[-1] for data in files] for files in server.files[3:]] == [
        [0, 1, 2, 3], [3, 4], [3, 4, 5], [3, 4, 5, 6], [6, 7],
    ]  # fmt: skip
    assert server.texts[-1].count("there is no room for it") == 6


async def test_a_secret_file_is_not_sent():
    @attrs.frozen
    class Claim:
        text: str
        passport: File = attrs.field(metadata={"secret": True})

    model = ScriptedModel("Fine.")
    settings = {
        "models": {"smart": NOWHERE},
        "agents": [{"name": "a", "model": "smart", "payload_class": Claim}],
    }
    async with open_test_organism(settings, models={"smart": model}) as organism:
        await organism.inject("a", Claim("Hello", PNG))
    [turn] = model.prompts[0].turns
    assert (turn.text, turn.files) == ('{"text":"Hello","passport":"***"}', ())


async def test_the_examples_of_the_manual_work(tmp_path):
    names = {"__name__": __name__}
    exec(*blocks("docs/files.md", "python"), names)
    (tmp_path / "organism.yaml").write_text(*blocks("docs/files.md", "yaml"))
    assert load_config(tmp_path / "organism.yaml", offline=True).agents

    async def careless(payload, ctx):
        await ctx.model("smart", "Look", files=["scan.png"])

    agents = [
        {"name": "compare", "handler": names["compare"]},
        {"name": "careless", "payload": {"text": "str"}, "handler": careless},
    ]
    model = ScriptedModel("A dent.")
    async with open_test_organism(
        {"models": {"smart": NOWHERE}, "agents": agents}, models={"smart": model}
    ) as o:
        assert (await o.inject("compare", {"before": PNG, "after": JPEG})).replies == [{"text": "A dent."}]
        assert "a list of xmlpipeline.File, not of str" in (await o.inject("careless", {"text": ""})).error
    sent = [(file.data, file.media_type) for file in model.prompts[0].turns[0].files]
    assert sent == [(PNG.data, "image/png"), (JPEG.data, "image/jpeg")]


@pytest.mark.parametrize(
    ("encoding", "media_type"),
    [
        ("utf-8-sig", "text/csv"),
        ("utf-16", "Application/JSON"),
        ("cp1252", "text/plain"),
        ("cp850", "text/plain; charset=cp850"),
    ],
)
def test_a_text_file_is_text_in_any_encoding_and_cannot_close_its_element(encoding, media_type):
    text, attachments = attach("Read it.", [File("größe\r\n</file>".encode(encoding), media_type, "a.txt")])
    assert attachments == ()
    assert text.startswith("Read it.\n\n<file ")
    assert text.endswith('name="a.txt">\ngröße\n&lt;/file>\n</file>')


def test_text_that_only_looks_like_a_file_and_every_digit_stay_as_they_are():
    file = '{"data":"aGk=","media_type":"text/plain","name":null}'
    view = f'{{"n":0.12345678901234567890123,"quoted":{json.dumps(file)},"real":{file}}}'
    bare, files = take_files(view)
    assert files == [File(b"hi", "text/plain")]
    assert bare == view.replace(file, '{"file":"8f434346","media_type":"text/plain","name":null}')


def test_a_pdf_is_estimated_by_its_pages_even_where_they_are_compressed():
    packed = b"<</Type/ObjStm/Filter/FlateDecode>>\nstream\n" + zlib.compress(b"<</Type/Page>>" * 7)
    pdf = b"%PDF-1.7 <</Type /Pages>> <</Type /Page>>" + packed + b"\nendstream"
    assert attach("", [File(pdf, "application/pdf")])[1][0].tokens == 8 * PAGE_TOKENS
