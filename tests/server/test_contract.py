"""schemathesis on every route of the OpenAPI document. CONTRACT_CASES and CONTRACT_SEED vary the run."""

import os
import random
from collections import Counter

import httpx
import hypothesis
import pytest
import requests
import schemathesis
import trio
import yaml
from schemathesis import GenerationMode
from schemathesis.checks import not_a_server_error
from schemathesis.specs.openapi import checks

from tests.server.seeds import BODIES, Seeds, everything, real_parameters
from tests.support.server import TIMEOUT, serving
from xmlpipeline.errors import Malformed
from xmlpipeline.patterns.teams.api.bodies import NewTeamMessage
from xmlpipeline.server.openapi import describe
from xmlpipeline.server.serving import APIS

CASES = int(os.environ.get("CONTRACT_CASES", 3))
"""For each route, of those that fit the document and again of those that break it."""
SEED = int(os.environ.get("CONTRACT_SEED", 1))

CHECKS = [
    not_a_server_error,
    checks.status_code_conformance,
    checks.content_type_conformance,
    checks.response_headers_conformance,
    checks.response_schema_conformance,
]


def takes_json(operation):
    return any(body.media_type == "application/json" for body in operation.body)


def generated_cases(operation):
    cases = []
    # Any text is a path parameter or a header, so only a query or JSON can break the document.
    for mode in GenerationMode if operation.query or takes_json(operation) else ():

        @hypothesis.seed(SEED)
        @hypothesis.settings(
            max_examples=CASES,
            database=None,
            deadline=None,
            phases=[hypothesis.Phase.generate],
            suppress_health_check=list(hypothesis.HealthCheck),
        )
        @hypothesis.given(operation.as_strategy(generation_mode=mode))
        def collect(case):
            cases.append(case)

        collect()
    return cases


@pytest.fixture
def plan():
    """Each operation with its cases, made beforehand because hypothesis takes over `random` as it draws."""
    document = schemathesis.openapi.from_dict(describe(APIS))
    document.validate()
    document.config.generation.update(with_security_parameters=False)
    operations = [result.ok() for result in document.get_all_operations()]
    # Lists are read once there is something in them, and nothing can follow a stop.
    operations.sort(key=lambda op: (op.path.endswith("/stop"), op.method == "get", "{" not in op.path))
    return [(operation, generated_cases(operation)) for operation in operations]


class Caller:
    def __init__(self, http, session):
        self.statuses = Counter()
        self._http = http
        self._session = session
        self._seeds = Seeds(http)
        self._random = random.Random(SEED)

    def follow(self, plan):
        for operation, cases in plan:
            self._send_good(operation)
            for case in cases:
                self._send_generated(case)

    def _send_good(self, operation):
        body = {"body": BODIES.get(operation.label, {}), "media_type": "application/json"}
        case = operation.Case(**body if takes_json(operation) else {})
        if "{" in operation.path:
            case.path_parameters = dict.fromkeys(real_parameters(case.path, self._seeds), "unknown")
            assert self._send(case, real=False).status_code == 404, operation.label
        reply = self._send(case, real=True)
        if reply.status_code in (404, 409):  # An earlier request ended or removed it.
            self._seeds = Seeds(self._http)
            reply = self._send(case, real=True)
        assert reply.ok, (operation.label, reply.text)

    def _send_generated(self, case):
        if isinstance(case.body, dict) and case.body and self._random.random() < 0.6:
            # One generated field in a good body gets past the names that must be known.
            key = self._random.choice(sorted(case.body))
            case.body = {**BODIES.get(case.operation.label, {}), key: case.body[key]}
        real = self._random.random() < 0.8
        if self._send(case, real).status_code == 409:
            self._seeds = Seeds(self._http)

    def _send(self, case, real):
        if real:
            case.path_parameters = real_parameters(case.path, self._seeds)
        request = case.as_transport_kwargs(base_url=str(self._http.base_url))
        with self._session.request(**request, stream=True, timeout=TIMEOUT, allow_redirects=False) as reply:
            if case.method == "GET" and reply.headers.get("content-type") == "text/event-stream":
                reply._content = next(reply.iter_content(None))  # It may never end.
            case.validate_response(reply, checks=CHECKS)
        self.statuses[reply.status_code] += 1
        return reply


@pytest.mark.timeout(120 + 10 * CASES)
async def test_every_route_succeeds_and_no_reply_is_a_fault_or_breaks_the_document(plan, llm, tmp_path):
    file = tmp_path / "organism.yaml"
    file.write_text(yaml.safe_dump(everything(llm)))
    async with serving(file) as server:
        with (
            httpx.Client(base_url=server.url, timeout=TIMEOUT, trust_env=False, verify=False) as http,
            requests.Session() as session,
        ):
            session.trust_env = False
            caller = Caller(http, session)
            await trio.to_thread.run_sync(caller.follow, plan)
    print(f"{caller.statuses.total()} cases on {len(plan)} routes: {dict(caller.statuses)}")
    assert {200, 201, 202, 400, 404} <= caller.statuses.keys()


@pytest.mark.parametrize("id", ["a\xa0b", "\U0007073a", "\u200d", "\ue000", "a\n"])
def test_a_team_message_whose_id_the_journal_could_not_find_again_is_refused(id):
    with pytest.raises(Malformed, match="id must be printable"):
        NewTeamMessage("Hello", id=id).feed_message()
