"""The server: hosting, access control, /api/v1, OpenAPI, metrics and the console."""

from xmlpipeline.server.serving import Address, CannotServe, check_address, serve
