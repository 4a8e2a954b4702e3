"""Two specialists, and a hook that screens what they are asked."""

import re

INVOICES = {"INV-7": "was paid on 3 March", "INV-8": "is due on 1 April"}
PARCELS = {"PKG-1": "was delivered", "PKG-2": "is at the depot in Leeds"}


def look_up(question, table, what):
    found = [f"{key} {state}." for key, state in table.items() if key in question.upper()]
    return {"text": " ".join(found) or f"No known {what} is mentioned."}


async def billing(payload, ctx):
    return look_up(payload.question, INVOICES, "invoice")


async def shipping(payload, ctx):
    return look_up(payload.question, PARCELS, "parcel")


async def screen(payload, ctx):
    if re.search(r"(\d[ -]?){13,19}", payload.message):
        return {"action": "deny", "reason": "please do not send card numbers"}
    return {"action": "allow"}
