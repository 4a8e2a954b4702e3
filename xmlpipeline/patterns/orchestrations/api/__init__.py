"""Orchestrations."""

from xmlpipeline.patterns.orchestrations.api.routes import api

__all__ = ["api"]
