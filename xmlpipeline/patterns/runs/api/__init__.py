"""Task runs over HTTP and WebSocket. Importing a module declares its routes."""

from xmlpipeline.patterns.runs.api import base, routes, socket, stream

__all__ = ["base", "routes", "socket", "stream"]
