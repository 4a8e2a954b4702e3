"""An agent that does what its message says."""

import json

import attrs

from xmlpipeline import AgentError, Context


@attrs.frozen
class Script:
    name: str
    steps: str
    """A JSON list of `"fail"`, `"wait"`, `"spend"`, and `["ask" or "try", NAME, STEP, ...]`."""


async def follow(script: Script, ctx: Context) -> None:
    for step in json.loads(script.steps):
        match step:
            case "fail":
                raise ValueError('an error that quotes {"dealt_with": true}')
            case "wait":
                await ctx.wait_for("go")
            case "spend":
                await ctx.ask_all((f"actor/{number}", Script("never sent", "[]")) for number in range(8))
            case [verb, name, *steps]:
                try:
                    await ctx.ask(f"actor/{name}", Script(name, json.dumps(steps)))
                except AgentError:
                    if verb != "try":
                        raise
