"""Amounts of money. They are added and stored as whole nanodollars, and shown in dollars."""

import math
from decimal import Decimal

NANODOLLARS = 10**9
"""In a dollar."""


def to_nanodollars(dollars: Decimal | float) -> int:
    """Rounded up, so that nothing that has a price is free. A float is taken as it is written."""
    return math.ceil(Decimal(str(dollars)) * NANODOLLARS)


def to_dollars(nanodollars: int | None, unpriced_calls: int = 0) -> float | None:
    """The cost of the calls that have a price. None, and never 0, if it may all be in those that have not."""
    if nanodollars is None or (unpriced_calls and not nanodollars):
        return None
    return nanodollars / NANODOLLARS


def format_dollars(dollars: float) -> str:
    """Such as $2.50 and $0.000125."""
    whole, _, fraction = f"{dollars:,.9f}".partition(".")
    return f"${whole}.{fraction.rstrip('0'):0<2}"
