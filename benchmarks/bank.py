"""A fake bank on loopback. It answers by each order's plan, and logs every call."""

import random
from collections import Counter, defaultdict
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from decimal import Decimal
from functools import partial
from typing import Any, Literal, NamedTuple

import attrs
import trio
from hypercorn.config import Config
from hypercorn.trio import serve
from quart import request
from quart_trio import QuartTrio

MAX_LATENCY = 0.06
SLOW_LATENCY = 60.0
CHARGES = ("card", "wallet")

Verdict = Literal["first", "in the window", "after their record", "after the step went on"]


@attrs.frozen
class Plan:
    """What the bank, the customer and the approver do about one order."""

    total: Decimal
    card: Literal["accepted", "declined", "slow"]
    customer: Literal["not asked", "in time", "late"]
    approval: Literal["approve", "deny"] | None
    decimals: bool

    @classmethod
    def of(cls, seed: int, order: int) -> "Plan":
        rng = random.Random(f"{seed}/{order}")
        approval = rng.choice([None, None, None, "approve", "approve", "deny"])
        return cls(
            total=Decimal(rng.randint(100, 40_000) + (50_000 if approval else 0)).scaleb(-2),
            card=rng.choice(["accepted", "declined", "slow"]),
            customer=rng.choice(["not asked", "not asked", "in time", "in time", "late"]),
            approval=approval,
            decimals=rng.random() < 0.5,
        )


class Key(NamedTuple):
    """A call's idempotency key."""

    order: int
    name: str


@attrs.frozen
class Call:
    key: Key
    pid: int
    verdict: Verdict


@attrs.define
class Bank:
    """A repeat in the window, whose first outcome is not on record, gets the same answer and moves no money.

    Any other repeat is taken for a new attempt and accepted, so that it shows in the order's charges.
    """

    seed: int
    url: str = ""
    calls: defaultdict[int, list[Call]] = attrs.field(factory=lambda: defaultdict(list))
    charges: defaultdict[int, list[str]] = attrs.field(factory=lambda: defaultdict(list))
    recorded: dict[int, frozenset[Key]] = attrs.field(factory=dict)
    """By a server's pid, the calls whose outcomes were in the journal when it started."""

    def take(self, key: Key, amount: Decimal, pid: int) -> tuple[int, Decimal, float]:
        """Log a call and carry it out. Returns the answer's status, sum and latency."""
        plan, verdict = Plan.of(self.seed, key.order), self._verdict(key, pid)
        self.calls[key.order].append(Call(key, pid, verdict))
        latency = random.Random(f"{self.seed}/{key}").uniform(0, MAX_LATENCY)
        if key.name == "card" and plan.card != "accepted" and verdict in ("first", "in the window"):
            return (402, amount, latency) if plan.card == "declined" else (504, amount, SLOW_LATENCY)
        if key.name in CHARGES and verdict != "in the window":
            self.charges[key.order].append(f"{key.name} {amount}")
        return 200, plan.total if key.name == "quote" else amount, latency

    def verdicts(self) -> Counter[Verdict]:
        return Counter(call.verdict for calls in self.calls.values() for call in calls)

    def _verdict(self, key: Key, pid: int) -> Verdict:
        if key in self.recorded.get(pid, ()):
            return "after their record"
        calls = self.calls[key.order]
        if all(call.key != key for call in calls):
            return "first"
        # This needs no journal: a step's calls come one at a time, and only a kill opens the window.
        return "in the window" if calls[-1].key == key and calls[-1].pid != pid else "after the step went on"


@asynccontextmanager
async def running_bank(seed: int) -> AsyncIterator[Bank]:
    bank, app = Bank(seed), QuartTrio(__name__)

    @app.post("/calls")
    async def call() -> tuple[dict[str, Any], int]:
        body = await request.get_json()
        order, name = request.headers["Idempotency-Key"].split("/")
        status, amount, latency = bank.take(Key(int(order), name), Decimal(body["amount"]), body["pid"])
        await trio.sleep(latency)
        return {"amount": str(amount)}, status

    config = Config.from_mapping(bind=["127.0.0.1:0"], loglevel="WARNING")
    async with trio.open_nursery() as nursery:
        [bank.url] = await nursery.start(partial(serve, app, config))
        yield bank
        nursery.cancel_scope.cancel()
