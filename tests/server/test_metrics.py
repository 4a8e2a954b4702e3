import re
from pathlib import Path

from prometheus_client.parser import text_string_to_metric_families

from tests.server.organisms import AUTH, KEYS, organism
from tests.support.server import eventually, serving
from xmlpipeline.journal import Usage


async def scrape(server, **headers):
    """Each sample's value, under its short name and its labels' values in the order of their names."""
    reply = await server.http.get("/metrics", headers=headers)
    assert reply.status_code == 200, reply.text
    assert reply.headers["content-type"] == "text/plain; version=0.0.4; charset=utf-8"
    samples = [sample for family in text_string_to_metric_families(reply.text) for sample in family.samples]
    values = {}
    for sample in samples:
        labels = [value for _, value in sorted(sample.labels.items())]
        values[sample.name.removeprefix("xmlpipeline_"), *labels] = sample.value
    assert len(values) == len(samples)
    return values


def report_usage(server, monkeypatch, *rows):
    async def usage():
        return list(rows)

    monkeypatch.setattr(server.organism.journal, "usage", usage)


async def test_a_scrape_shows_what_has_happened():
    async with serving(organism()) as server:
        await server.inject("greeter", {"name": "Dan"}, wait=True)
        failed = await server.inject("flaky", {"text": ""}, wait=True)
        await server.inject("guarded", {"text": ""})
        await server.post("/agents/echo/pause")
        queued = [await server.inject("echo", {"text": ""}) for _ in range(3)]
        await server.post(f"/threads/{queued[0]['thread_id']}/kill")
        expected = {
            ("healthy",): 1,
            ("messages",): 8,
            ("dead_letters",): 1,
            ("pending_approvals",): 1,
            ("threads", "active"): 3,
            ("threads", "completed"): 1,
            ("threads", "error"): 1,
            ("threads", "killed"): 1,
            ("agent_state", "flaky", "error"): 1,
            ("agent_state", "flaky", "idle"): 0,
            ("agent_paused", "echo"): 1,
            ("agent_paused", "flaky"): 0,
            ("agent_queue_depth", "echo"): 2,
        }
        values = await scrape(server)
        assert {key: values[key] for key in expected} == expected

        await server.post(f"/threads/{failed['thread_id']}/retry")
        await eventually(lambda: server.organism.pump.status("flaky").state == "idle")
        assert (await scrape(server))["dead_letters",] == 0


async def test_two_organisms_in_one_process_keep_their_own_figures():
    async with serving(organism()) as busy, serving(organism()) as quiet:
        await busy.inject("echo", {"text": ""}, wait=True)
        assert [(await scrape(server))["messages",] for server in (busy, quiet)] == [2, 0]


async def test_it_takes_a_viewer_and_is_in_openapi():
    async with serving(organism(auth=AUTH)) as server:
        assert (await server.http.get("/metrics")).status_code == 401
        bearer = {"Authorization": f"Bearer {KEYS['viewer']}"}
        assert (await scrape(server, **bearer))["healthy",] == 1
        described = (await server.http.get("/openapi.json", headers=bearer)).json()["paths"]["/metrics"]
        assert described["get"]["x-role"] == "viewer"
        assert list(described["get"]["responses"]["200"]["content"]) == ["text/plain"]


async def test_a_label_keeps_its_text_and_loses_its_secrets(monkeypatch):
    awkward = 'a"} 1\nforged{x="\\ 模型'
    monkeypatch.setenv("TEST_ADMIN_KEY", "12345678")
    async with serving(organism(auth=AUTH)) as server:
        report_usage(
            server, monkeypatch, Usage("echo", awkward, 7, 5, 3, 2), Usage("echo", "m-12345678", 1, 1)
        )
        values = await scrape(server, **{"X-API-Key": KEYS["viewer"]})
    assert values["model_tokens_total", "echo", "input", awkward] == 7
    assert values["model_tokens_total", "echo", "output", awkward] == 5
    assert values["model_calls_total", "echo", awkward] == 3
    assert values["model_estimated_calls_total", "echo", awkward] == 2
    assert values["model_calls_total", "echo", "m-***"] == 1


async def test_the_alerts_use_only_metrics_that_are_served_and_each_says_what_to_do():
    page = (Path(__file__).parents[2] / "docs" / "how-to" / "alerts.md").read_text()
    async with serving(organism()) as server:
        served = re.findall(r"# TYPE (\w+)", (await server.http.get("/metrics")).text)
    assert set() < set(re.findall(r"xmlpipeline_\w+", page)) <= set(served)
    assert re.findall(r"alert: (\w+)", page) == re.findall(r"^\| `([A-Z]\w+)` \|", page, re.MULTILINE)


async def test_the_page_names_every_metric_with_its_type_and_no_other():
    page = (Path(__file__).parents[2] / "docs" / "metrics.md").read_text()
    async with serving(organism()) as server:
        served = re.findall(r"# TYPE (xmlpipeline_\w+) (\w+)", (await server.http.get("/metrics")).text)
    assert re.findall(r"^\| `(\w+)` \| (\w+) ", page, re.MULTILINE) == served
    assert set(re.findall(r"xmlpipeline_\w+", page)) == {name for name, _ in served}
