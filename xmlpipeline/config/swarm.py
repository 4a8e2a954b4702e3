"""The `swarm` section."""

import attrs


@attrs.frozen
class SwarmSpec:
    """Swarm votes."""
