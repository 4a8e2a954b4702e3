"""A memo names its payload's class as `module:qualname`, and each released name still gives an instance."""

import json
import sqlite3
from contextlib import closing

import attrs
import pytest

from tests.support.server import eventually
from xmlpipeline import Context, open_organism
from xmlpipeline.config import config_from_mapping

RELEASED = {
    "xmlpipeline.patterns.runs.plan:Report": (
        "<Report><output>a &lt; é</output><error>e</error><model>m</model><duration_ms>1</duration_ms>"
        "<token_count>2</token_count><tool_call_count>3</tool_call_count></Report>",
        '{"output":"a < é","error":"e","model":"m","duration_ms":1,"token_count":2,"tool_call_count":3}',
    ),
    "xmlpipeline.patterns.swarm.ballots:Attempt": (
        "<Attempt><ballot><decision>d</decision><answer>a</answer><confidence>0.25</confidence>"
        "<evidence><item>i</item></evidence></ballot><error>e</error><may_retry>false</may_retry></Attempt>",
        '{"ballot":{"decision":"d","answer":"a","confidence":0.25,"evidence":["i"]},'
        '"error":"e","may_retry":false}',
    ),
    "xmlpipeline.patterns.teams.floor:Reply": (
        "<Reply><text>t</text><error>e</error><spent>true</spent></Reply>",
        '{"text":"t","error":"e","spent":true}',
    ),
    "xmlpipeline.patterns.teams.site:Findings": (
        "<Findings><site><directory>d</directory><workspace>w</workspace><repository><top>t</top>"
        "<git_directory>g</git_directory><base>b</base></repository></site><refusal>r</refusal></Findings>",
        '{"site":{"directory":"d","workspace":"w","repository":{"top":"t","git_directory":"g","base":"b"}},'
        '"refusal":"r"}',
    ),
}


@attrs.frozen
class Note:
    text: str


def sql(store, statement, *values):
    with closing(sqlite3.connect(store)) as db, db:
        return db.execute(statement, values).fetchall()


@pytest.mark.parametrize("ref", RELEASED)
async def test_a_released_reply_is_read_as_its_class_and_stored_as_the_same_bytes(
    ref, sqlite_store, tmp_path
):
    xml, view = RELEASED[ref]
    memo = {"payload": {"ref": ref, "xml": xml, "view": view}}
    read, old = [], []

    async def again(note: Note, ctx: Context):
        return old[0]

    async def copy(note: Note, ctx: Context) -> None:
        value = await ctx.once("old", lambda: None)
        if value is not None:
            old.append(value)
            await ctx.ask("again", note)
        read.append(value)
        await ctx.wait_for("never")

    agents = [{"name": "copy", "handler": copy, "peers": ["again"]}, {"name": "again", "handler": again}]
    spec = config_from_mapping({"agents": agents}, tmp_path)
    async with open_organism(spec, store=sqlite_store) as organism:
        await organism.inject("copy", Note(""), wait=0)
        await eventually(lambda: read)
    sql(sqlite_store, "UPDATE memos SET value = ? WHERE key = 'once:old:1'", json.dumps(memo))
    async with open_organism(spec, store=sqlite_store):
        await eventually(lambda: len(read) == 2)

    assert attrs.has(type(read[1])), "it was read as plain JSON, so its class was not found"
    assert attrs.asdict(read[1]) == json.loads(view)
    [(written,)] = sql(sqlite_store, "SELECT value FROM memos WHERE key LIKE 'ask:%'")
    assert json.loads(written)["state"]["payload"] == memo["payload"]
