"""Tools that are called with no run."""

import pytest
import trio

from tests.patterns.runs.support import running
from tests.support.server import eventually
from xmlpipeline.patterns.runs import tools


async def test_text_fills_the_only_field_and_an_object_is_the_payload(llm):
    async with running(llm) as api:

        async def invoke(name, given, status=200):
            return await api.post(f"/tools/{name}/invoke", {"input": given}, status)

        reply = await invoke("calculator", "What is 42 * 17?")
        assert reply.pop("durationMs") >= 0
        assert reply == {"tool": "calculator", "status": "SUCCESS", "output": "714"}
        assert (await invoke("double", "21"))["output"] == "42"
        assert (await invoke("double", {"number": 4}))["output"] == "8"
        for name, given in (("double", "many"), ("login", "ann"), ("calculator", None), ("calculator", 5)):
            assert (await invoke(name, given, 400))["error"] == "BAD_REQUEST"
        for name in ("nothing", "poet", "system.run", "console"):
            assert (await invoke(name, "x", 404))["error"] == "TOOL_NOT_FOUND"
        failed = await invoke("calculator", "1 + 1", 500)
    assert failed["error"] == "TOOL_EXECUTION_FAILED"
    assert "too hard" in failed["message"]


async def test_a_call_that_runs_out_of_time_is_ended(llm, monkeypatch, tmp_path):
    monkeypatch.setattr(tools, "INVOKE_TIMEOUT", 0.05)
    async with running(llm) as api:
        slow = await api.post("/tools/gate/invoke", {"input": "never"}, 500)
        held = await api.post("/tools/pay/invoke", {"input": str(tmp_path / "receipt")}, 500)
        assert (await api.server.get("/threads", status="killed"))["total"] == 2
        assert (await api.server.get("/approvals"))["approvals"] == []
    assert "did not finish" in slow["message"]
    assert "was not approved" in held["message"]
    assert not (tmp_path / "receipt").exists()


@pytest.mark.parametrize(("decision", "status"), [("approve", 200), ("deny", 500)])
async def test_a_call_waits_for_its_approval(llm, tmp_path, decision, status):
    receipt = tmp_path / "receipt"
    async with running(llm) as api, trio.open_nursery() as nursery:

        async def pending():
            return (await api.server.get("/approvals"))["approvals"]

        nursery.start_soon(api.post, "/tools/pay/invoke", {"input": str(receipt)}, status)
        [approval] = await eventually(pending)
        assert not receipt.exists()
        await api.server.post(f"/approvals/{approval['id']}", {"decision": decision})
    assert receipt.exists() == (decision == "approve")
