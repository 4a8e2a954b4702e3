import shutil

import attrs
import pytest
import trustme

from xmlpipeline.config import ConfigError, Limits, RateLimit, Retry, config_from_mapping
from xmlpipeline.errors import Invalid

GREETER = "agents: [{name: greeter, handler: handlers.hello.greet}]\n"


def test_what_is_left_out_has_its_default(folder):
    spec = folder.load("organism: {name: demo}\n" + GREETER)
    assert (spec.name, spec.description, spec.grace) == ("demo", "", 10)
    assert (spec.path, spec.directory) == (folder.file, folder.path)
    assert (spec.server.host, spec.server.port, spec.auth, spec.retention) == (None, None, None, None)
    assert spec.store == str(folder.path / ".xmlpipeline" / "demo.db")
    assert spec.limits == Limits()
    [agent] = spec.agents
    assert (agent.peers, agent.concurrency, agent.timeout, agent.retry) == ((), 64, 300, Retry(1, 1))
    assert (agent.is_agent, agent.approval, agent.stateless, agent.reply) == (False, False, False, None)


def test_every_setting_is_read_in_its_unit(folder):
    spec = folder.load("""
        organism: {name: demo, description: A demo, grace: 500ms}
        server:
          host: "[::1]"
          port: 0
          origins: ["HTTPS://App.example:443/", "http://localhost:3000"]
          hosts: Agents.example
          rate_limit: {requests: 100, per: 1m}
          max_body: 1.5MB
          max_connections: 1_000
        limits: {max_messages: 5, max_tokens: 6, max_payload: 2KiB, mailbox: 7}
        retention: {finished_threads: 30d}
    """)
    assert (spec.description, spec.grace, spec.retention) == ("A demo", 0.5, 30 * 86400)
    assert attrs.astuple(spec.server, recurse=False) == (
        "::1",
        0,
        None,
        ("https://app.example", "http://localhost:3000"),
        ("agents.example",),
        RateLimit(requests=100, per=60),
        1_500_000,
        1000,
        (),
    )
    assert spec.limits == Limits(5, 6, 2048, 7)
    assert folder.load("retention: {finished_threads: forever}").retention is None


def test_mistakes_come_together_in_file_order_with_suggestions(folder):
    error = folder.error("""
        agents:
          - name: no
            handler: handlers.hello.greet
            peers: [shoutr]
            timeout: 1s
            timeout: 2s
          - name: shouter
            handler: handlers.hello.greet
            peer: [no]
    """)
    assert isinstance(error, Invalid)
    assert str(error).splitlines() == [
        f"{folder.file} has 3 mistakes:",
        f"  {folder.file}:4:13: unknown agent 'shoutr'; did you mean 'shouter'?",
        f"  {folder.file}:6:5: the key 'timeout' is repeated; it is also on line 5",
        f"  {folder.file}:9:5: unknown key 'peer'; did you mean 'peers'?",
    ]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("", "1:1: there is nothing here"),
        ("- a", "1:1: expected a mapping with keys such as organism"),
        ("agnets: []", "1:1: unknown key 'agnets'; did you mean 'agents'?"),
        ("limits: {zzz: 1}", "the keys here are max_messages, max_tokens, max_payload, mailbox"),
        ("agents: {a: {}}", "1:9: agents: expected a list, not a mapping"),
        ("organism: {name: ../up}", "name: expected a name of up to 60 characters"),
        ("organism: {grace: -1}", "grace: expected a duration"),
        ("server: {port: 65536}", "1:16: port: expected a whole number from 0 to 65535"),
        ("server: {port: 80.5}", "port: expected a whole number"),
        ("server: {port:80}", "a key is followed by a colon and a space"),
        ("server: {host: 'localhost:80'}", "with no scheme or port"),
        ("server: {origins: ['*']}", "expected an origin"),
        ("server: {origins: [https://a.example/app]}", "expected an origin"),
        ("server: {rate_limit: {per: 1s}}", "the key 'requests' is missing"),
        ("server: {rate_limit: {requests: 1, per: 0s}}", "per: must be more than zero"),
        ("limits: {mailbox: 0}", "mailbox: expected a whole number, at least 1"),
        ("limits: {mailbox: 99999999999999999999}", "too large"),
        ("limits: {max_payload: 4M}", "expected a size, such as"),
        ("retention: {finished_threads: never}", "expected forever, or an age"),
        ("store: mysql://db/x", "expected memory, a postgresql:// URL"),
        ("store: handlers", "is a folder"),
    ],
)
def test_a_wrong_setting_is_one_mistake_that_says_what_is_expected(folder, text, expected):
    assert expected in folder.mistake(text)


def test_a_store_is_memory_a_url_or_a_path_from_the_file(folder):
    assert folder.load("store: memory").store == "memory"
    assert folder.load("store: postgres://db/x").store == "postgresql://db/x"
    assert folder.load("store: ../x.db").store == str(folder.path.parent / "x.db")


def test_a_certificate_is_checked_against_its_key(folder):
    authority = trustme.CA()
    issued = authority.issue_cert("localhost")
    cert = folder.write("cert.pem", issued.cert_chain_pems[0].bytes())
    key = folder.write("key.pem", issued.private_key_pem.bytes())
    assert attrs.astuple(folder.load("server: {tls: {cert: cert.pem, key: key.pem}}").server.tls) == (
        cert,
        key,
    )
    folder.write("key.pem", authority.private_key_pem.bytes())
    assert "not the key of the certificate" in folder.mistake()
    folder.write("key.pem", "words")
    assert "PEM form" in folder.mistake()
    assert "did you mean 'key.pem'?" in folder.mistake("server: {tls: {cert: cert.pem, key: kye.pem}}")


def test_a_missing_file_is_a_mistake_with_its_nearest_neighbour(folder):
    folder.write("organism.yml", "")
    assert folder.mistake() == "1:1: there is no such file; did you mean 'organism.yml'?"
    folder.file.mkdir()
    assert "not an ordinary file" in folder.mistake()


def test_only_the_first_hundred_mistakes_are_listed(folder):
    error = folder.error("".join(f"key{number}: 1\n" for number in range(150)))
    assert len(error.details) == 100
    assert "150 mistakes" in error.message


def test_the_digest_follows_the_settings_and_the_code_but_not_the_folder(folder, new_folder):
    first = folder.load(GREETER)
    assert first.sources == tuple(
        folder.path / name for name in ("organism.yaml", "handlers/__init__.py", "handlers/hello.py")
    )
    copy = new_folder("copy")
    shutil.copy(folder.file, copy.file)
    assert copy.load().digest == first.digest
    assert copy.load(GREETER + "store: memory").digest != first.digest
    folder.write("handlers/__init__.py", "VERSION = 2")
    assert folder.load().digest != first.digest


@attrs.frozen
class Ping:
    count: int


async def pong(payload: Ping, ctx):
    return payload


def test_a_mapping_may_hold_the_objects_themselves(tmp_path):
    agent = {"name": "a", "handler": pong, "reply_class": Ping, "timeout": 1e-05, "approval": True}
    spec = config_from_mapping({"agents": [agent], "store": tmp_path / "a.db", "auth": None}, tmp_path)
    [built] = spec.agents
    assert (built.handler, built.timeout, built.approval) == (pong, 1e-05, True)
    assert built.payload.from_json({"count": 1}).value == Ping(1)
    assert built.shown["handler"] == f"{__name__}.pong"
    assert (spec.path, spec.store) == (None, str(tmp_path / "a.db"))


def test_a_mapping_goes_through_the_same_checks(tmp_path):
    with pytest.raises(ConfigError) as caught:
        config_from_mapping({"agents": [{"name": "a", "handler": pong, "peers": ["a", "b"]}]}, tmp_path)
    assert [str(problem) for problem in caught.value.details] == ["agents[0].peers[1]: unknown agent 'b'"]


def test_a_mapping_that_holds_itself_is_refused(tmp_path):
    data = {}
    data["agents"] = [data]
    with pytest.raises(ConfigError, match="nested more than 32 deep"):
        config_from_mapping(data, tmp_path)
