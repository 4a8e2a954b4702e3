"""Loads organism.yaml, with the core's sections and those of every pattern."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from xmlpipeline.patterns import PATTERNS
from xmlpipeline.settings import AgentSpec, RateLimit, Redactor, Tls, loader
from xmlpipeline.settings.loader import apply_env
from xmlpipeline.settings.mistakes import ConfigError
from xmlpipeline.settings.organism import resolve_store, with_sections
from xmlpipeline.settings.specs import Limits, Retry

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

if TYPE_CHECKING:
    from xmlpipeline.settings import OrganismSpec
else:
    OrganismSpec = with_sections(pattern.section for pattern in PATTERNS)


def load_config(path: Path, *, offline: bool = False) -> OrganismSpec:
    """Read an organism.yaml, and run the current source of the modules that it names.

    Blocks, and may be called from any thread. Raises `ConfigError` with every mistake that it finds;
    the modules of earlier loads are then still in place. `offline` is for an organism whose models are
    scripted: their keys need not be set.
    """
    return loader.load_file(OrganismSpec, Path(path), offline)


def config_from_mapping(data: Mapping[str, Any], directory: Path, *, offline: bool = False) -> OrganismSpec:
    """As `load_config`, for what a file in `directory` would hold.

    `handler`, `payload_class` and `reply_class` may be the objects themselves. The path of a mistake
    reads like `agents[0].peers[1]`.
    """
    return loader.load_mapping(OrganismSpec, data, Path(directory), offline)


def config_json_schema() -> dict[str, Any]:
    """A JSON Schema of organism.yaml, for editors. It cannot check names, imports or variables."""
    return loader.json_schema(OrganismSpec)
