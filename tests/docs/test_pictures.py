"""The primer's pictures can still be drawn from today's simulator and receiver."""

import re

from docs.tools.pictures import draw_all
from docs.tools.reference import DOCS


def test_the_script_draws_exactly_the_pictures_that_the_primer_shows(tmp_path):
    draw_all(tmp_path)
    shown = re.findall(r"\]\(images/(.*?)\)", (DOCS / "primer.md").read_text(encoding="utf-8"))
    assert sorted(path.name for path in tmp_path.iterdir()) == sorted(shown)
