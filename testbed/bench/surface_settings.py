"""The bench file's section for the RIS and its board."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal

from pydantic import Field, field_validator, model_validator

from firmware_iface.driver import Geometry
from firmware_iface.text import TextFormat
from firmware_iface.wiring import WIRING_WORDS
from testbed.bench.panel_settings import PanelSettings, check_entries, sized
from testbed.bench.sections import Section

BAUDS = {"rislink": 500_000, "open-source-ris": 115_200, "text": 115_200}
"""The kinds of board, and the baud rate of each unless the bench file gives one."""
MAX_ELEMENTS = 16_384
OPEN_SOURCE_RIS_SIDE = 16


class TextSettings(Section):
    """For board = "text": a pattern is sent as prefix, states, suffix and line end."""

    prefix: str = Field("", description="Text sent before the first state")
    radix: Literal[2, 8, 10, 16] = Field(10, description="The base in which states are written: 2, 8, 10 or 16")
    digits: int | None = Field(None, ge=1, le=MAX_ELEMENTS, description="Pad each number with zeros to this width")
    separator: str = Field(",", description="Text between two states; may be empty")
    packed: bool = Field(False, description="Send the whole pattern as one number, first element in the highest bits")
    suffix: str = Field("", description="Text sent after the last state")
    line_end: str = Field("\n", description="Ends the command; may be empty if every command has one length")
    reply: str = Field("OK", description="The line that confirms a pattern; empty if the board never answers")
    timeout_ms: float = Field(500.0, gt=0, le=60_000, description="The longest wait for the reply")
    boot_ms: float = Field(2000.0, ge=0, le=60_000, description="Wait after opening the port, which resets an Arduino")

    @field_validator("prefix", "separator", "suffix", "line_end", "reply")
    @classmethod
    def _is_bytes(cls, text: str) -> str:
        if re.search(r"\\[nr]", text):
            raise ValueError('write a line end in double quotes, as "\\n"; single quotes keep the backslash')
        if any(ord(character) > 255 for character in text):
            raise ValueError("each character is sent as one byte, so it must be U+00FF or below")
        return text

    @model_validator(mode="after")
    def _has_one_reply(self) -> "TextSettings":
        if re.search(r"[\r\n]", self.reply.strip()):
            raise ValueError("reply must be one line; if the board answers with several, give the last")
        return self

    @property
    def format(self) -> TextFormat:
        return TextFormat(**self.model_dump())


class SurfaceSettings(Section):
    """The RIS and its board. Rows and columns are as seen from the front."""

    board: str = Field(
        "rislink",
        description="The kind of board: rislink, open-source-ris, text, or module:factory for your own driver",
    )
    port: str | None = Field(
        None, description="The board's port, such as /dev/serial/by-id/... or COM3; left out on a simulated bench"
    )
    panels: tuple[PanelSettings, ...] = Field(
        (), description='Instead of port, for several boards: [{port = "...", row = 1, column = 17}, ...]'
    )
    baud: int | None = Field(
        None,
        ge=300,
        le=12_000_000,
        description="The port's baud rate. Left out: 500000 for rislink, 115200 for the others",
    )
    rows: int = Field(8, ge=1, description="Rows of elements; 16 for open-source-ris")
    columns: int = Field(8, ge=1, description="Columns of elements; 16 for open-source-ris")
    bits: int = Field(2, ge=1, le=8, description="Control bits per element; 1 for open-source-ris")
    wiring: str = Field(
        "row-major",
        description="The board's order: row-major or column-major, then any of serpentine, mirrored, upside-down",
    )
    wiring_map: str | None = Field(
        None, description="Instead of wiring: a CSV grid of each element's place in the chain"
    )
    dead: tuple[tuple[int, int], ...] = Field(
        (), description="Elements that do not switch, as [[row, column], ...] from 1"
    )
    active_elements: int | None = Field(
        None, ge=1, description="Use only so many elements, nearest the centre; the others rest in state 0"
    )
    calibration: str | None = Field(None, description="CSV of each state's measured reflection. Left out: ideal states")
    calibration_columns: tuple[str, ...] = Field(
        (), description='The calibration\'s headings to use, where several could be meant: ["Mag_Co", "Phase_Co"]'
    )
    calibration_rows: tuple[str, ...] = Field(
        (), description='The calibration\'s rows to use, where it sweeps more than the state: ["theta=0"]'
    )
    settle_ms: float = Field(
        0.0,
        ge=0,
        le=60_000,
        description="Least wait after each pattern. With a timer on the board, it is also measured",
    )
    text: TextSettings = TextSettings()

    @property
    def geometry(self) -> Geometry:
        return Geometry(self.rows, self.columns, self.bits)

    @property
    def baud_rate(self) -> int:
        return self.baud or BAUDS[self.board]

    @property
    def ports(self) -> dict[str, str | None]:
        """Each board's port, by its name in a message. All are None on a simulated bench."""
        named = {f"the port of panel {number}": panel.port for number, panel in enumerate(self.panels, 1)}
        return named or {"surface.port": self.port}

    @property
    def address(self) -> str:
        """The port or ports, for people."""
        return ", ".join(filter(None, self.ports.values()))

    def port_changes(self, ports: Sequence[str | None]) -> dict[str, Any]:
        """The keys of [surface] that put its boards, in order, on these ports."""
        if not self.panels:
            return {"port": ports[0]}
        return {"panels": tuple(replace(panel, port=port) for panel, port in zip(self.panels, ports, strict=True))}

    def boards(self) -> list[tuple[PanelSettings, "SurfaceSettings"]]:
        """Each panel with its size, and the settings that its board would have alone. Empty without `panels`."""
        found = []
        for panel in sized(self.panels, self.rows, self.columns):
            own = {"port": panel.port, "rows": panel.rows, "columns": panel.columns, "panels": (), "dead": ()}
            own["active_elements"] = None
            wiring = {"wiring": _wiring(panel.wiring), "wiring_map": None} if panel.wiring else {}
            found.append((panel, self.model_copy(update=own | wiring)))
        return found

    @model_validator(mode="before")
    @classmethod
    def _preset(cls, values: Any) -> Any:
        if isinstance(values, dict) and values.get("board") == "open-source-ris":
            rows, columns = (_last_corner(values, key) - 1 + OPEN_SOURCE_RIS_SIDE for key in ("row", "column"))
            return {"rows": rows, "columns": columns, "bits": 1} | values
        return values

    _are_panels = field_validator("panels", mode="before")(check_entries)

    @field_validator("board")
    @classmethod
    def _is_known(cls, board: str) -> str:
        if board not in BAUDS and not re.fullmatch(r"\w[\w.]*:\w+", board):
            raise ValueError(f"{board!r} is not a kind of board; use {', '.join(BAUDS)} or module:factory")
        return board

    @field_validator("calibration_columns", "calibration_rows", mode="before")
    @classmethod
    def _may_be_one_text(cls, value: Any) -> Any:
        return re.split(r",(?![^()]*\))", value) if isinstance(value, str) else value

    @field_validator("wiring")
    @classmethod
    def _is_wiring(cls, wiring: str) -> str:
        return _wiring(wiring)

    @model_validator(mode="after")
    def _is_consistent(self) -> "SurfaceSettings":
        elements = self.rows * self.columns
        if elements > MAX_ELEMENTS:
            raise ValueError(f"rows x columns is {elements}, over the limit of {MAX_ELEMENTS} elements")
        if self.board == "open-source-ris" and (self.bits != 1 or elements % 8):
            raise ValueError("open-source-ris has 16 x 16 elements of 1 bit; leave out rows, columns and bits")
        if self.wiring_map and self.wiring != "row-major":
            raise ValueError("give wiring or wiring_map, not both")
        for row, column in self.dead:
            if not (1 <= row <= self.rows and 1 <= column <= self.columns):
                raise ValueError(
                    f"dead element [{row}, {column}] is outside rows 1 to {self.rows} and columns 1 to {self.columns}"
                )
        if len(set(self.dead)) == elements:
            raise ValueError("dead lists every element; at least one must switch")
        if (self.active_elements or 0) > (live := elements - len(set(self.dead))):
            raise ValueError(f"active_elements is {self.active_elements}, but only {live} elements can switch")
        text = self.text.format
        needed = replace(text, digits=None).width(self.geometry) if self.board == "text" else 0
        if text.digits and not text.separator and not text.packed and text.digits < needed:
            raise ValueError(f"text.digits must be at least {needed} for {self.bits} bits with no separator")
        if self.board == "text" and not text.suffix + text.line_end and text.length(self.geometry) is None:
            raise ValueError(
                "give text.line_end or text.suffix, or text.digits for commands of one length, so that the board can "
                "tell where a pattern ends"
            )
        return self

    @model_validator(mode="after")
    def _is_tiled(self) -> "SurfaceSettings":
        if self.panels and self.port is not None:
            raise ValueError("give port or panels, not both; each panel has its own port")
        numbers: dict[str, int] = {}
        for number, (given, (panel, _)) in enumerate(zip(self.panels, self.boards(), strict=True), 1):
            if panel.port and numbers.setdefault(panel.port, number) != number:
                raise ValueError(f"panels {numbers[panel.port]} and {number} are both on {panel.port}; correct one")
            stock = (given.rows or OPEN_SOURCE_RIS_SIDE, given.columns or OPEN_SOURCE_RIS_SIDE)
            if self.board == "open-source-ris" and (panel.rows, panel.columns) != stock:
                raise ValueError(
                    f"{panel.name(number)} would have {panel.rows} x {panel.columns} elements, and an open-source-ris "
                    "has 16 x 16; its panels start at rows and columns 1, 17, 33 and so on"
                )
        return self


def _wiring(wiring: str) -> str:
    words = wiring.lower().replace(",", " ").split()
    if not set(words) <= set(WIRING_WORDS) or {"row-major", "column-major"} <= set(words):
        raise ValueError(
            f"{wiring!r} is not a wiring; use row-major or column-major, then any of {', '.join(WIRING_WORDS[2:])}"
        )
    return " ".join(words) or "row-major"


def _last_corner(values: dict[str, Any], key: str) -> int:
    """The largest row or column at which a panel starts, from values that have not been checked yet."""
    panels = values["panels"] if isinstance(values.get("panels"), list | tuple) else ()
    corners = [panel.get(key) if isinstance(panel, dict) else getattr(panel, key, 1) for panel in panels]
    return max([1, *(corner for corner in corners if isinstance(corner, int))])
