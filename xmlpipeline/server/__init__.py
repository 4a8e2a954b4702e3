"""The HTTP, WebSocket and event-stream face of an organism."""

from xmlpipeline.server.serving import Address, CannotServe, check_address, serve

__all__ = ["Address", "CannotServe", "check_address", "serve"]
