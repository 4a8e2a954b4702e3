"""What a voter is asked, in the form that each kind of executor takes."""

import json
from typing import Any

import attrs

from xmlpipeline.patterns.text import as_text
from xmlpipeline.payloads import PayloadType

PRIOR_KEY = "prior_decision"


@attrs.frozen
class Work:
    """One execution of a step, for a model or a service."""

    executor: str
    task_id: str
    execution_id: str
    task_type: str
    agent_id: str
    profile: str
    prompt: str
    inputs: str
    """The shared inputs, as JSON."""
    prior_decision: str | None = None


def agent_payload(kind: PayloadType, work: Work) -> dict[str, Any]:
    schema = kind.json_schema()
    fields = schema.get("properties", {})
    values: dict[str, Any] = {"prompt": work.prompt, "profile": work.profile, "agent_id": work.agent_id}
    if "text" in fields and not fields.keys() & {"prompt", "inputs"}:
        values["text"] = question(work)
    inputs = _inputs_as(work, fields["inputs"], schema) if "inputs" in fields else {}
    if isinstance(inputs, dict) and PRIOR_KEY not in inputs:
        values["prompt"] += _mention_of_prior(work)
    return {name: value for name, value in {**values, "inputs": inputs}.items() if name in fields}


def _inputs_as(work: Work, field: dict[str, Any], schema: dict[str, Any]) -> str | dict[str, Any]:
    """The inputs in the form that an agent's `inputs` field takes: JSON text, a mapping or a record."""
    field = field.get("anyOf", [field])[0]
    if "$ref" in field:
        field = schema.get("$defs", {}).get(field["$ref"].rpartition("/")[2], {})
    inputs = inputs_object(work)
    if _is_text(field):
        return json.dumps(inputs, ensure_ascii=False) if work.prior_decision else work.inputs
    if "properties" in field:
        return {key: value for key, value in inputs.items() if key in field["properties"]}
    if _is_text(field.get("additionalProperties")):
        return {key: as_text(value, sort_keys=True) for key, value in inputs.items()}
    return {key: value for key, value in inputs.items() if key != PRIOR_KEY}


def _is_text(field: object) -> bool:
    return isinstance(field, dict) and field.get("type") in ("string", ["string", "null"])


def inputs_object(work: Work) -> dict[str, Any]:
    inputs = json.loads(work.inputs)
    if not isinstance(inputs, dict):
        inputs = {} if inputs is None else {"shared_inputs": inputs}
    return {**inputs, PRIOR_KEY: work.prior_decision} if work.prior_decision else dict(inputs)


def question(work: Work) -> str:
    return f"{work.prompt}\n\nInputs: {work.inputs}{_mention_of_prior(work)}"


def _mention_of_prior(work: Work) -> str:
    if work.prior_decision is None:
        return ""
    return f"\n\nAn earlier vote on this decided: {work.prior_decision}\nConfirm that only if it is right."
