"""An agent with a tool, and a graph with parallel nodes. As a program, it stops a run and resumes it."""

import asyncio
import json
import operator
from typing import Annotated, TypedDict

from langgraph.graph import START, StateGraph
from pydantic_ai import Agent
from pydantic_ai.messages import ModelResponse, TextPart, ToolCallPart
from pydantic_ai.models.function import FunctionModel

from xmlpipeline import open_organism
from xmlpipeline.testing import messages


def model(history, _):
    if len(history) == 1:
        return ModelResponse([ToolCallPart("count", {})])
    return ModelResponse([TextPart(f"{history[0].parts[-1].content}: {history[-1].parts[0].content}")])


agent = Agent(FunctionModel(model))


@agent.tool_plain
async def count() -> int:
    return await asyncio.sleep(0, 3)


class State(TypedDict):
    question: str
    found: Annotated[list[str], operator.add]
    answer: str


def asking(topic):
    async def node(state, config):
        return {"found": [(await config["configurable"]["ctx"].ask("support", {"question": topic})).text]}

    return node


async def answer(state, config):
    await config["configurable"]["ctx"].wait_for("approved")
    return {"answer": ", ".join(state["found"])}


builder = StateGraph(State).add_node("answer", answer)
for name in ("price", "stock"):
    builder.add_node(name, asking(name)).add_edge(START, name)
graph = builder.add_edge(["price", "stock"], "answer").compile()


async def main():
    async with open_organism("organism.yaml") as organism:
        thread = (await organism.inject("triage", {"question": "Pears?"}, wait=0)).thread_id
        while not await organism.journal.waits(thread):
            assert (await organism.pump.finished(thread, 0.01)).error is None
    async with open_organism("organism.yaml") as organism:
        await organism.pump.signal(thread, "approved", None)
        await organism.pump.finished(thread)
        sent = await messages(organism, thread)
        diverged = await organism.journal.thread_events(thread, "replay_diverged")
    replies = [each.payload for each in sent if each.to == "console"]
    asks = sum(each.to == "support" for each in sent)
    print(json.dumps({"replies": replies, "asks": asks, "diverged": len(diverged)}))


if __name__ == "__main__":
    asyncio.run(main())
