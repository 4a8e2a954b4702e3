"""The shop's own code: its orders, and what the help desk may do with them.

Who the customer is comes from `ctx.user`, and what an order cost from the database. A model chooses neither.
"""

import os
import sqlite3
import threading
from contextlib import closing
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path

from xmlpipeline import Context, Forward

APPROVAL_ABOVE = Decimal(50)
FOLLOW_UP_AFTER = os.environ.get("FOLLOW_UP_AFTER", "1d")
DATABASE = Path(__file__).parent / ".xmlpipeline" / "shop.db"

SAMPLE_ORDERS = """
    CREATE TABLE IF NOT EXISTS orders (id PRIMARY KEY, customer, item, total, status, refunded, refund_id);
    INSERT OR IGNORE INTO orders (id, customer, item, total, status) VALUES
        ('A1', 'ann', 'green tea', '12.50', 'delivered'),
        ('A2', 'ann', 'iron teapot', '89.00', 'delivered'),
        ('B1', 'bob', 'six cups', '64.00', 'on its way');
"""


@dataclass
class Order:
    id: str
    item: str
    total: Decimal
    status: str


def open_db():
    """The resource `db`: a function that runs one statement, for any worker thread, and returns its rows."""
    DATABASE.parent.mkdir(exist_ok=True)
    lock = threading.Lock()

    def query(sql: str, **values: object) -> list[tuple]:
        with lock, connection:
            return connection.execute(sql, values).fetchall()

    with closing(sqlite3.connect(DATABASE, check_same_thread=False)) as connection:
        connection.executescript(SAMPLE_ORDERS)
        yield query


def my_orders(ctx: Context) -> list[Order]:
    """List the customer's orders. Totals are in dollars."""
    query = ctx.resource("db")
    rows = query("SELECT id, item, total, status FROM orders WHERE customer = :user", user=ctx.user)
    return [Order(order_id, item, Decimal(total), status) for order_id, item, total, status in rows]


def refund(ctx: Context, order_id: str) -> str | Forward:
    """Refund one of the customer's orders in full."""
    order = next((order for order in my_orders(ctx) if order.id == order_id), None)
    if order is None:
        return f"You have no order {order_id}."
    if order.status == "refunded":
        return f"{order_id} has already been refunded."
    if is_large(order.total):
        ctx.send("console", {"text": "A colleague has to approve this refund. The answer will appear here."})
    return Forward("pay_back", {"order_id": order.id, "amount": order.total})


def is_large(amount: Decimal) -> bool:
    return amount > APPROVAL_ABOVE


def pay_back(ctx: Context, order_id: str, amount: Decimal) -> str:
    """Pay a refund that has been checked."""
    # After a crash this runs again with the same message_id. Give that to a payment provider too, as its
    # idempotency key. Another message for the same order, as from a second chat, changes no row.
    paid = ctx.resource("db")(
        """UPDATE orders SET status = 'refunded', refunded = :amount, refund_id = :key
        WHERE id = :id AND customer = :user AND (refund_id IS NULL OR refund_id = :key) RETURNING id""",
        id=order_id,
        user=ctx.user,
        amount=str(amount),
        key=ctx.message_id,
    )
    if not paid:
        return f"{order_id} has already been refunded."
    ctx.send("follow_up", {"order_id": order_id}, after=FOLLOW_UP_AFTER)
    return f"I have refunded ${amount} for {order_id}."


def follow_up(order_id: str) -> str:
    """Ask the customer whether a refund has arrived."""
    return f"Has the refund for {order_id} reached you?"
