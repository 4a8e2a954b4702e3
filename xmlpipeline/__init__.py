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
    "Forward",
    "ModelError",
    "Organism",
    "Outcome",
    "Refusal",
    "Secret",
    "StreamPump",
    "__version__",
    "open_organism",
]

_HOMES = {
    "AgentError": "pump",
    "AskTimeout": "pump",
    "ConfigError": "settings.mistakes",
    "Context": "pump",
    "Forward": "pump",
    "ModelError": "models",
    "Organism": "organism",
    "Outcome": "organism",
    "Refusal": "errors",
    "Secret": "payloads",
    "StreamPump": "pump",
    "open_organism": "organism",
}

if TYPE_CHECKING:
    from xmlpipeline.errors import Refusal
    from xmlpipeline.models import ModelError
    from xmlpipeline.organism import Organism, Outcome, open_organism
    from xmlpipeline.payloads import Secret
    from xmlpipeline.pump import AgentError, AskTimeout, Context, Forward, StreamPump
    from xmlpipeline.settings.mistakes import ConfigError
else:
    # On first use, so that the client and the commands that call a server need not load the runtime.
    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)

    def __dir__() -> list[str]:
        return sorted({*globals(), *_HOMES})
