"""An organism whose one thread has a model, tools, `once`, a signal and an approval."""

HANDLERS = '''
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path

from xmlpipeline import Secret


@dataclass
class Complaint:
    text: str
    card: Secret


def effect(what, result):
    with open(Path(__file__).with_name("effects"), "a") as file:
        file.write(what + "\\n")
    return result


def look_up(order: str) -> str:
    """Find an order."""
    return effect("look_up", f"{order} cost 40")


async def refund(payload, ctx):
    paid = await ctx.once("pay", effect, "pay", Decimal(payload.amount))
    await ctx.once("book", effect, "book", None)
    return {"text": f"paid {paid}, since: {ctx.approval.reason}"}


async def desk(payload: Complaint, ctx):
    ctx.state["cases"] = ctx.state.get("cases", 0) + 1
    answer = await ctx.ask("helper", {"text": payload.text})
    if await ctx.wait_for("rating") >= 4:
        return {"text": f"Glad: {answer.text}"}
    return {"text": "Sorry"}
'''

YAML = """
store: "{store}"
models:
  smart: {model}
agents:
  - {{name: desk, handler: shop.desk, peers: [helper]}}
  - {{name: helper, model: smart, prompt: Be brief., payload: {{text: str}}, peers: [look_up, refund]}}
  - {{name: look_up, function: shop.look_up}}
  - {{name: refund, handler: shop.refund, payload: {{amount: int}}, approval: true}}
"""
