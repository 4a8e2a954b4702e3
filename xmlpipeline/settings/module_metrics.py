"""Lets a module that declares Prometheus metrics be run again. Their registry refuses a name twice."""

import sys
from collections.abc import Iterable
from contextlib import suppress
from typing import Any


def declared_in(modules: Iterable[object]) -> list[Any]:
    """The metrics among the modules' own variables."""
    if (library := sys.modules.get("prometheus_client")) is None:
        return []
    values = [value for module in modules for value in list(getattr(module, "__dict__", {}).values())]
    return [value for value in values if issubclass(type(value), library.metrics.MetricWrapperBase)]


def unregister(metrics: Iterable[Any]) -> list[Any]:
    """Take them out of the default registry. Returns those that were in it."""
    removed = []
    for metric in metrics:
        with suppress(KeyError):
            sys.modules["prometheus_client"].REGISTRY.unregister(metric)
            removed.append(metric)
    return removed


def register(metrics: Iterable[Any]) -> None:
    for metric in metrics:
        with suppress(ValueError):  # Its name has been taken meanwhile.
            sys.modules["prometheus_client"].REGISTRY.register(metric)
