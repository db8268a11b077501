"""Touchstone files, versions 1 and 2, by the IBIS Open Forum's specification.

scikit-rf's reader is the tests' reference, but is not used: it takes a segmented sweep's second segment for noise data,
joins the lines of a one-trace file in threes, loses a two-port's triangle, and needs every option to be written out.
"""

import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from controller import InputError
from testbed.files.headings import HERTZ

SUFFIX = re.compile(r"\.(?:[syzgh](\d{1,3})p|ts)", re.IGNORECASE)
_OPTIONS = {"unit": HERTZ, "parameter": ("s", "y", "z", "g", "h"), "format": ("db", "ma", "ri")}
_SECONDS = ("sec", "ms", "us", "ns", "ps")
_NOISE_COLUMNS = 5
_NOT_FREQUENCY = "is a sweep over time or power, not frequency; save a frequency sweep"


@dataclass
class _Sections:
    options: list[str] | None = None
    keywords: dict[str, list[str]] = field(default_factory=dict)
    """Version 2's, each with the words that follow it."""
    data: list[tuple[int, list[float]]] = field(default_factory=list)
    """Each line's number in the file, and its numbers."""
    heading: str = ""
    """The comments before the data."""


def looks_like_touchstone(text: str) -> bool:
    return bool(re.search(r"(?im)^\s*(\[version\]|#\s*[kmg]?hz\s+[syzgh]\s)", text[: 2**16]))


def parse_touchstone(path: Path, text: str) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Frequencies in Hz, in the file's order, and the S-parameters by name, such as S21."""
    sections = _sections(path, text)
    if sections.options is None:
        raise InputError(
            f"{path} is not Touchstone, or has lost its option line, such as # GHz S RI R 50; save it again"
        )
    if re.search(r"(?im)^\s*(time\[s\]|power\[dBm\]|trigger)\s+(re|db|mag):", sections.heading):
        raise InputError(f"{path} {_NOT_FREQUENCY}")
    options, resistances = _options(path, sections.options)
    if not sections.data:
        raise InputError(f"{path} holds no frequency points; save it again")
    ports = _ports(path, sections)
    # Rohde & Schwarz analysers can save any traces in any order, and then name them in a comment.
    named = re.findall(r"\b(?:re|db|mag):\w*?(S\d\d)\b", sections.heading)
    if sections.keywords or len(sections.data[0][1]) != 1 + 2 * len(set(named)):
        named = []
    places = [] if named else _places(path, sections.keywords, ports)
    points = _points(path, sections, 1 + 2 * len(named or places), ports)
    first, second = points[:, 1::2], points[:, 2::2]
    with np.errstate(all="ignore"):
        if options["format"] == "ri":
            values = first + 1j * second
        else:
            values = (10 ** (first / 20) if options["format"] == "db" else first) * np.exp(1j * np.radians(second))
        frequencies_hz = points[:, 0] * HERTZ[options["unit"]]
        if named:
            return frequencies_hz, dict(zip(named, values.T, strict=True))
        matrices = np.zeros((len(points), ports, ports), complex)
        rows, columns = np.transpose(places)
        matrices[:, columns, rows] = values  # the other half of a triangle
        matrices[:, rows, columns] = values
        if options["parameter"] != "s":
            ohms = sections.keywords.get("reference", resistances) if sections.keywords else ["1"]  # 1 is normalised
            matrices = _scattering(path, matrices, options["parameter"], ohms)
    numbers, joint = _port_numbers(path, sections.keywords, ports), "," * (ports > 9)
    return frequencies_hz, {
        f"S{numbers[row]}{joint}{numbers[column]}": matrices[:, row, column] for row, column in np.ndindex(ports, ports)
    }


def _sections(path: Path, text: str) -> _Sections:
    sections, keyword = _Sections(), ""
    for number, whole in enumerate(text.rstrip("\x1a").replace("\u2212", "-").split("\n"), 1):
        line, _, comment = whole.partition("!")
        line = line.strip().lower()
        if comment and not sections.data:
            sections.heading += comment + "\n"
        if not line or (keyword == "begin information" and not line.startswith("[end information")):
            continue
        if line.startswith("["):
            name, _, rest = line[1:].partition("]")
            keyword = " ".join(name.replace("-", " ").replace("_", " ").split())
            sections.keywords[keyword] = rest.split()
            if keyword in ("noise data", "end"):
                break
        elif line.startswith("#"):
            if sections.options is None:  # the specification ignores any later one
                sections.options = line[1:].split()
        elif keyword == "mixed mode order" or (
            keyword == "reference" and len(sections.keywords[keyword]) < _ports(path, sections)
        ):
            sections.keywords[keyword] += line.split()
        elif sections.options is not None:
            sections.data.append((number, _numbers(path, number, line)))
    return sections


def _numbers(path: Path, number: int, line: str) -> list[float]:
    cells = line.replace(", ", " ").replace(";", " ").split()
    try:
        return [float(cell.replace(",", ".")) for cell in (cells if len(cells) > 1 else line.split(","))]
    except ValueError:
        raise InputError(
            f"{path} is cut short, or is not Touchstone: line {number} holds {line[:40]!r}; save it again"
        ) from None


def _options(path: Path, words: list[str]) -> tuple[dict[str, str], list[str]]:
    """Options come in any order, and any may be left out."""
    options: dict[str, str] = {}
    resistances = []
    for index, word in enumerate(words):
        kind = next((kind for kind, choices in _OPTIONS.items() if word in choices), None)
        if word in _SECONDS or word == "dbm" or (word == "s" and options.get("parameter") == "s"):
            raise InputError(f"{path} {_NOT_FREQUENCY}")
        if kind and kind not in options:
            options[kind] = word
        elif re.match(r"r[\d(]", word) or ("r" in words[:index] and re.match(r"[\d.(+]", word)):
            resistances.append(word.lstrip("r"))
        elif word not in ("r", "ohm", "ohms"):
            raise InputError(
                f"{path} is not Touchstone: its option line has {word[:20]!r}, and should be like # GHz S RI R 50"
            )
    return {"unit": "ghz", "parameter": "s", "format": "ma"} | options, resistances or ["50"]


def _ports(path: Path, sections: _Sections) -> int:
    suffix = SUFFIX.fullmatch(path.suffix)
    stated = "".join(sections.keywords.get("number of ports", ())) or (suffix and suffix[1]) or ""
    if not re.fullmatch(r"0*[1-9]\d{0,2}", stated):
        raise InputError(f"{path} does not say how many ports it has; end its name in .s1p, .s2p and so on")
    return int(stated)


def _places(path: Path, keywords: dict[str, list[str]], ports: int) -> list[tuple[int, int]]:
    """The row and column of each pair of numbers in a point."""
    form = "".join(keywords.get("matrix format", ["full"]))
    order = "".join(keywords.get("two port data order", [] if "version" in keywords else ["21_12"]))
    places = [(row, column) for row in range(ports) for column in range(ports)]
    if form in ("lower", "upper"):
        return [(row, column) for row, column in places if row == column or (row > column) == (form == "lower")]
    if form != "full":
        raise InputError(f"{path}: [Matrix Format] must be Full, Lower or Upper")
    if ports == 2 and order not in ("21_12", "12_21"):
        raise InputError(
            f"{path} does not say whether S21 or S12 comes first; add [Two-Port Data Order] 21_12 or 12_21"
        )
    return [(column, row) for row, column in places] if ports == 2 and order == "21_12" else places


def _points(path: Path, sections: _Sections, width: int, ports: int) -> np.ndarray:
    """A row for each frequency. A point starts on a new line, and in version 1 only that line has an odd count."""
    points: list[list[float]] = []
    for index, (line, numbers) in enumerate(sections.data):
        if points and len(points[-1]) < width:
            if len(numbers) % 2 and not sections.keywords:
                break
            points[-1] += numbers
        elif points and (
            len(points[-1]) > width
            or (ports == 2 and numbers[0] <= points[-1][0] and _is_noise(sections.data, index, width))
        ):
            break
        else:
            points.append(list(numbers))
            start = line
    if len(points[-1]) != width:
        raise InputError(
            f"{path} is cut short, or has the wrong columns: the point at line {start} has {len(points[-1])} numbers, "
            f"and {ports} ports need {width}. "
            + ("If it holds one trace, end its name in .s1p" if len(sections.data[0][1]) == 3 else "Save it again")
        )
    stated = "".join(sections.keywords.get("number of frequencies", ()))
    if stated and stated.lstrip("0") != str(len(points)):
        raise InputError(f"{path} is cut short or edited: it holds {len(points)} of {stated[:20]} frequencies")
    return np.array(points)


def _is_noise(data: list[tuple[int, list[float]]], start: int, width: int) -> bool:
    """A frequency that falls back starts either a two-port's noise data, or the next segment of the sweep."""
    return width != _NOISE_COLUMNS and all(len(data[index][1]) == _NOISE_COLUMNS for index in range(start, len(data)))


def _port_numbers(path: Path, keywords: dict[str, list[str]], ports: int) -> list[str]:
    plain = [f"s{port + 1}" for port in range(ports)]
    order = keywords.get("mixed mode order", plain)
    if sorted(order) != sorted(plain):
        raise InputError(f"{path} holds mixed-mode parameters; save single-ended S-parameters")
    return [port[1:] for port in order]


def _scattering(path: Path, matrices: np.ndarray, parameter: str, ohms: list[str]) -> np.ndarray:
    """S = D (P - I) (P + I)^-1 for normalised P, where D is +1 for a port driven by current and -1 by voltage."""
    identity = np.eye(matrices.shape[1])
    try:
        signs = np.broadcast_to({"z": [1], "y": [-1], "h": [1, -1], "g": [-1, 1]}[parameter], len(identity))
        scales = np.array(ohms, float) ** (-signs / 2)
        normalised = scales[:, None] * matrices * scales
        return signs[:, None] * (normalised - identity) @ np.linalg.inv(normalised + identity)
    except ValueError:
        raise InputError(f"{path}: its {parameter.upper()}-parameters cannot be converted; save S-parameters") from None
