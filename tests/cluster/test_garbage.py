"""A full garbage collection must not stop a node while it holds the lock that all nodes need."""

import gc
import os
import sys
from contextlib import aclosing

import pytest

from xmlpipeline.journal.postgres import PostgresDriver
from xmlpipeline.journal.postgres.garbage import no_full_collection


def full_collections_while_allocating(db):
    before, kept = gc.get_stats()[2]["collections"], []
    for _ in range(max(300_000, len(gc.get_objects()))):
        kept.append([])
    return gc.get_stats()[2]["collections"] - before


@pytest.mark.skipif(sys.version_info >= (3, 13), reason="later collectors go by other rules")
async def test_a_full_collection_waits_until_the_write_has_ended(store):
    async with aclosing(PostgresDriver(store)) as driver:
        await driver.prepare()
        assert await driver.write(full_collections_while_allocating) == 0
        assert await driver.write_unqueued(full_collections_while_allocating) == 0
        assert await driver.read(full_collections_while_allocating) > 0


def test_collections_go_on_after_the_last_write_even_if_it_fails():
    usual = gc.get_threshold()
    with pytest.raises(ZeroDivisionError), no_full_collection:
        with no_full_collection:
            pass
        assert gc.get_threshold() != usual
        raise ZeroDivisionError
    assert gc.get_threshold() == usual


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_child_that_is_forked_during_a_write_collects_as_usual():
    usual = gc.get_threshold()
    with no_full_collection:
        if (child := os.fork()) == 0:
            os._exit(gc.get_threshold() != usual)
    assert os.waitpid(child, 0)[1] == 0
