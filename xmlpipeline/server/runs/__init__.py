"""Task runs over HTTP and WebSocket. Importing a module declares its routes."""

from xmlpipeline.server.runs import routes, socket, stream
from xmlpipeline.server.runs.base import api

__all__ = ["api", "routes", "socket", "stream"]
