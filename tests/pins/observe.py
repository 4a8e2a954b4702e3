"""What this version shows to programs and keeps in journals, as lines of text, by topic.

It looks only through entry points that stay: public imports, HTTP, the command line and SQL.
To record a release, run `python -m tests.pins.observe` with that release's package on the path.
"""

import tempfile
from pathlib import Path

import trio
from lxml import etree

from tests.support.server import serving

RELEASED = Path(__file__).with_name("released")
XS = "{http://www.w3.org/2001/XMLSchema}"


async def builtin_payloads(folder):
    """Each `system.*` agent with its root element, and each class with its fields in their order."""
    config = {"agents": [], "swarm": {"executors": {"NAME": {"url": "http://127.0.0.1/"}}}}
    async with serving(config, folder) as server:
        for agent in (await server.get("/agents", builtin="true"))["agents"]:
            yield f"{agent['name']} takes {agent['payload_type']}"
            schema = await server.http.get(f"/api/v1/agents/{agent['name']}/schema")
            for kind in etree.fromstring(schema.content).findall(f"{XS}complexType"):
                for place, field in enumerate(kind.findall(f"{XS}all/{XS}element")):
                    optional = " optional" if field.get("minOccurs") == "0" else ""
                    name = f"{kind.get('name')}.{field.get('name')}"
                    yield f"{name} #{place} {field.get('type', 'inline')}{optional}"


TOPICS = {topic.__name__: topic for topic in [builtin_payloads]}


async def observe(topic, folder):
    return {line async for line in TOPICS[topic](folder)}


def main():
    for topic in TOPICS:
        with tempfile.TemporaryDirectory() as folder:
            lines = trio.run(observe, topic, Path(folder))
        (RELEASED / f"{topic}.txt").write_text("".join(f"{line}\n" for line in sorted(lines)))


if __name__ == "__main__":
    main()
