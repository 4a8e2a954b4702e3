import asyncio
import logging

import pytest

from xmlpipeline.testing import open_test_organism

log = logging.getLogger(__name__)


async def on_trio(payload, ctx):
    log.warning("here")


def in_a_thread(payload, ctx):
    log.warning("here")


async def on_asyncio(payload, ctx):
    await asyncio.gather(asyncio.to_thread(log.warning, "here"))


def organism(handler, loop="trio"):
    return {"agents": [{"name": "clerk", "payload": {}, "handler": handler, "loop": loop}]}


@pytest.mark.parametrize(
    "config", [organism(on_trio), organism(in_a_thread), organism(on_asyncio, "asyncio")]
)
async def test_a_handlers_records_name_its_thread_and_agent_wherever_it_runs(config, caplog):
    async with open_test_organism(config) as running:
        threads = [(await running.inject("clerk", {})).thread_id for _ in range(2)]
        log.warning("outside")
        log.warning("its own", extra={"agent": "a browser"})
    expected = [*((thread, "clerk") for thread in threads), (None, None), (None, "a browser")]
    assert [(record.thread_id, record.agent) for record in caplog.records] == expected
