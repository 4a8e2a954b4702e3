"""A durable actor-model runtime for agents that exchange schema-validated messages.

The names listed here are the public ones. Whatever else can be imported may change.
"""

from xmlpipeline.config import ConfigError
from xmlpipeline.errors import Refusal
from xmlpipeline.models import ModelError
from xmlpipeline.organism import Organism, Outcome, open_organism
from xmlpipeline.payloads import Secret
from xmlpipeline.pump import AgentError, AskTimeout, Context, Forward, StreamPump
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
