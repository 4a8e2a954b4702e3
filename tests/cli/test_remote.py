import json
import os
import re
import shlex
import signal
import socket
import subprocess
import sys
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import pytest

from tests.support import dead_letters
from tests.support.cli import write_organism, xmlpipeline
from tests.support.server import ServerProcess

ROOT = Path(__file__).parents[2]
KEYS = {"ADMIN_KEY": "the-key-of-the-admin", "VIEWER_KEY": "the-key-of-the-viewer"}
AUTH = "auth: {keys: [{key_env: ADMIN_KEY, role: admin}, {key_env: VIEWER_KEY, role: viewer}]}"
NASTY = "[bold]\x1b]0;x\x07\x9b2J\r\u202e日本"
SHOWN = r"[bold]\u001b]0;x\u0007\u009b2J\r\u202e日本"


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    file = write_organism(tmp_path_factory.mktemp("remote"), AUTH)
    with ServerProcess(file, "memory", env=KEYS) as process:
        yield process


@pytest.fixture
def env(server):
    return {"XMLPIPELINE_URL": server.url, "XMLPIPELINE_KEY": KEYS["ADMIN_KEY"]}


@pytest.fixture
def cli(env):
    return partial(xmlpipeline, env=env)


@contextmanager
def started(env, *arguments):
    with subprocess.Popen(
        [sys.executable, "-m", "xmlpipeline", *arguments],
        cwd=ROOT,
        env={**os.environ, **env},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        encoding="utf-8",
        preexec_fn=partial(signal.signal, signal.SIGINT, signal.SIG_DFL),
    ) as process:
        try:
            yield process
        finally:
            process.kill()


def test_the_command_that_run_suggests_works(server, cli):
    program, *arguments = shlex.split(re.search(r"^  (xmlpipeline .*)$", server.output, re.M)[1])
    result = cli(*arguments)
    assert (program, result.exit_code) == ("xmlpipeline", 0)
    assert "price: 9.99" in result.stdout


def test_inject_types_its_fields_and_prints_the_reply(cli):
    result = cli("inject", "orders", "count=2", "rush=yes", "lines.0.sku=007", "lines.0.price=1.10")
    assert result.stdout == "count: 2\nrush: true\nlines:\n  - sku: 007\n    price: 1.10\n"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("document", ['{"text": "Zoë"}\r\n', "\r\n<Echo><text>Zoë</text></Echo>"])
def test_inject_reads_json_or_xml_however_it_was_saved(cli, document, encoding):
    result = cli("inject", "echo", "--file", "-", input=document.encode(encoding))
    assert result.stdout == "text: Zoë\n", result.stderr


def test_a_repeated_key_and_a_named_thread_add_no_thread(cli):
    first, again = (
        json.loads(cli("inject", "echo", "text=a", "--idempotency-key", "k", "--json").stdout)
        for _ in range(2)
    )
    assert first == again
    assert cli("inject", "echo", "text=b", "--thread", first["thread_id"]).stdout == "text: b\n"
    assert json.loads(cli("threads", first["thread_id"], "--json").stdout)["message_count"] == 4


@pytest.mark.parametrize(
    ("arguments", "code", "said"),
    [
        ("inject ehco text=a", 1, "did you mean 'echo'"),
        ("inject orders count=many rush=no lines=[]", 1, "count"),
        ("inject echo --data {", 1, "malformed JSON"),
        ("inject echo text=a --data {}", 2, "in one way"),
        ("inject echo text=\udcff", 1, "cannot be sent"),
        ("inject echo text=a --wait nan", 2, "not a number"),
        ("threads some-id --status active", 2, "give no ID"),
        ("threads --agent nobody", 0, "There are no such threads"),
        ("inject fail text=boom", 5, "boom"),
        ("kill ../organism", 1, "is not a name or an id"),
        ("threads nothing", 1, "no thread"),
        ("agents --url ftp://x", 2, "must look like"),
        ("agents --key wrong", 4, "XMLPIPELINE_KEY"),
        (f"stop --key {KEYS['VIEWER_KEY']}", 4, "admin"),
    ],
)
def test_each_failure_has_its_exit_code_and_its_reason(cli, arguments, code, said):
    result = cli(*arguments.split())
    assert (result.exit_code, result.stdout) == (code, "")
    assert said in result.stderr


def test_no_server_is_exit_code_3_and_json_errors_are_json(cli):
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        result = cli("agents", "--json", "--url", f"127.0.0.1:{unused.getsockname()[1]}")
    error = json.loads(result.stderr)
    assert (result.exit_code, error["error"]) == (3, "UNREACHABLE")
    assert "refused" in error["message"]


def test_pause_kill_and_resume(cli):
    assert cli("pause", "echo").stdout == "Paused echo\n"
    waited = cli("inject", "echo", "text=a", "--wait", "0.05", "--json")
    thread = json.loads(waited.stdout)["thread_id"]
    assert waited.exit_code == 6
    assert re.search(r"^echo +idle, paused +1 ", cli("agents").stdout, re.M)
    assert thread in cli("threads", "--status", "active").stdout
    assert cli("kill", thread).exit_code == cli("resume", "echo").exit_code == 0
    assert cli("threads", thread).stdout.startswith(f"Thread {thread}: killed")
    assert cli("kill", thread).exit_code == 1


def test_approve_deny_and_retry(cli):
    threads = [cli("inject", "guarded", f"text={text}", "--wait", "0").stdout.strip() for text in "ab"]
    second, first = (line.split()[0] for line in cli("approvals").stdout.splitlines()[1:])
    assert cli("approve", first).exit_code == cli("deny", second, "--reason", "too dear").exit_code == 0
    assert "[denied]" in cli("threads", threads[1]).stdout and "too dear" in cli("threads", threads[1]).stdout
    assert cli("approve", first).exit_code == 1
    assert cli("approvals").stderr == "There are no approvals\n"
    failed = json.loads(cli("inject", "fail", "text=a", "--json").stdout)
    assert failed["message_id"] in cli("retry", failed["thread_id"]).stdout


def test_dead_letters_are_shown_with_their_ids_retried_and_dismissed(tmp_path):
    (tmp_path / "organism.yaml").write_text(json.dumps(dead_letters.organism()))
    with ServerProcess(tmp_path / "organism.yaml", "memory") as process:
        env = {"XMLPIPELINE_URL": process.url}
        cli = partial(xmlpipeline, env=env)
        thread = json.loads(cli("inject", "copes", "text=fails", "--json").stdout)["thread_id"]
        for agent in ("wavers", "fails", "fails"):
            cli("inject", agent, "text=a", "--thread", thread)
        heading, row = (re.split(r"\s{2,}", line) for line in cli("threads").stdout.splitlines())
        assert row[heading.index("DEAD LETTERS")] == "3"
        shown = cli("threads", thread).stdout
        assert "\nDead letters: 3, and 1 handled\n" in shown
        [handled] = re.findall(r"(\S+)  \[failed, handled\]: .*out of order", shown)
        wavering, second, third = re.findall(r"(\S+)  \[failed\]", shown)

        assert cli("retry", thread, wavering, second).stdout == f"Queued again: {wavering}, {second}\n"
        assert cli("dismiss", thread, third).stdout == f"Dismissed: {third}\n"
        assert json.loads(cli("dismiss", thread, "--json").stdout)["message_ids"] == [handled]
        refused = cli("retry", thread, third)
        assert refused.exit_code == 1 and f"no dead letter '{third}'" in refused.stderr
        kinds = ["--event", "replay_diverged", "--event", "dead_letters_dismissed"]
        with started(env, "watch", "--since", "0", *kinds) as watch:
            seen = "".join(watch.stdout.readline() for _ in range(4))
        assert re.search(r"replay_diverged +wavers: .*attempt 1", seen)
        assert f"dead_letters_dismissed  {third}\n" in seen
        shown = cli("threads", thread).stdout
        assert "\nDiverged: wavers: " in shown and shown.count("[dismissed]") == 2
        assert "Dead letters" not in shown


def test_inject_says_that_it_waits_for_an_approval_and_ctrl_c_leaves_the_thread_be(cli, env):
    with started(env, "inject", "guarded", "text=a") as inject:
        thread = inject.stderr.readline().split()[1]
        said, _, approval = inject.stderr.readline().strip().rpartition(" ")
        assert said == "A message to guarded waits for approval:"
        inject.send_signal(signal.SIGINT)
        assert (inject.wait(30), inject.stderr.read()) == (130, "")
    assert cli("threads", thread).stdout.startswith(f"Thread {thread}: active")
    assert cli("approve", approval).exit_code == 0


def test_inject_reaches_a_keyed_actor_and_the_url_may_be_the_apis_own(server, cli):
    result = cli("inject", "echo/3", "text=007", "--url", f"{server.url}/api/v1/")
    assert result.stdout == "text: 007\n", result.stderr


def test_a_remote_command_loads_no_runtime_and_every_public_name_is_there():
    code = (
        "import sys, xmlpipeline.cli\n"
        "assert not {'xmlpipeline.settings', 'xmlpipeline.pump'} & set(sys.modules)\n"
        "from xmlpipeline import *\n"
        "assert 'Context' in dir(xmlpipeline) and not hasattr(xmlpipeline, 'Contxt')"
    )
    subprocess.run([sys.executable, "-c", code], cwd=ROOT, check=True)


def test_reload_says_what_changed(cli):
    assert cli("reload").stdout == "Reloaded: nothing has changed\n"


def test_escapes_and_markup_show_as_text_everywhere(server, cli):
    echoed, failed = (cli("inject", agent, f"text={NASTY}") for agent in ("echo", "fail"))
    detail = cli("threads", failed.stderr.split()[1]).stdout
    for output in (echoed.stdout, failed.stderr, detail, server.output):
        assert "日本" in output and not set(output) & set("\x07\x9b\r\u202e") and "\x1b]" not in output
    assert SHOWN in echoed.stdout
    assert r"[red]a\u001b[2Jb" in cli("agents").stdout and r"[red]a\u001b[2Jb" in server.output
    as_json = cli("inject", "echo", f"text={NASTY}", "--json").stdout
    assert SHOWN in as_json and json.loads(as_json)["replies"][0]["payload"] == {"text": NASTY}


@pytest.mark.parametrize(("ending", "code"), [("interrupt", 130), ("closed pipe", 141)])
def test_watch_prints_events_as_they_come_and_ends_quietly(cli, env, ending, code):
    with started(env, "watch", "--agent", "echo", "--agent", "ehco") as watch:
        assert watch.stderr.readline() == "There is no agent 'ehco' at present; did you mean 'echo'?\n"
        assert "connected" in watch.stdout.readline()
        cli("inject", "echo", f"text={NASTY}")
        assert SHOWN in next(line for line in watch.stdout if "echo -> console" in line)
        if ending == "interrupt":
            watch.send_signal(signal.SIGINT)
        else:
            watch.stdout.close()
            cli("inject", "echo", "text=more")
        assert (watch.wait(30), watch.stderr.read()) == (code, "")


def test_the_manuals_commands_work():
    manual = (ROOT / "docs/cli.md").read_text().partition("## Talk to a running organism")[2]
    commands = manual.partition("```sh\n")[2].partition("```")[0].splitlines()
    assert commands[-1] == "xmlpipeline stop"
    with ServerProcess(ROOT / "organism.yaml", "memory") as hello:
        for command in commands:
            result = xmlpipeline(*shlex.split(command)[1:], "--url", hello.url)
            assert result.exit_code == 0 and result.stdout, (command, result.stderr)
        assert hello.process.wait(30) == 0


def test_audit_lists_who_did_what_a_page_at_a_time(cli):
    cli("pause", "echo"), cli("resume", "echo")
    newest = cli("audit", "--limit", "1")
    assert re.search(r"ADMIN_KEY +agent.resume +echo", newest.stdout)
    [older] = json.loads(cli("audit", *newest.stderr.split()[:2], "--limit", "1", "--json").stdout)["entries"]
    assert older["action"] == "agent.pause"
