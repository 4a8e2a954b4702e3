"""Organisms of one module, and their threads as the API gives them."""

import json

from xmlpipeline.recording import steps
from xmlpipeline.web.codec import Codec

HEADER = """
import asyncio, dataclasses, decimal, random, time
import pydantic, trio
from xmlpipeline import *
"""

_CODEC = Codec()


def write(folder, source, *agents, **sections):
    """An agent is a dict, or a name. By default it has the handler of its name, takes text, and knows all."""
    entries = []
    for agent in agents:
        entry = {"name": agent} if isinstance(agent, str) else dict(agent)
        if "function" not in entry:
            own = {} if "model" in entry else {"handler": f"agents.{entry['name']}"}
            typed = {} if entry.keys() & {"schema", "payload_class"} else {"payload": {"text": "str"}}
            entry = {**own, **typed, "peers": ["*"], **entry}
        entries.append(entry)
    (folder / "agents.py").write_text(HEADER + source)
    (folder / "organism.yaml").write_text(json.dumps({"agents": entries, **sections}))
    return folder / "organism.yaml"


def change(file, old, new):
    source = file.with_name("agents.py")
    assert old in source.read_text()
    source.write_text(source.read_text().replace(old, new))


async def export(organism, thread_id):
    return json.loads(json.dumps(_CODEC.write(await steps.export_thread(organism.pump, thread_id))))


async def step(organism, outcome):
    return _CODEC.write(await steps.show_step(organism.pump, outcome.thread_id, outcome.message_id))
