"""Headless Chromium, for tests and benchmarks.

    @pytest.fixture(scope="module")
    def browser():
        with open_browser() as browser:     # skips, and says why, where there is none
            yield browser

    def test_something(browser):
        with open_page(browser) as page:    # a Playwright page; a script's error fails the test
            page.goto(url)

Playwright's blocking API keeps an event loop on its thread. So such tests are plain functions, their server
is a `ServerProcess`, and the browser lives no longer than a module.
"""

import os
import shutil
from contextlib import contextmanager

import pytest
from playwright.sync_api import expect, sync_playwright

TIMEOUT_MS = 30_000

_NAMES = ("chromium", "chromium-browser", "google-chrome", "google-chrome-stable")
_NO_CALLS_HOME = (
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-quic",
    "--no-first-run",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1, EXCLUDE localhost",
)
# Chromium heeds only the last list, so this one replaces Playwright's and repeats what matters of it.
_FEATURES_OFF = (
    "AimEnabled",
    "AvoidCorsURLLoaderRestartOnRedirect",
    "AvoidUnnecessaryBeforeUnloadCheckSync",
    "DestroyProfileOnBrowserClose",
    "HttpsFirstBalancedModeAutoEnable",
    "HttpsUpgrades",
    "LensOverlay",
    "MediaRouter",
    "NetworkTimeServiceQuerying",
    "OptimizationHints",
    "PaintHolding",
    "PreconnectToSearch",
    "SkipListAccountsWithoutGaiaCookies",
    # Each of these starts a process for every window, though nobody sees its address bar.
    "PreloadTopChromeWebUI",
    "SpareRendererForSitePerProcess",
    "WebUIOmniboxAimPopup",
    "WebUIOmniboxPopup",
)
_FRUGAL = (
    f"--disable-features={','.join(_FEATURES_OFF)}",
    # An emulated GPU draws a page more dearly than the CPU does. WebGL still works.
    "--disable-gpu-compositing",
    "--disable-gpu-rasterization",
)


def find_chromium():
    """The browser that $CHROMIUM names, or else the first on PATH; or None."""
    named = os.environ.get("CHROMIUM")
    return next(filter(None, map(shutil.which, [named] if named else _NAMES)), None)


@contextmanager
def open_browser(*flags):
    """`flags` are added to Chromium's command line."""
    executable = find_chromium()
    if executable is None:
        pytest.skip("no browser: install Chromium, or set CHROMIUM to its path")
    expect.set_options(timeout=TIMEOUT_MS)
    with sync_playwright() as playwright:
        args = [*_NO_CALLS_HOME, *_FRUGAL, *flags]
        browser = playwright.chromium.launch(executable_path=executable, args=args)
        try:
            yield browser
        finally:
            browser.close()


@contextmanager
def open_page(browser, **options):
    """A page with a storage of its own. `options` are those of Playwright's `new_context`.

    Leaving the block fails if a script threw, opened an alert or broke the Content-Security-Policy.
    """
    faults = []

    def note_violation(message):
        if "Content Security Policy" in message.text:
            faults.append(message.text)

    def note_dialog(dialog):
        faults.append(f"a script opened a dialog: {dialog.message}")
        dialog.dismiss()

    with browser.new_context(**{"viewport": {"width": 1280, "height": 800}, **options}) as context:
        context.set_default_timeout(TIMEOUT_MS)
        page = context.new_page()
        page.on("pageerror", lambda error: faults.append(error.stack or error.message))
        page.on("console", note_violation)
        page.on("dialog", note_dialog)
        try:
            yield page
        finally:
            assert not faults, "\n".join(faults)
