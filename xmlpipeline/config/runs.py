"""The `runs` section."""

import attrs


@attrs.frozen
class RunsSpec:
    """Task runs."""
