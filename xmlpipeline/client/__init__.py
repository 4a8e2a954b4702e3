"""A typed client of a running organism, on trio. It uses the public API alone."""

from xmlpipeline.client.client import Client
from xmlpipeline.client.records import (
    Agent,
    AuditEntry,
    Changes,
    Event,
    Injected,
    Message,
    Page,
    Schedule,
    Status,
    Thread,
    Usage,
)
from xmlpipeline.client.wire import ClientError

__all__ = [
    "Agent",
    "AuditEntry",
    "Changes",
    "Client",
    "ClientError",
    "Event",
    "Injected",
    "Message",
    "Page",
    "Schedule",
    "Status",
    "Thread",
    "Usage",
]
