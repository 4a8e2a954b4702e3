"""The `teams` section."""

import attrs


@attrs.frozen
class TeamsSpec:
    """Teams."""
