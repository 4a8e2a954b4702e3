import os

import pytest

from tests.support.cli import xmlpipeline
from xmlpipeline.config import apply_env


@pytest.mark.parametrize(
    ("written", "expected"),
    [
        ("${DEMO_SET}", "set"),
        ("a-${DEMO_SET:-other}-b", "a-set-b"),
        ("${DEMO_UNSET:-other}", "other"),
        ("${DEMO_EMPTY:-other}", "other"),
        ("a${DEMO_EMPTY}", "a"),
        ("${DEMO_AGAIN}", "${DEMO_SET}"),
        ("$${DEMO_SET} $5", "${DEMO_SET} $5"),
    ],
)
def test_variables_expand_once(folder, written, expected):
    os.environ.update(DEMO_SET="set", DEMO_EMPTY="", DEMO_AGAIN="${DEMO_SET}")
    assert folder.load(f"organism: {{name: '{written}'}}").name == expected


def test_an_unset_variable_is_named(folder):
    folder.write(".env", "DEMO_PORT=1")
    assert folder.mistakes("store: ${DEMO_PROT}\nserver: {host: '${a b}'}") == [
        "1:8: store: the environment variable 'DEMO_PROT' is not set; did you mean 'DEMO_PORT'?",
        "2:16: host: write ${NAME} or ${NAME:-default}; for the characters ${ themselves, write $${",
    ]


def test_the_process_wins_over_the_dotenv_file_and_is_not_changed(folder):
    os.environ["DEMO_PORT"] = "2"
    folder.write(".env", "DEMO_PORT=1\nexport DEMO_HOST=h${DEMO_PORT} # why\nDEMO_RAW='a${DEMO_PORT}'")
    spec = folder.load("server: {port: '${DEMO_PORT}', host: '${DEMO_HOST}'}")
    assert (spec.server.host, spec.server.port, spec.env["DEMO_RAW"]) == ("h2", 2, "a${DEMO_PORT}")
    assert "DEMO_HOST" not in os.environ


def test_a_reload_sees_the_dotenv_files_new_values_after_the_old_were_applied(folder):
    os.environ["DEMO_OWN"] = "process"
    folder.write(".env", "DEMO_NAME=one\nDEMO_GONE=x\nDEMO_OWN=file")
    apply_env(folder.load("organism: {name: '${DEMO_NAME}'}"))
    assert (os.environ["DEMO_NAME"], os.environ["DEMO_OWN"]) == ("one", "process")
    folder.write(".env", "DEMO_NAME=two")
    spec = folder.load()
    apply_env(spec)
    assert (spec.name, os.environ["DEMO_NAME"], os.environ["DEMO_OWN"]) == ("two", "two", "process")
    assert "DEMO_GONE" not in os.environ


def test_a_broken_dotenv_line_is_located_and_not_quoted(folder):
    dotenv = folder.write(".env", "A=1\n\nDEMO_KEY='hunter2-unclosed\n")
    [problem] = folder.error("store: memory").details
    assert problem.path == f"{dotenv}:3:1"
    assert "hunter2" not in problem.problem


def test_variables_that_double_each_other_are_stopped(folder):
    folder.write(".env", "DEMO_A=0123456789\n" + "DEMO_A=${DEMO_A}${DEMO_A}\n" * 60)
    assert "more than 16 MiB" in folder.mistake("store: memory")


def test_a_module_can_read_dotenv_values_on_import(folder):
    folder.write(".env", "DEMO_WORD=early")
    folder.write(
        "eager.py", "import os\nWORD = os.environ['DEMO_WORD']\ndef handle(payload, ctx): return WORD"
    )
    apply_env(folder.file)
    assert folder.handler("eager.handle")(None, None) == "early"


def test_an_optional_setting_whose_variables_expand_to_nothing_is_left_out(folder):
    os.environ.update(DEMO_EMPTY="")
    spec = folder.load("""
        organism: {grace: "${DEMO_EMPTY}", description: "${DEMO_EMPTY}"}
        server:
          port: ${DEMO_PORT:-}
          tls: {cert: "${DEMO_CERT:-}", key: "${DEMO_KEY:-}"}
          hosts: ["${DEMO_HOST:-}", example.com]
        mcp: {files: {command: [server, "${DEMO_EMPTY}"]}}
    """)
    assert (spec.grace, spec.server.port, spec.server.tls) == (10, None, None)
    assert (spec.server.hosts, spec.description) == (("example.com",), "${DEMO_EMPTY}")
    assert spec.mcp["files"].command == ("server", "")
    assert "expected a path" in folder.mistake('server: {tls: {cert: organism.yaml, key: "${DEMO_KEY:-}"}}')


def test_nothing_under_auth_is_left_out_for_being_empty(folder):
    os.environ.update(DEMO_SECRET="s" * 32)
    assert folder.load('auth: {jwt: {secret_env: DEMO_SECRET, issuer: "${ISS:-}"}}').auth.jwt.issuer == ""
    for auth in ('"${AUTH:-}"', '{jwt: {jwks_url: "${URL:-}"}}', '{keys: "${KEYS:-}"}'):
        folder.error(f"auth: {auth}")


def test_an_offline_load_needs_no_secret_and_still_finds_mistakes(folder):
    text = """
        store: ${DEMO_DATABASE}
        server: {port: "${DEMO_PORT}", tls: {cert: cert.pem, key: key.pem}}
        auth:
          keys: [{key_env: DEMO_A, role: admin}, {key_env: DEMO_B, role: viewer}]
          jwt: {jwks_url: "${DEMO_URL}"}
    """
    folder.error(text)
    result = xmlpipeline("check", "--offline", folder.file)
    assert result.exit_code == 0 and "DEMO_A, DEMO_B, DEMO_DATABASE, DEMO_PORT, DEMO_URL" in result.stdout
    folder.write("organism.yaml", text.replace("viewer", "reader"))
    assert "not 'reader'" in xmlpipeline("check", "--offline", folder.file).stderr


@pytest.mark.parametrize(
    ("text", "named"),
    [
        ("organism:\n  name:\xa0shop", "column 8 of this line is U+00A0"),
        ("organism: {grace:\u202f5s}", "U+202F"),
        ("\u200borganism: {}", "U+200B"),
    ],
)
def test_an_invisible_character_on_the_line_of_a_mistake_is_named(folder, text, named):
    assert named in folder.mistake(text)
