"""The handlers of the invoices example."""

import os
from pathlib import Path
from typing import Any

import trio

from xmlpipeline import Context, Forward, PermanentError

COST_CENTRES = {"DE123456789": "4200"}


async def inbox(invoice: Any, ctx: Context) -> Forward:
    """The XSD has been checked by now. This checks what an XSD cannot, and edits one field."""
    total = sum(line["quantity"] * line["price"] for line in invoice["line"])
    if total != invoice["total"]["$"]:
        raise PermanentError(f"the lines of {invoice['@number']} add up to {total}")
    invoice["costCentre"] = COST_CENTRES.get(invoice["seller"]["party:vatId"], "9999")
    return Forward("payment", invoice)


async def payment(invoice: Any, ctx: Context) -> Forward:
    return Forward("ledger", invoice)


async def ledger(invoice: Any, ctx: Context) -> dict[str, str]:
    """A repeat of this step writes the same file again. The XSD's pattern makes a number a safe name."""
    folder = trio.Path(os.environ.get("LEDGER") or Path(__file__).parent / ".xmlpipeline" / "ledger")
    await folder.mkdir(parents=True, exist_ok=True)
    await (folder / f"{invoice['@number']}.xml").write_bytes(invoice.xml.encode())
    return {"invoice": invoice["@number"], "costCentre": invoice["costCentre"]}
