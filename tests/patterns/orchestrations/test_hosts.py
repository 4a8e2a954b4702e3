"""Where a webhook may go. No name here is ever resolved, and only servers on loopback are posted to."""

import random

import httpx
import pytest

from tests.patterns.orchestrations.support import HERE, Client, config, of, running, written
from tests.support.server import serving
from tests.support.services import service
from xmlpipeline.config import ConfigError, config_from_mapping
from xmlpipeline.errors import Malformed
from xmlpipeline.patterns.orchestrations.config import Host, OrchestrationsSpec
from xmlpipeline.patterns.orchestrations.webhooks import check_destination, destination

LISTED = ["Hooks.test", "tls.test:443", "dotted.test.", "127.0.0.1:8080", "[0:0::1]", "kiosk.test"]
SPEC = OrchestrationsSpec(webhook_hosts=tuple(map(Host.parse, LISTED)))

ALLOWED = """
    http://hooks.test  HTTPS://HOOKS.TEST:8443/A?b#c  http://hooks.test?a@other.test  http://hooks.test/@other.test
    https://tls.test/  http://tls.test:443  http://dotted.test./  http://127.0.0.1:8080/é  http://[::1]:9/
""".split()  # noqa: SIM905

REFUSED = r"""
    http://other.test  http://hooks.test.other.test  http://a.hooks.test  http://xhooks.test  http://hooks.test.
    http://dotted.test  http://tls.test  https://tls.test:444  https://tls.test:0443  https://tls.test:65979
    http://hooks.test:  http://hooks.test:0  http://hooks.test:+80  http://hooks.test:８０  http://hooks.test:80:80
    http://hooks.test@other.test  http://user:pw@hooks.test  http://@hooks.test  http://other.test#@hooks.test
    http://other.test\@hooks.test  http://hooks.test\.other.test  http://other.test?hooks.test  http://hooks%2etest
    http://hooks。test  http://ｈooks.test  http://Kiosk.test  http://hookſ.test  httpſ://hooks.test
    http://127.0.0.1  http://127.1:8080  http://2130706433:8080  http://0x7f.0.0.1:8080  http://0177.0.0.1:8080
    http://127.0.0.01:8080  http://127.0.0.1.:8080  http://localhost:8080  http://[::ffff:127.0.0.1]:8080
    http://[::1%25lo]  http://::1  http://[::1  http://[hooks.test]  ftp://hooks.test  //hooks.test
    http:hooks.test  http:///hooks.test  hooks.test
""".replace("Kiosk", "\N{KELVIN SIGN}iosk").split()


def allowed(url):
    try:
        check_destination(url, SPEC)
    except Malformed:
        return False
    return True


def test_a_host_must_be_listed_exactly():
    assert [url for url in ALLOWED if not allowed(url)] == []
    spaced = [" http://hooks.test", "http://hooks.test\n", "http://hoo\tks.test", "http://hooks.test/a b"]
    assert [url for url in [*REFUSED, *spaced] if allowed(url)] == []


def test_what_is_checked_is_what_the_sender_would_connect_to():
    rng, passed = random.Random(1), 0
    pieces = [*"@:/?#.\\[]%0 ;", "other.test", ":80", "。", "//"]
    for _ in range(5000):
        url = rng.choice(ALLOWED)
        for _ in range(rng.randint(1, 3)):
            at = rng.randrange(len(url) + 1)
            url = url[:at] + rng.choice(pieces) + url[at:]
        if allowed(url):
            passed += 1
            parsed, checked = httpx.URL(url), destination(url)
            host = f"[{parsed.host}]" if ":" in parsed.host else parsed.host
            port = parsed.port or {"http": 80, "https": 443}[parsed.scheme]
            assert (Host.parse(f"{host}:{port}"), parsed.userinfo) == (checked, b""), url
    assert passed > 100


@pytest.mark.parametrize(
    "entry", ["https://hooks.test", "*.hooks.test", "hooks.test/a", "127.1", "::1", "a:0"]
)
def test_an_entry_that_is_no_host_is_a_mistake(entry):
    with pytest.raises(ConfigError, match="expected a host"):
        config_from_mapping({"orchestrations": {"webhook_hosts": [entry]}}, HERE)


async def test_a_host_that_is_not_listed_is_refused_at_creation_with_no_connection():
    with service() as listed, service() as unlisted:
        for hosts in ([], [listed.url.removeprefix("http://")]):
            async with running(hosts=hosts) as client:
                team = await client.team("sequential", "shout")
                hook = {"event": "before_run", "type": "webhook", "config": {"url": unlisted.url}}
                assert "not among orchestrations.webhook_hosts" in await client.refused(f"{team}/hooks", hook)
                assert (await client.get(f"{team}/hooks"))["hooks"] == []
                await client.run(team)
    assert (listed.connections, unlisted.connections) == (0, 0)


async def test_a_host_that_a_reload_drops_is_not_reached_by_a_run_under_way(tmp_path):
    with service() as receiver:
        async with serving(written(tmp_path, config(store="memory"))) as server:
            client = Client(server)
            team = await client.team("sequential", "gate")
            for event in ("before_run", "after_run"):
                await client.hook(team, event, {"url": receiver.url})
            async with client.stream(team) as reader:
                await reader.until(event="delegation_started")
                written(tmp_path, config(hosts=[], store="memory"))
                await server.organism.reload()
                await client.steer(reader.seen, "signals/go")
                frames = await reader.rest()
    assert (of(frames, "hook_result", "status"), receiver.connections) == (["ok", "failed"], 1)
    assert "webhook_hosts" in of(frames, "hook_result", "reason")[1]
