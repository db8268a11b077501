"""The site's search, which quotes each passage that it finds and leads to its section or its key.

Sphinx's own search fetches a page to quote it, which a browser forbids when the site is opened as files. So the
passages are written into a script, and search.js looks through them.
"""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from docutils import nodes

KEYS_PAGE = "docs/bench-file"


def anchor_keys(app: Any, page: nodes.document) -> None:
    """Each key's row gets the key's full name as its anchor, as in bench-file.html#loop.period_ms."""
    if app.env.docname == KEYS_PAGE:
        for row in page.findall(nodes.row):
            name = row.children[0].astext()
            if row.parent.parent.next_node(nodes.entry).astext() == "Key" and name != "Key":
                row["ids"].append(name)


def write_passages(app: Any, error: Exception | None) -> None:
    if error is None:
        found = [passage for name in sorted(app.env.found_docs) for passage in _passages(app, name)]
        Path(app.outdir, "passages.js").write_text(f"const PASSAGES = {json.dumps(found)};\n", encoding="utf-8")


def _passages(app: Any, name: str) -> Iterator[dict[str, Any]]:
    """Each paragraph, example and row of a table. `defines` has its bold terms, and the names that a row is about."""
    title = app.env.titles[name].astext()
    for node in app.env.get_doctree(name).findall(nodes.Element):
        if isinstance(node, nodes.row) and isinstance(node.parent, nodes.tbody):
            text = " | ".join(filter(None, (cell.astext() for cell in node.children)))
            terms = list(node.children[0].findall(nodes.literal))
        elif isinstance(node, nodes.paragraph | nodes.literal_block) and not isinstance(node.parent, nodes.entry):
            text = node.astext()
            terms = list(node.findall(nodes.strong))
        else:
            continue
        section: Any = node
        while not isinstance(section, nodes.section):
            section = section.parent
        heading = section[0].astext()
        yield {
            "url": f"{name}.html#{(node['ids'] or section['ids'])[0]}",
            "place": title if heading == title else f"{title} > {heading}",
            "text": " ".join(text.split()),
            "defines": [term.astext() for term in terms],
        }
