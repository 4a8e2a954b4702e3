import ast
from pathlib import Path
from typing import get_args

import attrs
import pytest

import xmlpipeline.pump
from xmlpipeline.journal import QUEUED, Message
from xmlpipeline.pump import state
from xmlpipeline.pump.state import Delivery, IllegalTransition, LiveThread


def reachable(table, start):
    found, pending = set(), [start]
    while pending:
        if (each := pending.pop()) not in found:
            found.add(each)
            pending += table[each]
    return found


def modules_with(wanted):
    files = Path(xmlpipeline.pump.__file__).parent.rglob("*.py")
    return {file.name for file in files if any(map(wanted, ast.walk(ast.parse(file.read_text()))))}


def test_every_state_can_be_reached_and_can_reach_an_end():
    deliveries, threads = state.DELIVERY_TRANSITIONS, state.THREAD_TRANSITIONS
    assert reachable(deliveries, "new") == set(get_args(state.Phase))
    assert reachable(threads, "active") == set(get_args(state.ThreadState))
    assert [phase for phase in deliveries if "ended" not in reachable(deliveries, phase)] == ["unloaded"]
    assert all("killed" in reachable(threads, each) for each in threads)


def test_a_change_that_the_table_does_not_list_is_refused_and_changes_nothing():
    thread = LiveThread("t")
    delivery = Delivery(Message("m", "t", None, "a", "b", "", "", "", None, QUEUED), thread, "b", QUEUED)
    with pytest.raises(IllegalTransition, match="message m cannot go from new to running"):
        delivery.enter("running")
    thread.enter("killing")
    with pytest.raises(IllegalTransition, match="thread t cannot go from killing to active"):
        thread.enter("active")
    assert (delivery.phase, thread.status, thread.outcome) == ("new", "active", "killed")


def test_one_module_changes_a_thread_and_one_a_phase():
    fields = {field.name for field in attrs.fields(LiveThread)}

    def sets_a_threads_field(node):
        if not isinstance(getattr(node, "ctx", None), ast.Store | ast.Del):
            return False
        target = node.value if isinstance(node, ast.Subscript) else node
        is_field = isinstance(target, ast.Attribute) and target.attr in fields
        return is_field and ast.unparse(target.value).endswith("thread")

    def calls(name):
        return lambda node: isinstance(node, ast.Call) and ast.unparse(node.func).endswith(name)

    assert modules_with(sets_a_threads_field) == modules_with(calls("thread.enter")) == {"threads.py"}
    assert modules_with(calls("delivery.enter")) == {"scheduler.py"}
