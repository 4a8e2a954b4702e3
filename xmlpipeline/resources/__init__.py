"""The life of `resources`: `service` decides when each is opened and closed, and `opening` does it.

`fingerprint` tells whether a reload has changed one. Steps get them through `pump.resources`.
"""

from xmlpipeline.resources.service import ResourceService, open_resource_service

__all__ = ["ResourceService", "open_resource_service"]
