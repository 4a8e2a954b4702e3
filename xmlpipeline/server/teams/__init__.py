"""The teams API, under /api/ensemble."""

from xmlpipeline.server.teams.routes import api

__all__ = ["api"]
