"""The manual's diagrams can still be drawn from today's simulator and receiver."""

import re

from docs.tools.pictures import draw_all
from docs.tools.reference import DOCS


def test_the_script_draws_exactly_the_pictures_that_the_manual_shows(tmp_path):
    draw_all(tmp_path)
    shown = re.findall(r"\]\(images/([\w-]+\.svg)\)", "".join(page.read_text("utf-8") for page in DOCS.glob("*.md")))
    assert sorted(path.name for path in tmp_path.iterdir()) == sorted(shown)
