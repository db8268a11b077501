"""The site's search, opened as files in a real browser."""

import subprocess
import sys
from urllib.parse import quote

import pytest

from docs.tools.reference import DOCS


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """Of two pages, which is quicker to build than the whole manual."""
    pytest.importorskip("sphinx")
    folder = tmp_path_factory.mktemp("site")
    settings = ["-Dinclude_patterns=docs/primer.md,docs/bench-file.md", "-Droot_doc=docs/primer"]
    command = [sys.executable, "-m", "sphinx", "--quiet", "--conf-dir", "docs/tools", *settings, ".", folder]
    built = subprocess.run(command, cwd=DOCS.parent, capture_output=True, text=True)
    assert built.returncode == 0, built.stderr
    return folder


def search(page, site, query):
    page.goto(f"{(site / 'search.html').as_uri()}?q={quote(query)}")
    return page.locator("#search-results li")


def test_a_term_leads_to_its_definition_and_a_key_to_its_own_row(page, site):
    first = search(page, site, "Coherence time").first
    assert "The coherence time is the lag" in first.inner_text()
    assert first.locator("a").get_attribute("href") == "docs/primer.html#the-loop"

    search(page, site, "loop.period_ms").first.locator("a").click()
    page.wait_for_url("**/bench-file.html#loop.period_ms")
    assert page.locator("tr:target td").first.inner_text() == "loop.period_ms"

    assert search(page, site, "radios.relay.tx_gain_db").get_by_text("Transmit gain").count() == 1
    for nonsense in ("", "(", "<img src=x onerror='window.ran=1'> xyzzy"):
        assert search(page, site, nonsense).count() == 0
        assert page.locator("#search-count").inner_text().endswith(": 0.")
