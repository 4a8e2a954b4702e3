"""The teams API, under /api/ensemble."""

from xmlpipeline.patterns.teams.api.routes import api

__all__ = ["api"]
