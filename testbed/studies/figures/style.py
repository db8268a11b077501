"""What the figures share: the paper's geometry, and marks that can be told apart in grey."""

from typing import Any

from testbed.studies.trial import Trial

COLUMN_IN, PAGE_IN = 3.5, 7.16  # the widths of an IEEE page
RC: dict[Any, Any] = {
    "font.size": 8,
    "axes.titlesize": 8,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "0.9",
    "legend.fontsize": 7,
    "legend.frameon": False,
    "legend.handlelength": 3,
    "lines.linewidth": 1,
    "lines.markersize": 4,
    "lines.markeredgewidth": 0.8,
    "figure.constrained_layout.use": True,
    "savefig.dpi": 300,
    "pdf.fonttype": 42,  # publishers refuse Type 3 fonts
}
Rows = list[dict[str, Any]]

_MARKS = {
    "fast": ("o", "#000000"),
    "learned": ("^", "#0072b2"),
    "random": ("s", "#d55e00"),
    "relay-only": ("x", "0.45"),
}
_ADDED_MARKS = (("D", "#009e73"), ("v", "#cc79a7"), ("P", "#e69f00"), ("*", "#56b4e9"), ("p", "#882255"))


def setting(distance_m: float, **changes: Any) -> Trial:
    """The paper's scene, with the source and the destination each `distance_m` from the relay."""
    return Trial().changed(source_m=(-distance_m, 0, 0), destination_m=(distance_m, 0, 0), **changes)


def variants(methods: list[str]) -> list[tuple[str, int]]:
    """Each method in each case. With no surface there is nothing to overhear, so relay-only has one."""
    return [(method, case) for method in methods for case in (1, 2) if (method, case) != ("relay-only", 2)]


def lead(methods: list[str]) -> str:
    """The method of a figure that shows only one: the first that the user added, or else fast."""
    return next((method for method in methods if method not in (*_MARKS, "bound")), "fast")


def label(method: str, case: int) -> str:
    return method if method == "relay-only" else f"{method}, case {'I' * case}"


def look(method: str, case: int, methods: list[str]) -> dict[str, Any]:
    """A marker for the method; solid and filled for case 1, dashed and hollow for case 2."""
    added = [each for each in methods if each not in _MARKS]
    marker, colour = _MARKS.get(method) or _ADDED_MARKS[added.index(method) % len(_ADDED_MARKS)]
    style = {"marker": marker, "color": colour, "label": label(method, case)}
    return style | ({"markersize": 3} if case == 1 else {"linestyle": "--", "markersize": 6, "markerfacecolor": "none"})
