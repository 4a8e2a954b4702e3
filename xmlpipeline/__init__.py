"""A durable actor-model runtime for agents that exchange schema-validated messages.

The names listed here are the public ones. Whatever else can be imported may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from xmlpipeline.version import __version__

__all__ = [
    "AgentError",
    "AskTimeout",
    "ConfigError",
    "Context",
    "File",
    "Forward",
    "Inject",
    "ModelError",
    "Organism",
    "Outcome",
    "PermanentError",
    "Refusal",
    "Secret",
    "StreamPump",
    "WebhookRequest",
    "__version__",
    "open_organism",
]

_HOMES = ("errors", "payloads", "settings.mistakes", "pump", "models", "patterns.webhooks.values", "organism")
"""The modules that define them, lowest layer first, so that a search loads no more than the name needs."""

if TYPE_CHECKING:
    from xmlpipeline.errors import Refusal
    from xmlpipeline.models import ModelError
    from xmlpipeline.organism import Organism, Outcome, open_organism
    from xmlpipeline.patterns.webhooks.values import Inject, WebhookRequest
    from xmlpipeline.payloads import File, Secret
    from xmlpipeline.pump import AgentError, AskTimeout, Context, Forward, PermanentError, StreamPump
    from xmlpipeline.settings.mistakes import ConfigError
else:
    # On first use, so that the client and the commands that call a server need not load the runtime.
    def __getattr__(name: str) -> object:
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        modules = (import_module(f"{__name__}.{home}") for home in _HOMES)
        return next(getattr(module, name) for module in modules if hasattr(module, name))

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
