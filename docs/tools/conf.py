"""Sphinx's settings for `make docs`. The source is the repository itself, so a link works the same in plain Markdown.

The site loads nothing from a network: its search index is a local file, and its equations are MathML.
"""

import re
import shutil
from pathlib import Path
from typing import Any

from docutils import nodes
from latex2mathml.converter import convert

from docs.tools.search import anchor_keys, write_passages

project = html_title = "ris-testbed"
root_doc = "README"
include_patterns = ["README.md", "docs/*.md", "models/README.md", "testbed/records/*.md"]
exclude_patterns = [".*", "build"]
extensions = ["myst_parser"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4
myst_update_mathjax = False
nitpicky = True
smartquotes = False  # they would turn the two hyphens of a flag into a dash
highlight_language = "none"

html_theme = "furo"
html_math_renderer = "mathml"
templates_path = ["templates"]
html_static_path = ["site.css", "search.js"]
html_css_files = ["site.css"]
html_show_copyright = html_show_sphinx = html_copy_source = html_use_index = False


def add_navigation(app: Any, name: str, source: list[str]) -> None:
    """The sidebar follows the README's table of pages, so a page that the table leaves out fails the build."""
    if name == root_doc:
        for caption, cell in re.findall(r"^\| ([^|]+) \|(.*\.md\).*)\|$", source[0].partition("## Manual")[2], re.M):
            pages = "\n".join(re.findall(r"\]\(([^)#]+)\.md\)", cell))
            source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{pages}\n```\n"
    elif name.startswith("testbed/"):  # the formats that a record carries with it are reached from records.md
        source[0] = "---\norphan: true\n---\n" + source[0]


def write_equation(translator: Any, node: nodes.Element) -> None:
    if isinstance(node, nodes.math_block):
        translator.body.append(f'<div class="math">{convert(node.astext(), display="block")}</div>')
    else:
        translator.body.append(convert(node.astext()))
    raise nodes.SkipNode


def write_index(app: Any, error: Exception | None) -> None:
    if error is None:
        shutil.copy(Path(app.outdir, f"{app.config.root_doc}.html"), Path(app.outdir, "index.html"))


def setup(app: Any) -> None:
    from pygments.lexers.special import TextLexer

    app.add_lexer("csv", TextLexer)
    app.add_html_math_renderer("mathml", (write_equation, None), (write_equation, None))
    app.connect("source-read", add_navigation)
    app.connect("doctree-read", anchor_keys)
    app.connect("build-finished", write_passages)
    app.connect("build-finished", write_index)
