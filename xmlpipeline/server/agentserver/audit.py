"""The route that reads the audit trail."""

from datetime import datetime
from typing import Annotated

import attrs

from xmlpipeline.journal import audit, to_iso, to_micros
from xmlpipeline.server.agentserver.base import V1, api
from xmlpipeline.server.agentserver.views import Timestamp
from xmlpipeline.web.grants import Role
from xmlpipeline.web.paging import Limit
from xmlpipeline.web.routing import Call


@attrs.frozen
class AuditQuery:
    limit: Limit = 50
    before: Annotated[datetime | None, "Only older ones. For the next page, give the last entry's `at`"] = (
        None
    )
    by: str | None = None
    action: str | None = None
    target: str | None = None


@attrs.frozen
class AuditEntry:
    at: Timestamp
    by: Annotated[str | None, "A key's name or a token's subject; null without `auth`"]
    action: str
    target: str | None
    detail: str | None
    confirmed: Annotated[bool, "False while the act is under way, and if it failed or was interrupted"]


@attrs.frozen
class AuditTrail:
    entries: list[AuditEntry]


@api.route("GET", f"{V1}/audit", role=Role.ADMIN)
async def list_audit_entries(call: Call, query: AuditQuery) -> AuditTrail:
    """Who steered the organism, and how. Newest first."""
    before = to_micros(query.before) if query.before else None
    found = await call.pump.journal.read(
        audit.entries, by=query.by, action=query.action, target=query.target, before=before, limit=query.limit
    )
    return AuditTrail(
        [AuditEntry(to_iso(e.at), e.by, e.action, e.target, e.detail, e.confirmed) for e in found]
    )
