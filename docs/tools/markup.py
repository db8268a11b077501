"""Plain descriptions as Markdown."""

import re
from collections.abc import Iterable, Sequence

# What a description names without backticks: a flag, a dotted or underscored name, an address, or a list's form.
_CODE = re.compile(
    r"""(`[^`]+`
    | (?<![\w-])--[a-z][\w-]*
    | \[[\[{].*?[\]}](?:,\ \.\.\.|,\ \[[^\]]*\])*\]
    | (?<![\w/-])[a-z][\w/-]*(?:[_.=:]|://|\*\*)[\w.:=/,\[\]]*[\w\]](?<!e\.g)(?<!i\.e)
    | \b2\*\*\w+)""",
    re.X,
)


def prose(text: str) -> str:
    """One line, in which names are code and no other character is taken for markup."""
    parts = _CODE.split(" ".join(text.split()))
    parts[::2] = [re.sub(r"([*<$\\])", r"\\\1", part) for part in parts[::2]]
    parts[1::2] = [f"`{part.strip('`')}`" for part in parts[1::2]]
    return "".join(parts)


def table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [f"| {' | '.join(cell.replace('|', chr(92) + '|') for cell in row)} |" for row in [headings, *rows]]
    return "\n".join([lines[0], "|---" * len(headings) + "|", *lines[1:]])


def number(value: float) -> str:
    """As one would type it: 16384, 0.5, 61.44e6."""
    if isinstance(value, int) and abs(value) < 1e6:
        return str(value)
    if abs(value) >= 1e6:
        thousands = len(str(int(abs(value)))[1:]) // 3
        return f"{value / 1000**thousands:g}e{3 * thousands}"
    return f"{value:g}".replace("e-0", "e-")


def bounds(lowest: float | None, highest: float | None) -> str:
    """An inclusive range in words; empty if there is none."""
    if lowest is None:
        return "" if highest is None else f"up to {number(highest)}"
    if highest is None:
        return f"from {number(lowest)}"
    return f"{number(lowest)} {'or' if (lowest, highest) == (1, 2) else 'to'} {number(highest)}"
