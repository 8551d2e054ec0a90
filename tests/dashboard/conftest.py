import re
import shutil
import uuid
from contextlib import ExitStack
from urllib.parse import quote

import pytest
from playwright.sync_api import Error, expect, sync_playwright

from mdm_client import Client

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
QUIET = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-quic",
    "--disable-gpu",
    "--no-first-run",
]
PATIENCE_MS = 60_000


@pytest.fixture(scope="module")
def browser(service_url):
    """Per module: while Playwright runs, its thread can start no other event loop."""
    if not CHROMIUM:
        pytest.skip("needs chromium on PATH")
    expect.set_options(timeout=PATIENCE_MS)
    with sync_playwright() as playwright:
        try:
            browser = started(playwright, service_url)
        except Error:  # A browser that stumbles while it starts says nothing of the pages.
            browser = started(playwright, service_url)
        yield browser


def started(playwright, url):
    """Return a browser that has loaded something once."""
    browser = playwright.chromium.launch(executable_path=CHROMIUM, args=QUIET)
    with browser.new_context() as context:
        context.new_page().goto(f"{url}/healthz", timeout=PATIENCE_MS)
    return browser


@pytest.fixture
def visit(browser, service_url):
    """Open a page, and fail if it asks another origin for anything or logs an error.

    The browser logs each refusal as an error, so a test names the `failures` that it provokes.
    """
    with ExitStack() as stack:

        def open_page(view="", *, stream=None, url=service_url, failures=None, **options):
            context = stack.enter_context(browser.new_context(**options))
            context.set_default_timeout(PATIENCE_MS)
            page = context.new_page()
            page.asked, errors = [], []
            page.on("request", lambda request: page.asked.append(request.url))
            page.on("pageerror", lambda error: errors.append(str(error)))
            page.on("console", lambda line: line.type == "error" and errors.append(line.text))
            stack.callback(check, url, page.asked, errors, failures)
            page.goto(f"{url}/#/streams/{quote(stream, safe='')}" if stream else f"{url}/#/{view}")
            return page

        yield open_page


def check(url, asked, errors, failures):
    assert [address for address in asked if not address.startswith(url + "/")] == []
    provoked = re.compile(f"Failed to load resource.*({failures})" if failures else "(?!)")
    assert [error for error in errors if not provoked.match(error)] == []


@pytest.fixture
def client(service_url):
    with Client(service_url, timeout=120) as client:
        yield client


@pytest.fixture
def stream():
    return f"page-{uuid.uuid4().hex[:12]}"
