"""The plain HTTP routes."""

from typing import Annotated, Literal

import attrs
import trio

from xmlpipeline.patterns.runs import reviews, tools
from xmlpipeline.patterns.runs.api import replies, requests
from xmlpipeline.patterns.runs.api.base import api
from xmlpipeline.patterns.runs.config import RUNS
from xmlpipeline.patterns.runs.records import Run, Status
from xmlpipeline.patterns.runs.service import Runs
from xmlpipeline.patterns.runs.tools import tool_catalog
from xmlpipeline.patterns.text import as_text
from xmlpipeline.web.audit import Action
from xmlpipeline.web.codec import OMIT_NONE
from xmlpipeline.web.errors import HttpError
from xmlpipeline.web.grants import Role
from xmlpipeline.web.paging import MAX_PAGE_SIZE, Limit, Offset
from xmlpipeline.web.routing import Call


@attrs.frozen
class RunQuery:
    status: Status | None = None
    tag: Annotated[str | None, "`key:value`, or a key alone"] = None
    limit: Limit = MAX_PAGE_SIZE
    offset: Offset = 0

    def matches(self, run: Run) -> bool:
        if self.status not in (None, run.status):
            return False
        return self.tag is None or any(self.tag in (k, f"{k}:{as_text(v)}") for k, v in run.tags.items())


@attrs.frozen
class RunList:
    runs: list[replies.RunSummary]
    total: int


@attrs.frozen
class Cancelling:
    run_id: str
    status: Literal["CANCELLING"] = "CANCELLING"


@attrs.frozen
class ModelSwitched:
    run_id: str
    model: str
    status: Literal["APPLIED"] = "APPLIED"


@attrs.frozen
class DirectiveAdded:
    run_id: str
    directive_id: str
    status: Literal["ACTIVE"] = "ACTIVE"


@attrs.frozen
class ToolCapability:
    name: str
    description: str


@attrs.frozen
class ModelCapability:
    alias: str
    provider: str


@attrs.frozen
class TemplateTask:
    name: Annotated[str | None, OMIT_NONE]
    description: str


@attrs.frozen
class Capabilities:
    tools: list[ToolCapability]
    models: list[ModelCapability]
    preconfigured_tasks: list[TemplateTask]


@attrs.frozen
class ReviewQuery:
    run_id: str | None = None


@attrs.frozen
class ReviewList:
    reviews: list[replies.PendingReview]
    total: int


@attrs.frozen
class ReviewDecided:
    review_id: str
    decision: str
    status: Literal["APPLIED"] = "APPLIED"


@attrs.frozen
class ToolInvoked:
    tool: str
    output: str
    duration_ms: int
    status: Literal["SUCCESS"] = "SUCCESS"


@api.route("POST", "/api/runs", role=Role.OPERATOR, status=202, action=Action("run.submit", "{reply.run_id}"))
async def submit_task_run(call: Call, body: requests.RunRequest) -> replies.RunAccepted:
    """Start a run of the template, or of the tasks given."""
    return replies.RunAccepted.of(await Runs(call.pump).submit(body.request(), large=call.large))


@api.route("GET", "/api/runs", role=Role.VIEWER)
async def list_task_runs(call: Call, query: RunQuery) -> RunList:
    """Active and retained runs, newest first."""
    runs = list(filter(query.matches, await Runs(call.pump).reader.listed()))
    return RunList([replies.RunSummary.of(run) for run in runs[query.offset :][: query.limit]], len(runs))


@api.route("GET", "/api/runs/{id}", role=Role.VIEWER)
async def get_task_run(call: Call, id: str) -> replies.RunDetail:
    """A run with its outputs so far."""
    runs = Runs(call.pump)
    return replies.run_detail(
        await runs.find(id), await runs.reader.outline(id), await runs.reader.results(id)
    )


@api.route("POST", "/api/runs/{id}/cancel", role=Role.OPERATOR, action=Action("run.cancel", "{id}"))
async def cancel_task_run(call: Call, id: str) -> Cancelling:
    """End a run once the tasks in flight have finished."""
    await Runs(call.pump).cancel(id)
    return Cancelling(id)


@api.route(
    "POST",
    "/api/runs/{id}/model",
    role=Role.OPERATOR,
    action=Action("run.switch_model", "{id}", "{body.model}"),
)
async def switch_run_model(call: Call, id: str, body: requests.ModelSwitch) -> ModelSwitched:
    """Use another model, from the next call on."""
    await Runs(call.pump).switch_model(id, body.model)
    return ModelSwitched(id, body.model)


@api.route(
    "POST",
    "/api/runs/{id}/inject",
    role=Role.OPERATOR,
    action=Action("run.add_directive", "{id}", "{reply.directive_id}"),
)
async def add_run_directive(call: Call, id: str, body: requests.DirectiveRequest) -> DirectiveAdded:
    """Give a directive to one task or to all, from the next call on."""
    return DirectiveAdded(id, await Runs(call.pump).add_directive(id, body.content, body.target))


@api.route("GET", "/api/capabilities", role=Role.VIEWER)
async def get_capabilities(call: Call) -> Capabilities:
    """The tools and models that a run may use, and the template's tasks."""
    registry = call.pump.registry
    template = section.tasks if (section := RUNS.of(registry.spec)) else ()
    return Capabilities(
        [ToolCapability(tool.name, tool.description) for tool in tool_catalog(registry).values()],
        [ModelCapability(alias, model.provider) for alias, model in registry.spec.models.items()],
        [TemplateTask(task.name, task.description) for task in template],
    )


@api.route("GET", "/api/reviews", role=Role.VIEWER)
async def list_reviews(call: Call, query: ReviewQuery) -> ReviewList:
    """The outputs that wait for a decision, oldest first."""
    pending = await reviews.pending_reviews(call.pump.journal, query.run_id)
    return ReviewList([replies.PendingReview.of(review) for review in pending], len(pending))


@api.route(
    "POST", "/api/reviews/{id}", role=Role.OPERATOR, action=Action("review.decide", "{id}", "{body.decision}")
)
async def decide_review(call: Call, id: str, body: requests.ReviewDecision) -> ReviewDecided:
    """Pass an output, replace it, or end its run."""
    await reviews.decide(call.pump, id, body.effective_decision, body.revised_output)
    return ReviewDecided(id, body.decision)


@api.route("POST", "/api/tools/{name}/invoke", role=Role.OPERATOR, action=Action("tool.invoke", "{name}"))
async def invoke_tool(call: Call, name: str, body: requests.ToolInput) -> ToolInvoked:
    """Call one tool, and wait up to 30 seconds for its answer."""
    began = trio.current_time()
    try:
        output = await tools.invoke(call.pump, name, body.input, large=call.large)
    except tools.ToolFailed as failed:
        raise HttpError(500, "TOOL_EXECUTION_FAILED", str(failed)) from None
    return ToolInvoked(name, output, round((trio.current_time() - began) * 1000))
