"""A whole pattern in one cell: hex, a string of digits, or a list. The first element comes first, or is highest."""

import re
from collections.abc import Sequence

import numpy as np

from controller import InputError
from testbed.files.tables import to_number

SWITCHES = {"off": 0.0, "on": 1.0, "false": 0.0, "true": 1.0}
_DIGITS = re.compile(r"(0x|0b(?=[01]+$))?([0-9a-f]+)", re.IGNORECASE)
_LIST = re.compile(r"[\[(]*\s*[+-]?\d{1,3}(?:\.0*)?(?:[\s,;\[\]()]+[+-]?\d{1,3}(?:\.0*)?){2,}[\s\])]*")


class BadCell(InputError):
    """The message is the cure. The caller knows where the cell is."""

    def __init__(self, row: int, cure: str) -> None:
        super().__init__(cure)
        self.row = row


def is_digit_string(cell: str) -> bool:
    return bool(_DIGITS.fullmatch(cell))


def is_list(cell: str) -> bool:
    return bool(_LIST.fullmatch(cell))


def decode(cells: Sequence[str], elements: int | None, bits: int | None) -> tuple[np.ndarray, str]:
    """(P, M) values, and how they were written. `elements` and `bits` are the surface's, where they are known."""
    if 2 * sum(map(is_list, cells)) > len(cells):
        return _lists(cells), "a list of states"
    matches = [_DIGITS.fullmatch(cell) for cell in cells]
    if None in matches:
        row = matches.index(None)
        rounded = to_number(cells[row]) is not None and "e" in cells[row].lower()
        cure = "a spreadsheet has rounded the pattern, so keep that column as text" if rounded else ""
        raise BadCell(row, cure or "write a pattern as hex, or with a digit for each element")
    prefixes = {(match[1] or "").lower() for match in matches if match}
    prefix = "0b" if prefixes == {"0b"} else "0x"  # plain hex may start with 0b too, but not in every row
    texts = [cell.lower().removeprefix(prefix) for cell in cells]
    highest = max(map(max, texts))
    length = int(np.bincount([len(text) for text in texts]).argmax())
    if prefixes in ({"0x"}, {"0b"}) and not any(text[0] == "0" and text != "0" for text in texts):
        # Python's hex() and bin() leave out the leading zeros.
        whole = -(-elements * (bits or 1) // (4 if "0x" in prefixes else 1)) if elements else 0
        lengths = sorted(map(len, texts))
        length = lengths[-1] if lengths[-1] == whole else lengths[-2:][0]  # one long cell alone is a damaged one
        length = whole if length < whole <= length + 1 else length
        texts = [text.zfill(length) for text in texts]
    if uneven := [row for row, text in enumerate(texts) if len(text) != length]:
        row = uneven[0]
        raise BadCell(
            row,
            f"it has {len(texts[row])} digits and most have {length}. If a spreadsheet dropped leading zeros, keep "
            "that column as text; write a whole number in hex, with 0x before it",
        )
    codes = np.frombuffer("".join(texts).encode(), np.uint8).reshape(len(texts), length)
    digits = np.where(codes > ord("9"), codes - (ord("a") - 10), codes - ord("0"))
    could_be_states = "0x" not in prefixes and int(highest, 16) < 2 ** (bits or 3)
    if could_be_states and highest <= "1" and bits and elements and length == elements * bits:
        return _unpack(digits, bits), "binary digits"
    if could_be_states and (length == elements or not elements or length != -(-elements * (bits or 1) // 4)):
        return digits, "a digit for each element"
    if "0x" not in prefixes and length == elements:
        return digits, "a digit for each element"
    binary = np.unpackbits(digits[:, :, None], axis=2)[:, :, 4:].reshape(len(texts), -1)
    return _unpack(_without_padding(binary, elements, bits or 1), bits or 1), "hex, with the first element highest"


def _lists(cells: Sequence[str]) -> np.ndarray:
    rows = [[float(number) for number in re.findall(r"[+-]?\d+(?:\.0*)?", cell)] for cell in cells]
    length = int(np.bincount([len(row) for row in rows]).argmax())
    for index, (cell, row) in enumerate(zip(cells, rows, strict=True)):
        if not is_list(cell) or len(row) != length:
            raise BadCell(index, f"the other rows list {length} whole numbers")
    return np.array(rows)


def _without_padding(binary: np.ndarray, elements: int | None, bits: int) -> np.ndarray:
    """A number's first hex digit is filled up with zeros."""
    spare = binary.shape[1] - elements * bits if elements else binary.shape[1] % bits
    if not 0 < spare < 4:
        return binary[:, binary.shape[1] % bits :]
    if binary[:, :spare].any():
        raise BadCell(int(binary[:, :spare].any(axis=1).argmax()), "it has more bits than the surface")
    return binary[:, spare:]


def _unpack(binary: np.ndarray, bits: int) -> np.ndarray:
    return binary.reshape(len(binary), -1, bits) @ (1 << np.arange(bits, dtype=np.uint8)[::-1])
