"""AG-UI 1.0, the protocol of chat front ends. A run is an inject, and its replies as a stream of events."""

from xmlpipeline.server.ag_ui.route import api

__all__ = ["api"]
