"""Exports OpenTelemetry traces. Only `sdk` imports OpenTelemetry, and only once traces are on."""

from xmlpipeline.tracing.service import Tracing, open_tracing

__all__ = ["Tracing", "open_tracing"]
