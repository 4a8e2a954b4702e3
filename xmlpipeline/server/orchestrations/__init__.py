"""Orchestrations."""

from xmlpipeline.server.orchestrations.routes import api

__all__ = ["api"]
