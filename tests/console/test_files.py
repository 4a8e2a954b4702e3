"""What can be checked of the console with no browser."""

import re
from pathlib import Path
from urllib.parse import urljoin

import pytest

from tests.support.browser import open_browser
from tests.support.server import serving
from xmlpipeline.server import console

STATIC = Path(console.__file__).with_name("static")
REFERENCE = re.compile(r'(?:from |href=|src=)"([^"]+)"')


async def test_the_page_leads_to_every_file_and_none_needs_a_key(monkeypatch):
    monkeypatch.setenv("KEY", "a-key-that-is-not-sent")
    async with serving({"agents": [], "auth": {"keys": [{"key_env": "KEY", "role": "admin"}]}}) as server:
        paths = ["/"]
        for path in paths:
            reply = await server.http.get(path)
            assert reply.status_code == 200, path
            assert "default-src 'none'" in reply.headers["Content-Security-Policy"]
            paths += {urljoin(path, found) for found in REFERENCE.findall(reply.text)} - {*paths}
        assert (await server.http.get("/console/..%2F__init__.py")).status_code == 404
    files = {f"/console/{file.relative_to(STATIC).as_posix()}" for file in STATIC.rglob("*.*")}
    assert {*paths} == files - {"/console/index.html"} | {"/"}


def test_with_no_browser_its_tests_are_skipped_and_say_why(monkeypatch, tmp_path):
    monkeypatch.setenv("CHROMIUM", str(tmp_path / "missing"))
    with pytest.raises(pytest.skip.Exception, match="no browser: install Chromium"), open_browser():
        pass
