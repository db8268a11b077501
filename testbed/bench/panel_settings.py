"""The entries of `surface.panels`, and how they tile the surface."""

from collections.abc import Sequence
from dataclasses import fields, replace
from typing import Annotated, Any

import numpy as np
from pydantic import ConfigDict, Field
from pydantic.dataclasses import dataclass

MAX_PANELS = 64
_EXAMPLE = '{port = "/dev/ttyUSB1", row = 1, column = 17}'
_Count = Annotated[int, Field(ge=1, strict=True)]


@dataclass(frozen=True, config=ConfigDict(extra="forbid", use_attribute_docstrings=True))
class PanelSettings:
    """One board of several. `row` and `column` place its top left element, as seen from the front."""

    port: str | None = None
    """The serial port of this panel's board; left out on a simulated bench."""
    row: _Count = 1
    """The row of its top left element on the whole surface, from 1."""
    column: _Count = 1
    """The column of its top left element on the whole surface, from 1."""
    rows: _Count | None = None
    """Its height in elements. Left out: down to the next panel that starts in the same column, or to the edge."""
    columns: _Count | None = None
    """Its width in elements. Left out: across to the next panel that starts in the same row, or to the edge."""
    wiring: str | None = None
    """Its own wiring order, for a panel that is mounted another way round. Left out: the surface's."""

    @property
    def window(self) -> tuple[slice, slice]:
        """Its part of a (rows, columns) grid. For a panel from `sized`."""
        assert self.rows and self.columns
        return np.s_[self.row - 1 : self.row - 1 + self.rows, self.column - 1 : self.column - 1 + self.columns]

    def name(self, number: int) -> str:
        return f"panel {number} (row {self.row}, column {self.column})"


def check_entries(entries: Any) -> Any:
    """Refuses what is not a list of tables with known keys, in words that show the right form."""
    if not isinstance(entries, list | tuple) or not all(isinstance(entry, dict | PanelSettings) for entry in entries):
        raise ValueError(f"write a list with a table for each panel, such as {_EXAMPLE}")
    if len(entries) > MAX_PANELS:
        raise ValueError(f"{len(entries)} panels are over the limit of {MAX_PANELS}")
    known = [field.name for field in fields(PanelSettings)]
    for number, entry in enumerate(entries, 1):
        if isinstance(entry, dict) and (unknown := [key for key in entry if key not in known]):
            raise ValueError(f"panel {number} has the unknown key {unknown[0]}; its keys are {', '.join(known)}")
    return entries


def sized(panels: Sequence[PanelSettings], rows: int, columns: int) -> list[PanelSettings]:
    """The panels with their sizes filled in. Raises ValueError unless they cover each element exactly once."""
    owners, found = np.zeros((rows, columns), int), []
    for number, panel in enumerate(panels, 1):
        below = min((p.row for p in panels if p.column == panel.column and p.row > panel.row), default=rows + 1)
        beside = min((p.column for p in panels if p.row == panel.row and p.column > panel.column), default=columns + 1)
        height, width = panel.rows or max(below - panel.row, 1), panel.columns or max(beside - panel.column, 1)
        if panel.row - 1 + height > rows or panel.column - 1 + width > columns:
            raise ValueError(
                f"{panel.name(number)} does not fit on {rows} x {columns} elements; rows and columns under [surface] "
                "are the whole surface's"
            )
        found.append(replace(panel, rows=height, columns=width))
        if other := int(owners[found[-1].window].max()):
            raise ValueError(
                f"{panel.name(number)} overlaps {panels[other - 1].name(other)}; give each the row and column of its "
                "top left element, from 1, and if they do not line up, its own rows and columns"
            )
        owners[found[-1].window] = number
    if panels and not owners.all():
        row, column = np.argwhere(owners == 0)[0] + 1
        raise ValueError(
            f"no panel holds row {row}, column {column}; the panels must cover all {rows} x {columns} elements, "
            "and row and column count from 1"
        )
    return found
