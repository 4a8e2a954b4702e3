from collections import Counter
from decimal import Decimal

import attrs
import pytest

from benchmarks import payments
from benchmarks.bank import Bank, Key, Plan
from benchmarks.server import ORGANISMS


async def test_over_a_few_kills_no_recorded_call_is_made_again_and_orders_end_as_planned(store):
    run = await payments.run_orders(ORGANISMS / "payments.yaml", store, seed=1, kills=2, customers=8)
    assert payments.faults_in(run) == {}
    assert run.interrupted["Returned"] > 0
    made = {call.key for calls in run.bank.calls.values() for call in calls}
    assert [bool(made & recorded) for recorded in run.bank.recorded.values()] == [True, True]


DECLINED = next(order for order in range(100) if Plan.of(1, order).card == "declined")
CARD, WALLET = Key(DECLINED, "card"), Key(DECLINED, "wallet")


@pytest.mark.parametrize(
    ("calls", "recorded", "status", "faults"),
    [
        ([(CARD, 1), (CARD, 2)], [], 402, []),
        ([(CARD, 1), (CARD, 2)], [CARD], 200, ["calls made again after their record"]),
        ([(CARD, 1), (WALLET, 1), (CARD, 2)], [], 200, ["calls made again after the step went on"]),
        ([(CARD, 1), (CARD, 1)], [], 200, ["calls made again after the step went on"]),
    ],
)
def test_a_repeat_is_a_fault_and_is_accepted_unless_it_is_in_the_window(calls, recorded, status, faults):
    bank = Bank(1, recorded={2: frozenset(recorded)})
    answers = [bank.take(key, Decimal(5), pid)[0] for key, pid in calls]
    assert (answers[0], answers[-1]) == (402, status)
    assert list(payments.faults_in(payments.Run({}, bank, [], Counter()))) == faults


def test_the_harness_notices_another_ending_and_a_divergence():
    ending = payments.planned_ending(Plan.of(1, DECLINED))
    calm = payments.Run({DECLINED: ending}, Bank(1), [], Counter())
    assert payments.faults_in(calm, calm) == {}
    twice = attrs.evolve(ending, charges=[*ending.charges, "card 5"])
    assert list(payments.faults_in(payments.Run({DECLINED: twice}, Bank(1), ["{}"], Counter()), calm)) == [
        "orders that do not end as planned",
        "steps that diverged",
        "orders that end otherwise than with no kill",
    ]
