"""Headless Chromium, as the fixtures `browser` and `page`."""

import shutil
from urllib.parse import urlsplit

import pytest

FLAGS = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]


@pytest.fixture(scope="module")
def browser():
    path = shutil.which("chromium") or shutil.which("chromium-browser") or pytest.skip("needs chromium")
    playwright = pytest.importorskip("playwright.sync_api")
    with playwright.sync_playwright() as driver:
        playwright.expect.set_options(timeout=60_000)
        yield driver.chromium.launch(executable_path=path, args=[*FLAGS, "--no-first-run", "--disable-sync"])


@pytest.fixture
def page(browser):
    """Fails the test on a script error, on a refusal by the page's own policy, and on a request to another host."""
    faults = []
    with browser.new_page() as page:
        page.set_default_timeout(60_000)
        page.on("pageerror", faults.append)
        page.on("console", lambda said: said.type == "error" and "net::" not in said.text and faults.append(said.text))
        page.on(
            "request", lambda asked: urlsplit(asked.url).hostname in (None, "127.0.0.1") or faults.append(asked.url)
        )
        yield page
        assert page.evaluate("window.ran") is None
    assert not faults
