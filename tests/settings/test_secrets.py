import json
import os
import traceback

import pytest

from xmlpipeline.settings.secrets import Redactor, looks_secret

KEY = "sk-live-4f9a8b7c6d5e4f3a2b1c"


def test_a_secret_is_masked_in_each_of_its_spellings():
    redact = Redactor(['a"b&c é'])
    for spelling in ('a"b&c é', 'a\\"b&c \\u00e9', 'a"b&amp;c é', "a%22b%26c%20%C3%A9"):
        assert redact(f"<{spelling}>") == "<***>"


def test_names_look_secret_by_their_words():
    assert all(
        map(looks_secret, ["OPENAI_API_KEY", "PGPASSWORD", "X-Api-Key", "accessToken", "Authorization"])
    )
    assert not any(map(looks_secret, ["MAX_TOKENS", "KEY_FILE", "PWD", "MONKEY", "TOKEN_URL", "SMART_MODEL"]))


def test_configured_secrets_are_known_to_the_redactor_and_shown_nowhere(folder):
    secrets = [KEY, "j" * 32, "p@ss-word", "p%40ss-word", "from-dotenv", "a-default", "in-place", "in-query"]
    os.environ.update(DEMO_OPS=KEY + "\n", DEMO_JWT="j" * 32)
    folder.write(".env", "DEMO_HANDLER_TOKEN=from-dotenv\nDEMO_COLOUR=purple")
    spec = folder.load("""
        store: postgresql://me:p%40ss-word@db/x?sslpassword=in-query
        auth:
          keys: [{key_env: DEMO_OPS, role: operator}]
          jwt: {secret_env: DEMO_JWT}
        mcp:
          files:
            command: [serve-files]
            env: {A: "${DEMO_PASSWORD:-a-default}", GITHUB_TOKEN: in-place, B: "${DEMO_COLOUR}"}
    """)
    assert (spec.auth.keys[0].key_env.value, spec.auth.keys[0].role) == (KEY, "operator")
    assert {spec.redact(secret) for secret in secrets} == {"***"}
    assert spec.redact("purple") == "purple"
    visible = json.dumps(spec.shown) + repr(spec) + repr(spec.env)
    assert [secret for secret in secrets if secret in visible] == []
    assert spec.shown["store"] == "postgresql://me:***@db/x?sslpassword=***"
    assert spec.shown["auth"]["keys"] == [{"key_env": "DEMO_OPS", "role": "operator"}]


def test_even_a_short_password_is_masked_in_its_url(folder):
    assert folder.load("store: postgresql://me:pw@db/x").shown["store"] == "postgresql://me:***@db/x"


@pytest.mark.parametrize(
    "text",
    [
        f"auth: {{keys: [{{key: {KEY}, role: admin]}}",
        f"auth:\n\tkey: {KEY}",
        f"auth: {{keys: [{{key: {KEY}, role: admin}}]}}",
        f"auth: {{keys: [{{key_env: {KEY}, role: admin}}]}}",
        f"auth: {{keys: [{{key_env: {KEY.replace('-', '_')}, role: admin}}]}}",
        f"auth: {{keys: [{{key_env:{KEY}, role: admin}}]}}",
        f"auth: {{keys: [{KEY}]}}",
        f"auth: {{{KEY}}}",
        f"store: *{KEY}",
        f"store: mysql://me:{KEY}@db",
        f"server: {{port: {KEY}}}",
        f"server: {{tls: {{cert: organism.yaml, key: {KEY}}}}}",
        f"agents: [{{name: a, model: {KEY}}}]",
        "agents: [{name: a, handler: leaky.handle}]",
    ],
)
def test_no_mistake_gives_a_key_away(folder, text):
    if "leaky" in text:
        folder.write(".env", f"DEMO_KEY={KEY}")
        folder.write("leaky.py", f"raise ValueError('{KEY} was refused')")
    error = folder.error(text)
    assert KEY[-20:] not in "".join(traceback.format_exception(error)) + repr(error.details)
    assert error.__context__ is None


@pytest.mark.parametrize(
    ("auth", "expected"),
    [
        ("{}", "needs 'keys' or 'jwt'"),
        ("{keys: [{key_env: DEMO_UNSET, role: admin}]}", "variable 'DEMO_UNSET' is not set"),
        ("{keys: [{key_env: DEMO_EMPTY, role: admin}]}", "variable 'DEMO_EMPTY' is empty"),
        ("{keys: [{key_env: '${DEMO_A}', role: admin}]}", "with no ${ } round it"),
        ("{keys: [{key: abc, role: admin}]}", "name that with 'key_env'"),
        ("{keys: [{key_env: DEMO_A}]}", "'role' is missing"),
        ("{keys: [{key_env: DEMO_A, role: admn}]}", "did you mean 'admin'?"),
        ("{keys: [{key_env: DEMO_A, role: admin}, {key_env: DEMO_B, role: viewer}]}", "the same key"),
        ("{jwt: {issuer: me}}", "either 'secret_env' or 'jwks_url'"),
        ("{jwt: {secret_env: DEMO_A}}", "at least 32 bytes"),
        ("{jwt: {jwks_url: 'http://id.example/keys'}}", "must start with https://"),
    ],
)
def test_access_that_would_not_be_what_it_seems_is_a_mistake(folder, auth, expected):
    os.environ.update(DEMO_EMPTY="", DEMO_A="one-and-the-same", DEMO_B="one-and-the-same")
    assert expected in folder.mistake(f"auth: {auth}")


@pytest.mark.parametrize(
    "text",
    [
        "store: postgresql://me:half/hunter2@db/x",
        "mcp: {a: {command: [serve, --api-key, hunter2]}}",
        "mcp: {a: {command: [serve, --api-key=hunter2]}}",
        "mcp: {a: {url: 'https://hunter2-as-a-long-token@example.com/mcp'}}",
    ],
)
def test_a_secret_written_in_place_is_masked(folder, text):
    assert "hunter2" not in json.dumps(folder.load(text).shown)


def test_a_switch_is_no_secret_whatever_its_name(folder):
    folder.write(".env", "REQUIRE_API_KEY=true")
    assert folder.load("store: memory").redact("true") == "true"


def test_the_number_of_secrets_is_limited(folder):
    folder.write(".env", "".join(f"DEMO_{number}_TOKEN=secret-{number}\n" for number in range(1001)))
    assert "more than 1,000 secrets" in folder.mistake("store: memory")


@pytest.mark.parametrize("owner", ["models: {m: {provider: openai, model: m, base_url", "mcp: {m: {url"])
def test_a_header_is_a_secret_only_if_it_is_a_credential(folder, owner):
    names = ["api-key", "x-api-key", "Authorization", "Ocp-Apim-Subscription-Key", "cf-aig-authorization"]
    headers = {name: f"hush-{number}\n" for number, name in enumerate(names)}
    headers |= {"Helicone-Auth": "Bearer hush-5", "X-Title": "Acme", "HTTP-Referer": "https://acme.example"}
    agents = "agents: [{name: a, handler: handlers.hello.greet}]"
    spec = folder.load(f"{owner}: 'http://localhost:1', headers: {json.dumps(headers)}}}}}\n{agents}")
    assert [spec.redact(f"hush-{number}") for number in range(6)] == ["***"] * 6
    assert "hush" not in json.dumps(spec.shown)
    assert spec.redact("Bill Acme at https://acme.example") == "Bill Acme at https://acme.example"
