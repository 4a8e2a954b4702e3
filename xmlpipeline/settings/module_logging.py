"""Keeps logging whole when modules that set it up are run afresh.

A second `dictConfig` disables every logger that the first run made, and a second `addHandler` writes each
line twice.
"""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager

Handlers = set[tuple[logging.Logger, logging.Handler]]

after_each_load: list[Callable[[], None]] = []
"""For whoever owns the process's log, since any import may have replaced its handlers."""


def all_loggers() -> list[logging.Logger]:
    named = list(logging.root.manager.loggerDict.values())
    return [logging.root, *(each for each in named if isinstance(each, logging.Logger))]


def _handlers() -> Handlers:
    return {(logger, handler) for logger in all_loggers() for handler in list(logger.handlers)}


@contextmanager
def keeping_logs(added: Handlers, *, is_rerun: bool) -> Iterator[None]:
    """Put it round a load. `added` has the handlers that the folder's modules have added, and is kept so."""
    enabled = [logger for logger in all_loggers() if not logger.disabled] if is_rerun else []
    before = _handlers()
    try:
        yield
    finally:
        new = _handlers() - before
        renewed = {(logger, type(handler).__qualname__) for logger, handler in new} if is_rerun else set()
        for logger, handler in list(added):
            if (logger, type(handler).__qualname__) in renewed:
                logger.removeHandler(handler)
                added.remove((logger, handler))
        added |= new
        for logger in enabled:
            logger.disabled = False
        for notify in after_each_load:
            notify()
