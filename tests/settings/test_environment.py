import os

import pytest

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
