"""Model servers on loopback.

The `llm` fixture is a real llmock server, shared by the tests of a process and reset for each. Import the
fixtures into a test module or a conftest: `from tests.support.llm import llm, llm_server`.

    async def test_it(llm):
        models = {"smart": llm.alias()}                  # or llm.alias("anthropic", model="other")
        llm.call_tool("add", {"a": 1, "b": 2})           # the first reply
        llm.call_tools(("add", {...}), ("sub", {...}))   # the second: two calls in one turn
        llm.reply("Three.")                              # the third
        llm.reply_as("other", "Hi", times=None)          # every reply of the model named "other"
        ...
        assert "1 + 2" in llm.heard(0)                   # all the text of the first request
        assert llm.bodies[1]["messages"][-1]["role"] == "tool"

Unscripted requests get a call of some offered tool, or else filler text. Faults are llmock's own:
`fail(503)`, `rate_limit()`, `delay(2)`, `stall()`, `truncate()`, `disconnect()`, `corrupt()`, `pace(ms)`.
"""

import pytest
from llmock.pytest_plugin import LLMock
from llmock.scenarios import Match, Reply, ToolCall
from llmock.testing import LLMockServer


class Llm(LLMock):
    def alias(self, provider="openai", model="mock", **settings):
        """An entry for `models:` that points here, and that retries without keeping a test waiting."""
        quick = {"retry": {"backoff": "10ms"}}
        return {
            "provider": provider,
            "model": model,
            "base_url": self.base_url(provider),
            **quick,
            **settings,
        }

    def call_tools(self, *calls):
        return self.add(Reply(tool_calls=tuple(ToolCall(name, arguments) for name, arguments in calls)))

    def reply_as(self, model, text, times=1):
        return self.add(Reply(text=text, times=times, match=Match(model=model)))

    @property
    def bodies(self):
        """The JSON of each request, in order. Blocks for up to 2 s while one is still being answered."""
        return [request.body for request in self.requests]

    @property
    def answered(self):
        """How many requests have ended. It never blocks, so a test can poll it."""
        return len(self._server.state.journal.records())

    def heard(self, index=-1):
        """The system prompt, turns and tool results of one request, as one text."""
        body = self.bodies[index]
        return "\n".join(_texts([body.get("system"), *body["messages"]]))


def _texts(part):
    if isinstance(part, str):
        yield part
    elif isinstance(part, list):
        for item in part:
            yield from _texts(item)
    elif isinstance(part, dict):
        yield from _texts(part.get("content") or part.get("text"))


@pytest.fixture(scope="session")
def llm_server():
    with LLMockServer() as server:
        yield server


@pytest.fixture
def llm(llm_server):
    return Llm(llm_server).reset()
