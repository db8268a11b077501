"""What to tell someone whose bench file has a slip in it."""

import difflib
import re
import unicodedata
from collections.abc import Sequence

NEAR = 0.7  # difflib's likeness of a name with a slip or two in it. Unrelated keys reach about 0.6
_CURES = {
    r"[=\[,]\s*(True|False|TRUE|FALSE)\b": "Write true and false in lower case",
    r"=\s*(None|none|null|nil)\s*(#|$)": "TOML has no empty value, so leave the key out",
    r"=\s*(Inf|INF|[Ii]nfinity)\b": "Write inf in lower case",
    r"=\s*\[*\s*\(": "Write a list in square brackets, as in [2, 0, 0]",
    r"^\s*(;|//|%)": "Start a comment with #",
    r"^\s*[\w.]+\s*:": "Put = between a key and its value",
    r"=\s*-?[\d.]+\s*[A-DF-Za-df-z]\w*\s*(#|$)": "Write the number alone, in the unit that the key's name gives",
}
_ANY = "Write decimals with a point, text in straight quotes, and Windows paths in 'single quotes'"


def toml_cure(line: str) -> str:
    """For a line that is not valid TOML."""
    bare = re.sub(r""""[^"]*"|'[^']*'|#.*""", "''", line)
    for character in bare:
        if not character.isascii() and unicodedata.category(character) in ("Zs", "Zl", "Zp", "Cf"):
            name = unicodedata.name(character, "character").lower()
            return f"The line holds an invisible {name}, as text copied from a page may; type an ordinary space instead"
        if character in "\N{MINUS SIGN}\N{EN DASH}\N{EM DASH}":
            return "Type the minus sign as a plain hyphen"
    return next((cure for pattern, cure in _CURES.items() if re.search(pattern, bare.removesuffix("''"))), _ANY)


def unknown_key(key: str, keys: Sequence[str]) -> str:
    """Names the nearest of the dotted `keys` if one is near, and else those of the key's own table."""
    table, _, name = key.lower().rpartition(".")

    def likeness(candidate: str) -> float:
        """A name may have a slip in it, or lack its unit or another of its words."""
        other = candidate.rpartition(".")[2]
        words = (set(name.split("_")), set(other.split("_")))
        is_part = words[0] <= words[1] or (words[1] <= words[0] and candidate.rpartition(".")[0] == table)
        return max(difflib.SequenceMatcher(None, name, other).ratio(), NEAR * is_part)

    def closeness(candidate: str) -> float:
        return likeness(candidate) + 0.25 * difflib.SequenceMatcher(None, table, candidate.rpartition(".")[0]).ratio()

    if near := [candidate for candidate in keys if likeness(candidate) >= NEAR]:
        return f"unknown key {key}; the nearest valid key is {max(near, key=closeness)}"
    siblings = [candidate.rpartition(".")[2] for candidate in keys if candidate.rpartition(".")[0] == table]
    if not siblings:
        return unknown_key(table, keys) if table not in keys else f"unknown key {key}; {table} is not a table"
    return f"unknown key {key}; {f'[{table}]' if table else 'the top of the file'} has {', '.join(siblings)}"
