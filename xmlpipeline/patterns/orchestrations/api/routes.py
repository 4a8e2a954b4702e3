"""The routes of orchestrations."""

from xmlpipeline.errors import validation_error
from xmlpipeline.patterns.orchestrations.api import history, replies, requests
from xmlpipeline.patterns.orchestrations.api.position import Position
from xmlpipeline.patterns.orchestrations.api.replies import Deleted, EntityView, HookView, view
from xmlpipeline.patterns.orchestrations.api.stream import stream_new_run, stream_run
from xmlpipeline.patterns.orchestrations.definitions import Entity, Hook, Orchestration
from xmlpipeline.patterns.orchestrations.records import read_run, recent_sessions
from xmlpipeline.patterns.orchestrations.service import Orchestrations
from xmlpipeline.web.audit import Action
from xmlpipeline.web.errors import plain_error
from xmlpipeline.web.grants import Role
from xmlpipeline.web.routing import Api, Call
from xmlpipeline.web.sse import LAST_EVENT_ID, EventStream

api = Api("Orchestrations", prefixes=("/api/orchestrations",), error=plain_error, codec=requests.LENIENT)


@api.route(
    "POST",
    "/api/orchestrations",
    role=Role.OPERATOR,
    status=201,
    action=Action("orchestration.create", "{reply.id}"),
)
async def create_orchestration(call: Call, body: requests.NewOrchestration) -> replies.OrchestrationDetail:
    """Create an orchestration, which has no entities yet."""
    requests.refuse_misplaced(call.json, requests.MISPLACED_IN_ORCHESTRATION)
    orchestration = Orchestration(**body.checked(call.pump.registry))
    return replies.detail(await Orchestrations(call.pump).create(orchestration), [])


@api.route("GET", "/api/orchestrations", role=Role.VIEWER)
async def list_orchestrations(call: Call) -> replies.OrchestrationList:
    """All orchestrations, newest first."""
    found = await Orchestrations(call.pump).all()
    return replies.OrchestrationList([view(replies.OrchestrationView, each) for each in found])


@api.route("GET", "/api/orchestrations/{id}", role=Role.VIEWER)
async def get_orchestration(call: Call, id: str) -> replies.OrchestrationDetail:
    """An orchestration with its entities."""
    service = Orchestrations(call.pump)
    return replies.detail(await service.find(id), await service.parts(Entity, id))


@api.route(
    "PUT", "/api/orchestrations/{id}", role=Role.OPERATOR, action=Action("orchestration.update", "{id}")
)
async def update_orchestration(
    call: Call, id: str, body: requests.OrchestrationChanges
) -> replies.OrchestrationDetail:
    """Change an orchestration for its later runs."""
    service = Orchestrations(call.pump)
    requests.refuse_misplaced(call.json, requests.MISPLACED_IN_CHANGES)
    changes = requests.only_sent(body.checked(call.pump.registry), call.json)
    return replies.detail(await service.update(id, changes), await service.parts(Entity, id))


@api.route(
    "DELETE", "/api/orchestrations/{id}", role=Role.OPERATOR, action=Action("orchestration.delete", "{id}")
)
async def delete_orchestration(call: Call, id: str) -> Deleted:
    """Delete an orchestration with its entities and hooks. Runs under way go on."""
    await Orchestrations(call.pump).delete(id)
    return Deleted()


@api.route(
    "POST",
    "/api/orchestrations/{id}/entities",
    role=Role.OPERATOR,
    status=201,
    action=Action("orchestration.add_entity", "{id}", "{reply.id}"),
)
async def add_entity(call: Call, id: str, body: requests.NewEntity) -> EntityView:
    """Add an agent as an entity."""
    service = await _require(call, id)
    requests.refuse_misplaced(call.json, requests.MISPLACED_IN_ENTITY)
    return view(EntityView, await service.add(body.defined(call.pump.registry, id)))


@api.route("GET", "/api/orchestrations/{id}/entities", role=Role.VIEWER)
async def list_entities(call: Call, id: str) -> replies.EntityList:
    """An orchestration's entities, by position."""
    service = await _require(call, id)
    return replies.EntityList([view(EntityView, each) for each in await service.parts(Entity, id)])


@api.route(
    "PUT",
    "/api/orchestrations/{id}/entities/{eid}",
    role=Role.OPERATOR,
    action=Action("orchestration.update_entity", "{id}", "{eid}"),
)
async def update_entity(call: Call, id: str, eid: str, body: requests.EntityChanges) -> EntityView:
    """Change an entity's role description, config or position."""
    changes = requests.only_sent(body.checked(), call.json)
    service = Orchestrations(call.pump)
    for entity in await service.parts(Entity, id):
        if entity.id == eid:
            requests.check_max_steps(call.pump.registry, entity.agent, changes.get("config", {}))
    return view(EntityView, await service.update_entity(id, eid, changes))


@api.route(
    "DELETE",
    "/api/orchestrations/{id}/entities/{eid}",
    role=Role.OPERATOR,
    action=Action("orchestration.remove_entity", "{id}", "{eid}"),
)
async def remove_entity(call: Call, id: str, eid: str) -> Deleted:
    """Remove an entity."""
    await Orchestrations(call.pump).remove(Entity, id, eid)
    return Deleted()


@api.route(
    "POST",
    "/api/orchestrations/{id}/hooks",
    role=Role.OPERATOR,
    status=201,
    action=Action("orchestration.add_hook", "{id}", "{reply.id}"),
)
async def add_hook(call: Call, id: str, body: requests.NewHook) -> HookView:
    """Add a hook. A webhook's host must be among `orchestrations.webhook_hosts`."""
    service = await _require(call, id)
    return replies.hook_view(await service.add(body.defined(call.pump.registry, id)))


@api.route("GET", "/api/orchestrations/{id}/hooks", role=Role.VIEWER)
async def list_hooks(call: Call, id: str) -> replies.HookList:
    """An orchestration's hooks, by position."""
    service = await _require(call, id)
    return replies.HookList([replies.hook_view(hook) for hook in await service.parts(Hook, id)])


@api.route(
    "DELETE",
    "/api/orchestrations/{id}/hooks/{hook_id}",
    role=Role.OPERATOR,
    action=Action("orchestration.remove_hook", "{id}", "{hook_id}"),
)
async def remove_hook(call: Call, id: str, hook_id: str) -> Deleted:
    """Remove a hook."""
    await Orchestrations(call.pump).remove(Hook, id, hook_id)
    return Deleted()


@api.route(
    "POST",
    "/api/orchestrations/{id}/run/stream",
    role=Role.OPERATOR,
    action=Action("orchestration.run", "{id}"),
    headers={LAST_EVENT_ID: "Resume that frame's stream, and start no run"},
)
async def run_orchestration(call: Call, id: str, body: requests.OrchestrationMessage) -> EventStream:
    """Start a run and stream its events. It goes on if the client leaves."""
    if last := call.header(LAST_EVENT_ID):
        position = Position.parse(last)
        run = await read_run(call.pump.journal, position.run_id)
        if run.orchestration_id != id:
            raise validation_error(LAST_EVENT_ID, "belongs to a run of another orchestration")
        return await stream_run(call.pump, run, position)
    requests.refuse_misplaced(call.json, requests.MISPLACED_IN_RUN)
    return await stream_new_run(call.pump, id, body, call.large)


@api.route(
    "GET",
    "/api/orchestrations/runs/{run_id}/stream",
    role=Role.VIEWER,
    headers={LAST_EVENT_ID: "Resume after this frame"},
)
async def stream_orchestration_run(call: Call, run_id: str) -> EventStream:
    """A run's events so far, then the rest as they happen."""
    run, last = await read_run(call.pump.journal, run_id), call.header(LAST_EVENT_ID)
    return await stream_run(call.pump, run, Position.parse(last) if last else None)


@api.route("GET", "/api/orchestrations/runs/{run_id}", role=Role.VIEWER)
async def get_orchestration_run(call: Call, run_id: str) -> history.OrchestrationRun:
    """A run's result, or how far it has got."""
    return await history.run_result(call.pump.journal, run_id)


@api.route("GET", "/api/orchestrations/{id}/sessions", role=Role.VIEWER)
async def list_orchestration_sessions(call: Call, id: str) -> replies.SessionList:
    """The 100 sessions that last had a message, latest first."""
    await _require(call, id)
    found = await recent_sessions(call.pump.journal, id)
    return replies.SessionList([view(replies.SessionView, session) for session in found])


@api.route("GET", "/api/orchestrations/{id}/sessions/{session_id}/messages", role=Role.VIEWER)
async def list_session_messages(
    call: Call, id: str, session_id: str, query: requests.SessionQuery
) -> history.SessionMessages:
    """A session's messages and answers, oldest first."""
    await _require(call, id)
    return await history.session_messages(call.pump.journal, id, session_id, query.limit, query.offset)


async def _require(call: Call, id: str) -> Orchestrations:
    """The service, once the orchestration is known to exist: a 404 comes before any other refusal."""
    service = Orchestrations(call.pump)
    await service.find(id)
    return service
