"""The HTTP, WebSocket and event-stream face of an organism."""

from xmlpipeline.server.serving import Address, CannotServe, serve

__all__ = ["Address", "CannotServe", "serve"]
