"""Agents that pass a message along the route that it carries."""

import attrs

from xmlpipeline import Context, Forward


@attrs.frozen
class Routed:
    route: list[str]
    text: str


async def pass_on(message: Routed, ctx: Context) -> Forward | Routed:
    if not message.route:
        return message
    return Forward(message.route[0], Routed(message.route[1:], message.text))
