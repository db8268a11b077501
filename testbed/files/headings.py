"""What the heading of a column of RF data says: its quantity, its unit and its trace."""

import re
from dataclasses import dataclass

HERTZ = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9, "thz": 1e12}
LOSS = {"loss", "losses", "attenuation", "rl"}
POWER = {"power", "efficiency", "reflectance", "squared"}
PARTS = ("magnitude", "phase", "real", "imag")
_NAMES = {  # the first that fits wins
    "frequency": {"f", "freq", "frequency", "stimulus"},
    "phase": {"phase", "angle", "ang", "arg", "cang"},
    "magnitude": {"magnitude", "mag", "amplitude", "ampl", "amp", "gain", "abs"},
    "real": {"real", "re"},
    "imag": {"imag", "imaginary", "im"},
    "state": {"state", "code"},
}
UNITS = {"frequency": set(HERTZ), "phase": {"deg", "rad"}, "magnitude": {"db", "dbten", "lin", "percent"}}
_SPELLINGS = {
    r"\N{DEGREE SIGN}|\N{MASCULINE ORDINAL INDICATOR}|(?<![a-z])degrees?(?![a-z])": "deg",
    r"(?<![a-z])radians?(?![a-z])": "rad",
    r"\bdb10(?=\()": "dbten",  # HFSS: 10 log10 of an amplitude
    r"\bdb20(?=\()|log ?mag(nitude)?|(?<![a-z])decibels?": "db",
    r"lin ?mag(nitude)?|(?<![a-z])linear": "lin",
    r"(?<=.)%|^%$": "percent",
    r"\^2|\N{SUPERSCRIPT TWO}": "squared",
    r"\N{GREEK SMALL LETTER PI}": "pi",
}
_ANY_UNIT = {"v", "mv", "volt", "volts", "ma", "mm", "pf", "ohm", "u", "dbm", "pi"}.union(*UNITS.values())
_SETTING = re.compile(r"([$\w]+)\s*=\s*(?:'([^']*)'|([^\s;,(){}\[\]\"]+))")
_TRACE = re.compile(  # S21; CST's S2,1 and SZmax(1),Zmax(1), each with the number of its run; HFSS's S(2,1)
    r"(?<![a-z])s(?:([1-9]),?([1-9])(?!\d)|\((?:port)?([^(),]+),(?:port)?([^(),]+)\)|(z\w+\(\d\)),(z\w+\(\d\)))"
    r"(?: \(\d+\))?"
)


@dataclass(frozen=True)
class Heading:
    position: int
    name: str
    words: tuple[str, ...]
    """In lower case, with units in one spelling. A field solver's setting is one word, such as bias=0."""
    trace: str | None
    """Such as S21."""

    @property
    def quantity(self) -> str | None:
        if self.words in (("phase", "state"), ("phase", "code")):
            return "state"
        by_name = {"magnitude": LOSS | POWER}
        return next(
            (
                quantity
                for quantity, names in _NAMES.items()
                if self.has(names | UNITS.get(quantity, set()) | by_name.get(quantity, set()))
            ),
            None,
        )

    @property
    def is_named(self) -> bool:
        """Whether more than its unit tells its quantity: theta [deg] need not be a phase."""
        return bool(self.trace) or self.has(_NAMES.get(self.quantity or "", set()) | LOSS | {"reflection", "gamma"})

    @property
    def units(self) -> set[str]:
        return UNITS.get(self.quantity or "", set()).intersection(self.words)

    def has(self, words: set[str]) -> bool:
        return not words.isdisjoint(self.words)


def parse_heading(position: int, name: str, traces: bool = True) -> Heading:
    """`traces` is False where S11 is the name of a state, beside S00."""
    text = re.sub(r"(?<=[a-z])(?=[A-Z][a-z]|[kMGT]Hz|dB|S\d\d)(?<!d(?=Bm))", " ", _SETTING.sub(" ", name)).lower()
    trace = _TRACE.search(text) if traces else None
    ports = [port for port in trace.groups() if port] if trace else []
    text = _TRACE.sub(" ", text) if trace else text
    for pattern, word in _SPELLINGS.items():
        text = re.sub(pattern, f" {word} ", text)
    words = (*re.findall(r"[a-z]+|\d+(?:\.\d+)?", text), *settings(name))
    joint = "" if all(len(port) == 1 for port in ports) else ","
    return Heading(position, name, words, f"S{joint.join(ports)}" if trace else None)


def settings(text: str) -> list[str]:
    """A field solver's variables, as in HFSS's bias='0V' and CST's {bias=0; w=2}."""
    return [f"{name}={quoted or bare}".lower() for name, quoted, bare in _SETTING.findall(text)]


def is_unit(cell: str) -> bool:
    """Also true of what stands for no unit, such as - or []."""
    return set(parse_heading(0, cell).words) <= _ANY_UNIT and not re.search(r"\d", cell)
