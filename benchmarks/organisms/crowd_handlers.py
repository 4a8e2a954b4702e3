"""Agents that pass a message along the route that it carries."""

import attrs

from xmlpipeline import Context, Forward


@attrs.frozen
class Parcel:
    route: list[str]
    text: str


async def pass_on(parcel: Parcel, ctx: Context) -> Forward | Parcel:
    if not parcel.route:
        return parcel
    return Forward(parcel.route[0], Parcel(parcel.route[1:], parcel.text))
