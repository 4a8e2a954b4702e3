"""The office, built from a copy of its sources and served from an origin of its own."""

import shutil
import subprocess
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest

from tests.support.browser import open_browser

SOURCES = Path(__file__).parents[2] / "examples" / "office"
NO_NETWORK = ("ENOTFOUND", "EAI_AGAIN", "ECONNREFUSED", "ENETUNREACH")


class QuietFiles(SimpleHTTPRequestHandler):
    def log_message(self, *_):
        pass


@pytest.fixture(scope="session")
def npm(tmp_path_factory):
    """Runs npm in the copy, `npm.folder`, whose packages are installed. Fails the test if npm fails."""
    if not shutil.which("npm"):
        pytest.skip("no npm: install Node.js to test the office")
    folder = tmp_path_factory.mktemp("office") / "app"
    shutil.copytree(SOURCES, folder, ignore=shutil.ignore_patterns("node_modules", "dist", ".xmlpipeline"))

    def run(*words):
        done = subprocess.run(["npm", *words], cwd=folder, capture_output=True, text=True, timeout=100)
        if done.returncode and any(code in done.stderr for code in NO_NETWORK):
            pytest.skip("npm cannot reach its registry for the office's packages")
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    run("install", "--prefer-offline", "--no-audit", "--no-fund", "--fetch-retries=0")
    run.folder = folder
    return run


@pytest.fixture(scope="module")
def browser():
    with open_browser("--enable-unsafe-swiftshader") as browser:
        yield browser


@pytest.fixture(scope="module")
def origin(browser, npm):
    npm("run", "build")
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(QuietFiles, directory=npm.folder / "dist")) as files:
        threading.Thread(target=files.serve_forever, args=[0.05]).start()
        yield f"http://127.0.0.1:{files.server_port}"
        files.shutdown()
