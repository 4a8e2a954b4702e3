"""organism.yaml to frozen specs.

`loader` is the way in. `parsing` makes a tree that knows its line numbers, and `reader` structures the tree
into the classes of `organism` by their annotations, for which `kinds` has the vocabulary.
"""

from xmlpipeline.config.editors import config_json_schema
from xmlpipeline.config.loader import apply_env, config_from_mapping, load_config
from xmlpipeline.config.mistakes import ConfigError
from xmlpipeline.config.organism import OrganismSpec, resolve_store
from xmlpipeline.config.secrets import Redactor
from xmlpipeline.config.serving import RateLimit, Tls
from xmlpipeline.config.specs import AgentSpec, Limits, Retry

__all__ = [
    "AgentSpec",
    "ConfigError",
    "Limits",
    "OrganismSpec",
    "RateLimit",
    "Redactor",
    "Retry",
    "Tls",
    "apply_env",
    "config_from_mapping",
    "config_json_schema",
    "load_config",
    "resolve_store",
]
