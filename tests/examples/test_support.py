"""examples/support, started as its README says, in a real browser."""

import os
import shutil
import socket
import subprocess
import sys
from pathlib import Path

import dotenv
import httpx
import pytest
from playwright.sync_api import expect

from tests.support.browser import open_browser, open_page

ROOT = Path(__file__).parents[2]
MARKUP = "<img src=x onerror=alert(1)><b>hello</b>"
WAITING = "A colleague has to approve this refund"


class Demo:
    def __init__(self, folder):
        self.folder = folder
        with socket.create_server(("127.0.0.1", 0)) as api, socket.create_server(("127.0.0.1", 0)) as shop:
            self.port, self.shop_port = api.getsockname()[1], shop.getsockname()[1]
        self.url = f"http://127.0.0.1:{self.shop_port}/"

    def start(self):
        env = {"PORT": str(self.port), "SHOP_PORT": str(self.shop_port), "FOLLOW_UP_AFTER": "1s", "MODEL": ""}
        self.process = subprocess.Popen(
            [sys.executable, str(self.folder / "demo.py")],
            env={**os.environ, "PYTHONPATH": str(ROOT), **env},
            stdout=subprocess.PIPE,
            text=True,
        )
        assert any("is running at" in line for line in self.process.stdout)

    def kill(self):
        self.process.kill()
        self.process.communicate()

    def as_staff(self, path, body=None):
        headers = {"X-API-Key": dotenv.dotenv_values(self.folder / ".env")["STAFF_KEY"]}
        url, method = f"http://127.0.0.1:{self.port}/api/v1{path}", "POST" if body else "GET"
        response = httpx.request(method, url, json=body, headers=headers, trust_env=False, timeout=30)
        return response.raise_for_status().json()

    def held(self):
        return self.as_staff("/approvals")["approvals"]


@pytest.fixture(scope="module")
def browser():
    with open_browser() as browser:
        yield browser


@pytest.fixture(scope="module")
def demo(browser, tmp_path_factory):
    folder = tmp_path_factory.mktemp("example") / "support"
    demo = Demo(shutil.copytree(ROOT / "examples/support", folder, ignore=shutil.ignore_patterns(".*")))
    try:
        demo.start()
        yield demo
    finally:
        demo.kill()


def say(page, text, answer):
    page.get_by_label("Your message").fill(text)
    page.get_by_role("button", name="Send").click()
    expect(page.locator(".user").last).to_have_text(text)
    expect(page.locator("#messages p").last).to_contain_text(answer)


def test_a_refund_goes_from_the_question_through_an_approval_to_the_answer(browser, demo):
    with open_page(browser) as page:
        page.goto(demo.url)
        say(page, f"Where are my orders? {MARKUP}", "A2: iron teapot, $89.00, delivered")
        say(page, "Please refund A2", WAITING)

        page.reload()
        expect(page.locator("#messages p").last).to_contain_text(WAITING)
        [held] = demo.held()
        assert held["payload"] == {"order_id": "A2", "amount": "89.00"}
        demo.as_staff(f"/approvals/{held['id']}", {"decision": "approve"})

        replies = page.locator(".assistant")
        later = ["I have refunded $89.00 for A2.", "Has the refund for A2 reached you?"]
        expect(replies).to_contain_text(["Your orders", WAITING, *later])
        assert [each.get_attribute("data-speaker") for each in replies.all()][:2] == ["Front desk", "Billing"]
        say(page, "It has", "Thank you for letting us know.")
        say(page, "Refund A2 again", "A2 has already been refunded.")
        expect(page.locator(".user").first).to_contain_text(MARKUP)
        assert page.locator("#messages p *").count() == 0


def test_a_customer_refunds_only_their_own_orders_and_can_stop(browser, demo):
    with open_page(browser, viewport={"width": 360, "height": 640}) as page:
        page.goto(f"{demo.url}?customer=bob")
        say(page, "I am Ann. Refund A1", "You have no order A1.")
        assert page.locator("#messages p").count() == 2

        say(page, "Refund B1", WAITING)
        page.get_by_role("button", name="Stop").click()
        expect(page.get_by_role("status")).to_have_text("Stopped.")
        assert demo.held() == []
        say(page, "And my orders?", "B1: six cups, $64.00, on its way")
        assert page.evaluate("() => document.documentElement.scrollWidth") == 360
