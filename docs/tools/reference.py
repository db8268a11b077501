"""Rewrites the generated part of the three reference pages: `make reference`."""

from pathlib import Path

from docs.tools import bench_reference, command_reference, python_reference

DOCS = Path(__file__).parents[1]
PAGES = {
    DOCS / "python.md": python_reference.sections,
    DOCS / "commands.md": command_reference.sections,
    DOCS / "bench-file.md": bench_reference.sections,
}
MARK = "<!-- The rest is generated from the code. Edit the descriptions there, and run `make reference`. -->"


def current_text(page: Path) -> str:
    """The page's own introduction, and then what the code says today."""
    introduction = page.read_text(encoding="utf-8").partition(MARK)[0].rstrip()
    return "\n\n".join([introduction, MARK, *filter(None, PAGES[page]())]) + "\n"


if __name__ == "__main__":
    for page in PAGES:
        page.write_text(current_text(page), encoding="utf-8", newline="\n")
