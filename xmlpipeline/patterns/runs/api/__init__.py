"""Task runs over HTTP and WebSocket. Importing a module declares its routes."""

from xmlpipeline.patterns.runs.api import routes, socket, stream
from xmlpipeline.patterns.runs.api.base import api
