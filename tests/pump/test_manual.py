"""The handlers in the manual's guarantees do what it says of them."""

import time

import attrs
import pytest
import trio

from tests.support.kernel import ended, running, said, until
from tests.support.manual import blocks
from tests.support.replay import failing
from xmlpipeline import Context


@attrs.frozen
class Order:
    id: str


@attrs.frozen
class Receipt:
    text: str


class Declined(Exception):
    pass


@pytest.fixture
def shop():
    """The examples' handlers, with a card that is declined only the first time."""
    functions = {
        "charge_card": failing(1, "card", Declined),
        "send_invoice": failing(0, "invoice"),
        "tell_the_team": failing(0),
    }
    names = {"trio": trio, "Context": Context, "Order": Order, "Receipt": Receipt, "Declined": Declined}
    exec("\n".join(blocks("docs/guarantees.md", "python")), shop := names | functions)
    return shop


async def through_a_restart(store, handler, *signals, meanwhile=lambda: None):
    async def waits_to_be_shipped():
        return await organism.journal.waits(thread) == ["shipped"]

    agent = {"name": "a", "handler": handler, "payload_class": Order}
    async with running(store, agent) as organism:
        thread = (await organism.inject("a", Order("1"), wait=0)).thread_id
        for signal in signals:
            await organism.pump.signal(thread, *signal)
        await until(waits_to_be_shipped)
    meanwhile()
    async with running(store, agent) as organism:
        await organism.pump.signal(thread, "shipped", None)
        await ended(organism, thread)
        return await said(organism, thread)


async def test_a_declined_card_stays_declined(shop, sqlite_store):
    assert await through_a_restart(sqlite_store, shop["pay"]) == ["invoice"]
    assert (shop["charge_card"].calls, shop["send_invoice"].calls) == (1, 1)


async def test_a_signal_that_won_wins_again_after_the_day_has_passed(shop, sqlite_store, monkeypatch):
    def two_days_pass():
        monkeypatch.setattr("time.time", lambda real=time.time: real() + 2 * 86400)

    signal = "accepted", "yes"
    assert await through_a_restart(sqlite_store, shop["offer"], signal, meanwhile=two_days_pass) == ["yes"]


async def test_a_retry_charges_again_and_does_not_alert_again(shop, autojump_clock):
    agent = {"name": "a", "handler": shop["pay_or_alert"], "payload_class": Order, "retry": {"attempts": 2}}
    async with running("memory", agent) as organism:
        assert (await organism.inject("a", Order("1"))).replies == [{"text": "card"}]
    assert (shop["charge_card"].calls, shop["tell_the_team"].calls) == (2, 1)
