"""A typed client of a running organism: for trio, asyncio and plain code. It uses the public API alone."""

from xmlpipeline.client.client import Client
from xmlpipeline.client.records import (
    Agent,
    AuditEntry,
    Changes,
    Decision,
    Event,
    Injected,
    Message,
    Page,
    RefusedMessage,
    Schedule,
    Status,
    Step,
    Thread,
    Usage,
)
from xmlpipeline.client.sync import SyncClient
from xmlpipeline.client.wire import ClientError

__all__ = [
    "Agent",
    "AuditEntry",
    "Changes",
    "Client",
    "ClientError",
    "Decision",
    "Event",
    "Injected",
    "Message",
    "Page",
    "RefusedMessage",
    "Schedule",
    "Status",
    "Step",
    "SyncClient",
    "Thread",
    "Usage",
]
