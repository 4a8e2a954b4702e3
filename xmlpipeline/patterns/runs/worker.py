"""The handler that has a model do one task."""

import json
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from xmlpipeline.errors import NotFound
from xmlpipeline.models import (
    AnswerFormat,
    Completion,
    Job,
    ModelError,
    Observer,
    Overrides,
    Tool,
    ToolCall,
    ToolResult,
    Turn,
    run_loop,
)
from xmlpipeline.models.context_window import shorten
from xmlpipeline.models.toolbox import tool_names
from xmlpipeline.patterns.kernel import BudgetExceeded, Context, Effects, System, to_iso
from xmlpipeline.patterns.runs import events
from xmlpipeline.patterns.runs.output_schema import OutputCheck, Uncheckable
from xmlpipeline.patterns.runs.plan import Assignment, Report, Task
from xmlpipeline.patterns.runs.records import RunReader, Spending, TaskResult, run_id_of, spending_record
from xmlpipeline.patterns.runs.task_graph import role_of

SYSTEM_PROMPT = (
    "You are doing one task of a larger piece of work. Reply with the task's result and nothing else."
)

MAX_EVENT_MESSAGES = 20
MAX_EVENT_TEXT = 2000
"""Of a text that is repeated in many events."""


async def work(assignment: Assignment, ctx: Context) -> Report:
    """Do one task. A model's failure is reported and not raised, so that no restart or retry tries again."""
    system, task, run_id = System(ctx), assignment.task, run_id_of(ctx.thread_id)
    reader = RunReader(system.journal)
    check = OutputCheck(ctx, task.output_schema) if task.output_schema else None
    monitor = _Monitor(ctx, task, check)
    job = Job(
        model=task.model,
        system=SYSTEM_PROMPT,
        task=_prompt(task, [await reader.result(run_id, index) for index in task.needs]),
        tools=[Tool(name) for name in task.tools],
        answer=check.answer if check else AnswerFormat(),
        key="task",
        max_iterations=task.max_iterations,
        max_tool_output=assignment.max_tool_output,
        overrides=monitor.steer,
        observer=monitor,
    )
    output = error = None
    monitor.show_input(job.task)
    try:
        answer = (await run_loop(ctx, job)).answer
        output = json.dumps(answer, ensure_ascii=False) if task.output_schema else answer
    except (ModelError, NotFound, BudgetExceeded, Uncheckable) as failure:
        error = system.clean(str(failure))
    system.on_commit(Effects([spending_record(ctx.thread_id, task.index, monitor.spending)]))
    return Report(
        output=output,
        error=error,
        model=monitor.model,
        duration_ms=max(0, system.journal.now() - system.message.at) // 1000,
        token_count=monitor.tokens,
        tool_call_count=monitor.tool_calls,
    )


def _prompt(task: Task, context: Sequence[TaskResult]) -> str:
    parts = [task.description]
    if task.expected_output.strip():
        parts.append(f"## Expected output\n{task.expected_output}")
    parts += [f"## Output of {role_of(each.name, each.index)}\n{each.output}" for each in context]
    return "\n\n".join(parts)


class _Monitor(Observer):
    """The observer of one task's loop: it applies directives, counts usage and publishes progress."""

    def __init__(self, ctx: Context, task: Task, check: OutputCheck | None) -> None:
        self.model: str | None = None
        self.tokens = 0
        self.spending = Spending()
        self.tool_calls = 0
        self._ctx = ctx
        self._system = System(ctx)
        self._task = task
        self._check = check
        self._run_id = run_id_of(ctx.thread_id)
        self._tools = dict(zip(tool_names(task.tools), task.tools, strict=True))
        self._about = {"agentRole": task.role, "taskIndex": task.index + 1}
        self._description = shorten(task.description, MAX_EVENT_TEXT)
        self._metrics = Counter(toolExecutionTimeMs=0)
        """The task's totals so far, by their names in `metrics_snapshot`."""
        self._iteration = 0
        self._turns: Sequence[Turn] = ()

    def show_input(self, prompt: str) -> None:
        self._emit(
            "task_input",
            expectedOutput=shorten(self._task.expected_output, MAX_EVENT_TEXT),
            agentGoal="",
            agentBackground=SYSTEM_PROMPT,
            toolNames=self._task.tools,
            assembledContext=shorten(prompt, MAX_EVENT_MESSAGES * MAX_EVENT_TEXT),
        )

    async def steer(self) -> Overrides:
        reader = RunReader(self._system.journal)
        model = await reader.switched_model(self._run_id)
        directives = await reader.directives(self._run_id)
        # Here, where only calls that are really made come by, and not again on replay.
        self._emit(
            "llm_iteration_started",
            iterationIndex=self._iteration,
            messages=[self._message(turn) for turn in self._turns[-MAX_EVENT_MESSAGES:]],
            totalMessageCount=len(self._turns),
        )
        return Overrides(
            model, [each.content for each in directives if each.target in (None, self._task.index)]
        )

    def token(self, text: str) -> None:
        self._emit("token", token=text, sentAt=to_iso(self._system.journal.now()))

    async def iteration_started(self, index: int, turns: Sequence[Turn]) -> None:
        self._iteration, self._turns = index, turns

    async def iteration_ended(self, index: int, completion: Completion) -> None:
        self.model = completion.model
        self.tokens += completion.usage.total
        spent = Spending.of(completion.usage)
        self.spending += spent
        await self._publish(
            f"iteration {index}",
            "llm_iteration_completed",
            taskDescription=self._description,
            iterationIndex=index,
            responseType="TOOL_CALLS" if completion.turn.calls else "FINAL_ANSWER",
            responseText=completion.turn.text,
            toolRequests=[self._request(call) for call in completion.turn.calls],
            inputTokens=completion.usage.input_tokens,
            outputTokens=completion.usage.output_tokens,
            **events.spending_fields(spent),
            latencyMs=round(completion.seconds * 1000),
        )
        self._show_metrics(completion)
        if self._check and not completion.turn.calls:
            await self._check.check_reply(index, completion.answer)

    async def tool_ended(self, result: ToolResult) -> None:
        self.tool_calls += not result.invalid
        self._metrics["toolExecutionTimeMs"] += round(result.seconds * 1000)
        request = self._request(result.call)
        await self._publish(
            f"tool {self._iteration} {result.call.id}",
            "tool_called",
            toolName=request["name"],
            durationMs=round(result.seconds * 1000),
            outcome="FAILURE" if result.failed else "SUCCESS",
            toolArguments=request["arguments"],
            toolResult=result.text,
        )

    def _show_metrics(self, completion: Completion) -> None:
        self._metrics.update(
            inputTokens=completion.usage.input_tokens,
            outputTokens=completion.usage.output_tokens,
            llmLatencyMs=round(completion.seconds * 1000),
            iterationCount=1,
        )
        cost = self.spending.cost
        self._emit("metrics_snapshot", **self._metrics, costEstimate=None if cost is None else f"${cost:.4f}")

    def _message(self, turn: Turn) -> dict[str, Any]:
        calls = [self._request(call) for call in turn.calls]
        return {"role": turn.role, "content": shorten(turn.text, MAX_EVENT_TEXT), "toolCalls": calls}

    def _request(self, call: ToolCall) -> dict[str, str | None]:
        name = self._tools.get(call.name)
        tool = self._system.registry.agents.get(name) if name else None
        return {"name": name or call.name, "arguments": call.view(tool.payload) if tool else None}

    def _emit(self, name: str, **fields: Any) -> None:
        fields |= {"runId": self._run_id, "taskDescription": self._description, **self._about}
        with suppress(ValueError):  # Too large for limits.max_payload, which is no reason to fail the task.
            self._ctx.emit(events.PREFIX + name, **fields)

    async def _publish(self, key: str, name: str, **fields: Any) -> None:
        event = events.event(self._ctx.thread_id, name, **self._about, **fields)
        await self._system.publish(key, Effects(events=[event]))
