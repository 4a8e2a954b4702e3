"""A JSON Schema of organism.yaml, for completion and checking in editors."""

from typing import Any

from xmlpipeline.config.loader import SPARE_PREFIX
from xmlpipeline.config.organism import OrganismSpec
from xmlpipeline.config.reader import Record


def config_json_schema() -> dict[str, Any]:
    """Derived from the classes that the loader reads. It cannot check names, imports or variables."""
    return {
        "$schema": "https://json-schema.org/draft/2020-12/schema",
        "title": "organism.yaml",
        **Record(OrganismSpec).schema(),
        "patternProperties": {f"^{SPARE_PREFIX}": {}},
    }
