"""The `orchestrations` section."""

import attrs


@attrs.frozen
class OrchestrationsSpec:
    """Orchestrations."""
