"""The runner of the manual's examples notices when a page is wrong."""

import pytest

from docs.tools.examples import refresh, run_examples

PRINTS = "```python\nprint('first'); print('Rate 14.85 Mbit/s'); print('last')\n```\n\n"


@pytest.mark.parametrize(
    ("note", "shown", "wrong"),
    [
        ("", "...\nRate 14.9 Mbit/s\nlast", []),
        ("", "Rate 7.4 Mbit/s", ["Rate 7.4 Mbit/s"]),
        ("", "Rate 14.85 kbit/s", ["Rate 14.85 kbit/s"]),
        ("", "last\nfirst", ["first"]),
        ("<!-- test: varies -->\n", "Rate 7.4 Mbit/s\nSpeed 14.85 Mbit/s", ["Speed 14.85 Mbit/s"]),
    ],
)
def test_a_line_that_is_not_printed_is_found(note, shown, wrong, tmp_path):
    (output,) = run_examples(f"{PRINTS}{note}```text\n{shown}\n```\n", tmp_path)
    assert output.wrong_lines() == wrong


def test_an_example_that_fails_is_reported(tmp_path):
    with pytest.raises(RuntimeError, match="ZeroDivisionError"):
        run_examples("<!-- test: save as a.py -->\n```python\n1 / 0\n```\n\n```python\nimport a\n```\n", tmp_path)


def test_refreshing_renews_the_numbers_and_keeps_the_gaps(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(f"{PRINTS}```text\n...\nRate 1 Mbit/s\n```\n\nThe end.\n")
    refresh(page)
    assert page.read_text() == f"{PRINTS}```text\n...\nRate 14.85 Mbit/s\n```\n\nThe end.\n"
