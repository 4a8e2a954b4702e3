"""The kernel's own API: /api/v1 and /ws. Each module declares its routes on `api` as it is imported."""

from xmlpipeline.server.agentserver import (
    audit,
    cancel,
    control,
    history,
    inject,
    live,
    steps,
    terminal,
    topology,
)
from xmlpipeline.server.agentserver.base import api
