"""Stands in for a model, so that the example needs no key. It goes by keywords."""

import json
import re
import time
import uuid
from collections.abc import Iterator

GREETING = "I can tell you where your orders are, or refund one. What would you like?"


def decide(messages: list[dict], tools: list[str]) -> str | tuple[str, dict]:
    """What to say, or which tool to call with which arguments."""
    last = messages[-1]["content"]
    if messages[-1]["role"] == "tool":
        return put_in_words(last)
    said = last.rpartition("\n\n")[2].lower()  # What comes before is a note, as of a handoff.
    order = re.search(r"\b[a-z]\d+\b", said)
    if "refund" in said and "refund" not in tools:
        return "transfer_to_billing", {}
    if order and "refund" in tools:
        return "refund", {"order_id": order[0].upper()}
    if "refund" in said:
        return "Which order shall I refund? Please give me its number."
    if order or "order" in said:
        return "my_orders", {}
    if "reached you?" in last:
        return "Thank you for letting us know."
    return "You are welcome." if "thank" in said else GREETING


def put_in_words(result: str) -> str:
    if result.startswith("Error"):
        return "I am sorry, I could not do that."
    if not result.startswith("{"):
        return result
    lines = ["{id}: {item}, ${total}, {status}".format(**order) for order in json.loads(result)["value"]]
    return "\n".join(["Your orders:", *lines])


def chat_completion(request: dict) -> Iterator[dict]:
    """The reply, as the chunks of OpenAI's chat completions."""
    reply = decide(request["messages"], [tool["function"]["name"] for tool in request["tools"]])
    if isinstance(reply, str):
        for word in re.findall(r"\S+\s*", reply):
            time.sleep(0.05)
            yield chunk({"content": word})
        yield chunk({}, "stop")
    else:
        function = {"name": reply[0], "arguments": json.dumps(reply[1])}
        call = {"index": 0, "id": uuid.uuid4().hex, "type": "function", "function": function}
        yield chunk({"tool_calls": [call]}, "tool_calls")


def chunk(delta: dict, finish_reason: str | None = None) -> dict:
    return {"choices": [{"index": 0, "delta": delta, "finish_reason": finish_reason}]}
