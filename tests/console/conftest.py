"""One browser, one server and one page for a module: loading the console costs more than most tests do."""

import shutil
from contextlib import contextmanager
from pathlib import Path

import pytest

from tests.support.browser import open_browser, open_page
from tests.support.server import ServerProcess

SHOP = Path(__file__).with_name("shop")
VIEWPORT = {"width": 1024, "height": 640}


class Shop(ServerProcess):
    keys = {"viewer": "viewer-key-0001", "admin": "admin-kéy-0002"}  # noqa: RUF012

    def call(self, method, path, body=None):
        reply = self.http.request(method, path, json=body, headers={"X-API-Key": self.keys["admin"].encode()})
        assert reply.is_success, reply.text
        return reply.json()

    def inject(self, to, payload, **fields):
        return self.call("POST", "/api/v1/inject", {"to": to, "payload": payload, **fields})["thread_id"]

    def last_message(self, thread_id):
        return self.call("GET", f"/api/v1/threads/{thread_id}")["messages"][-1]

    def write(self, addition):
        """Make the file the shop's own with `addition` at its end, which is in the list of agents."""
        self.file.write_text((SHOP / "organism.yaml").read_text() + addition)

    def reload(self, addition):
        self.write(addition)
        self.call("POST", "/api/v1/organism/reload")


@pytest.fixture(scope="module")
def browser():
    with open_browser() as browser:
        yield browser


@pytest.fixture(scope="module")
def running_shop(browser, tmp_path_factory):
    folder = shutil.copytree(SHOP, tmp_path_factory.mktemp("console") / "shop")
    keys = {role.upper(): key for role, key in Shop.keys.items()}
    with Shop(folder / "organism.yaml", env=keys) as shop:
        yield shop


@pytest.fixture
def shop(running_shop):
    before = running_shop.file.read_text()
    yield running_shop
    if running_shop.file.read_text() != before:
        running_shop.reload("")


@contextmanager
def open_console(browser, shop):
    """Fails if the page asks anything of another server."""
    asked = []
    with open_page(browser, base_url=shop.url, viewport=VIEWPORT) as page:
        page.on("request", lambda request: asked.append(request.url))
        page.on("websocket", lambda socket: asked.append(socket.url.replace("ws", "http", 1)))
        yield page
    assert asked
    assert [url for url in asked if not url.startswith(f"{shop.url}/")] == []


@pytest.fixture(scope="module")
def shared_page(browser, running_shop):
    with open_console(browser, running_shop) as page:
        # The console also polls, which would hide that it had missed an event.
        page.add_init_script("window.setInterval = () => 0")
        yield page


@pytest.fixture
def page(shared_page, shop):
    """Starts live and with nothing on show. It is loaded again only if it has lost the server."""
    shared_page.set_viewport_size(VIEWPORT)
    shared_page.goto("/#/nowhere")
    shared_page.evaluate("document.querySelectorAll('dialog, #toasts > *').forEach((each) => each.remove())")
    if shared_page.get_by_label("Connection").inner_text() not in ("Live", "Connecting"):
        shared_page.reload()
    shared_page.get_by_text("There is no such page").wait_for()
    return shared_page


@pytest.fixture
def own_page(browser, shop):
    """Not yet loaded, and it polls."""
    with open_console(browser, shop) as page:
        yield page
