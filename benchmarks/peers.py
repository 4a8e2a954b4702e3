"""The relay on other runtimes, each with its defaults. Prints one figure as JSON.

python benchmarks/peers.py MEASURE CONVERSATIONS
"""

import asyncio
import json
import statistics
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypedDict

AT_ONCE = 1000


@dataclass
class Hop:
    number: int
    text: str


class State(TypedDict):
    number: int
    text: str


async def autogen(conversations: int, publish: bool) -> float:
    """Messages a second: as calls that return, or one way through topics."""
    from autogen_core import AgentId, BaseAgent, SingleThreadedAgentRuntime, TopicId, TypeSubscription

    right = set()

    async def pass_on(sender: Any, hop: Hop, to: str) -> None:
        if publish:
            await sender.publish_message(hop, TopicId(to, "default"))
        else:
            await sender.send_message(hop, AgentId(to, "default"))

    class Relay(BaseAgent):
        def __init__(self, letter: str, to: str | None) -> None:
            super().__init__("relay")
            self.letter, self.to = letter, to

        async def on_message_impl(self, hop: Hop, ctx: Any) -> None:
            if self.to:
                await pass_on(self, Hop(hop.number, hop.text + self.letter), self.to)
            elif hop.text == f"{hop.number}ab":
                right.add(hop.number)

    runtime = SingleThreadedAgentRuntime()
    for name, *rest in [("first", "a", "second"), ("second", "b", "third"), ("third", "", None)]:
        await Relay.register(runtime, name, lambda rest=rest: Relay(*rest))
        await runtime.add_subscription(TypeSubscription(name, name))
    started = time.perf_counter()
    for start in range(0, conversations, AT_ONCE):
        runtime.start()
        numbers = range(start, min(start + AT_ONCE, conversations))
        await asyncio.gather(*(pass_on(runtime, Hop(n, str(n)), "first") for n in numbers))
        await runtime.stop_when_idle()
    elapsed = time.perf_counter() - started
    assert len(right) == conversations
    return 3 * conversations / elapsed


def graph(checkpointer: Any) -> Any:
    from langgraph.graph import START, StateGraph

    def third(state: State) -> dict[str, str]:
        assert state["text"] == f"{state['number']}ab"
        return {"text": "right"}

    builder = StateGraph(State)
    builder.add_sequence(
        [
            ("first", lambda s: {"text": s["text"] + "a"}),
            ("second", lambda s: {"text": s["text"] + "b"}),
            third,
        ]
    )
    return builder.add_edge(START, "first").compile(checkpointer=checkpointer)


def conversation(number: int) -> tuple[State, dict[str, Any]]:
    return {"number": number, "text": str(number)}, {"configurable": {"thread_id": str(number)}}


def langgraph_in_turn(conversations: int, store: str) -> list[float]:
    """The seconds that each conversation took."""
    from langgraph.checkpoint.sqlite import SqliteSaver

    times = []
    with SqliteSaver.from_conn_string(store) as saver:
        relay = graph(saver)
        for number in range(conversations):
            started = time.perf_counter()
            assert relay.invoke(*conversation(number))["text"] == "right"
            times.append(time.perf_counter() - started)
    return times


async def langgraph_at_once(conversations: int, store: str) -> float:
    from langgraph.checkpoint.sqlite.aio import AsyncSqliteSaver

    async with AsyncSqliteSaver.from_conn_string(store) as saver:
        relay = graph(saver)
        started = time.perf_counter()
        results = await asyncio.gather(*(relay.ainvoke(*conversation(n)) for n in range(conversations)))
        elapsed = time.perf_counter() - started
    assert [result["text"] for result in results] == ["right"] * conversations
    return 3 * conversations / elapsed


def measure(name: str, conversations: int, folder: Path) -> dict[str, float]:
    """Where a runtime has two ways to do the work, its better rate counts."""
    if name == "autogen":
        return {"rate": max(asyncio.run(autogen(conversations, publish)) for publish in (False, True))}
    times = langgraph_in_turn(conversations, str(folder / "in-turn.db"))
    at_once = asyncio.run(langgraph_at_once(conversations, str(folder / "at-once.db")))
    return {"rate": max(at_once, 3 * conversations / sum(times)), "latency": statistics.median(times)}


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        print(json.dumps(measure(sys.argv[1], int(sys.argv[2]), Path(scratch))))
