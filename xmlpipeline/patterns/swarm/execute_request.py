"""The body of `POST /execute`, in the form that executors written for WattSwarm require."""

from typing import Any

from xmlpipeline.patterns.swarm.work import Work, inputs_object

_NEVER = 2**53 - 1

_OUTPUT_SCHEMA = {
    "type": "object",
    "required": ["answer"],
    "properties": {
        "decision": {"type": "string"},
        "answer": {"type": "string"},
        "confidence": {"type": "number", "minimum": 0, "maximum": 1},
    },
}

# An executor refuses a contract that lacks these terms. Nothing is paid, verified or settled here, so they
# are zero or empty.
_BUDGET = {"max_steps": 1, "cost_units": 0, "reuse_verify_time_ms": 0, "reuse_verify_cost_units": 0}
_ACCEPTANCE = {
    "quorum_threshold": 1,
    "verifier_policy": {"policy_id": "", "policy_version": "", "policy_hash": "", "policy_params": {}},
    "vote": {"commit_reveal": False, "reveal_deadline_ms": 0},
    "settlement": {
        "window_ms": 0,
        "implicit_weight": 0,
        "implicit_diminishing_returns": {"W": 0, "K": 0},
        "bad_penalty": {"P": 0},
        "feedback": {"mode": "", "authority_pubkey": ""},
    },
}
_EVIDENCE = {
    "max_inline_evidence_bytes": 512 * 1024,
    "max_inline_media_bytes": 0,
    "inline_mime_allowlist": ["text/plain", "application/json"],
}


def execute_request(work: Work, timeout: float) -> dict[str, Any]:
    """The request for one execution, which has `timeout` seconds. It is the same when a crash repeats it."""
    inputs = {**inputs_object(work), "prompt": work.prompt, "agent_id": work.agent_id}
    task = {"task_id": work.task_id, "task_type": work.task_type, "inputs": inputs}
    time_ms = round(timeout * 1000)
    claim = {"lease_ms": time_ms, "max_concurrency": {"propose": 1, "verify": 0}}
    return {
        **task,
        "execution_id": work.execution_id,
        "attempt_id": work.execution_id,
        "profile": work.profile,
        "stage": "EXPLORE",
        "seed_bundle": None,
        "task_contract": {
            **task,
            "protocol_version": "v0.1",
            "output_schema": _OUTPUT_SCHEMA,
            "budget": {**_BUDGET, "time_ms": time_ms, "reuse_max_attempts": 0},
            "assignment": {"mode": "CLAIM", "claim": claim},
            "acceptance": _ACCEPTANCE,
            "expiry_ms": _NEVER,
            "evidence_policy": _EVIDENCE,
        },
    }
