"""Gives every log record the `thread_id` and the `agent` of the step that made it, or None for both."""

import logging
from contextvars import ContextVar
from functools import cache, wraps
from typing import Any

from xmlpipeline.pump.state import Delivery

current_delivery: ContextVar[Delivery | None] = ContextVar("current_delivery", default=None)


@cache
def label_records() -> None:
    """Turn it on, for the whole process.

    A record factory would not do, since `logging` refuses an `extra` whose key the record has already.
    """
    make_record = logging.Logger.makeRecord

    @wraps(make_record)
    def labelled(*args: Any, **kwargs: Any) -> logging.LogRecord:
        record, delivery = make_record(*args, **kwargs), current_delivery.get()
        vars(record).setdefault("thread_id", delivery.thread.id if delivery else None)
        vars(record).setdefault("agent", delivery.message.recipient if delivery else None)
        return record

    logging.Logger.makeRecord = labelled  # type: ignore[method-assign]
