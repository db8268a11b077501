"""The manual's pages: their examples run and print what is shown, and their links lead somewhere."""

import re
import shutil
from pathlib import Path

import pytest

from docs.tools.examples import has_examples, run_examples

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), *ROOT.glob("models/*.md")]


def text_of(page):
    return page.read_text(encoding="utf-8")


@pytest.mark.skipif(not shutil.which("bash"), reason="needs the system package bash")
@pytest.mark.parametrize("page", [page for page in PAGES if has_examples(text_of(page))], ids=lambda page: page.stem)
def test_the_examples_run(page, tmp_path):
    if page.stem == "tutorial" and not shutil.which("iio_info"):
        pytest.skip("needs the system packages libiio0 and libiio-utils")
    for output in run_examples(text_of(page), tmp_path):
        cure = f"`python -m docs.tools.examples {page.relative_to(ROOT)}` renews the page"
        assert output.shown and not output.wrong_lines(), f"it now prints this, and {cure}:\n{output.printed}"


@pytest.mark.parametrize("page", ["README.md", "docs/tutorial.md"])
def test_ci_types_the_set_up_commands_that_no_test_runs(page):
    typed = {line.partition("#")[0].strip() for line in re.findall(r"^\$ (.*)", text_of(ROOT / page), re.M)}
    lines = text_of(ROOT / ".ci/run").splitlines()
    targets = [f"make {target}" for line in lines if line.startswith("make ") for target in line.split()[1:]]
    assert typed and typed <= {*lines, *targets}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_the_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#\s]*)#?([^)\s]*)\)", text_of(page)):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", text_of(path), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings], anchor
