"""The page as one piece of HTML, and the data that it draws."""

import base64
import hashlib
from collections.abc import Sequence
from pathlib import Path
from string import Template
from typing import Any

import numpy as np
from pydantic_core import to_json

from testbed.records.cycle import TIMED_STAGES
from testbed.records.schema import Line, Run, as_complex
from testbed.views.history import History


def page_data(history: History, shown: Sequence[Line]) -> dict[str, Any]:
    """`shown` are the cycles whose phases and matching can be looked at."""
    run = history.run
    return {
        "run": run.model_dump(exclude={"state_table", "solver_table"}),
        "bps_per_bit": run.rate_bps(1),
        "timed_stages": TIMED_STAGES,
        "state_phases_deg": (np.angle(as_complex(run.state_table), deg=True).round(1) % 360).tolist(),
        "shown": [_snapshot(line, run) for line in shown],
        **history.overview(),
    }


def encode(data: dict[str, Any] | None) -> str:
    """JSON that can stand inside a script element, whatever text it holds."""
    return to_json(data, inf_nan_mode="null").decode().replace("<", "\\u003c")


def render_page(data: dict[str, Any] | None) -> str:
    """Needs no other file and no network. With no data, the page asks its server for data.json again and again."""
    from plotly.offline import get_plotlyjs

    scripts = {"plotly": get_plotlyjs(), "charts": _asset("charts.js"), "page": _asset("page.js")}
    hashes = (base64.b64encode(hashlib.sha256(text.encode()).digest()).decode() for text in scripts.values())
    allowed = " ".join(f"'sha256-{digest}'" for digest in hashes)
    return Template(_asset("page.html")).substitute(
        scripts, allowed=allowed, style=_asset("page.css"), data=encode(data)
    )


def _snapshot(line: Line, run: Run) -> dict[str, Any]:
    """The two sides of min(relay[p], overheard[p] + forward[matching[p]]) in dB, or a plain link's one SNR."""

    def measured(link: str, missing: float) -> np.ndarray:
        values = (line.snr_db or {}).get(link) or []
        return np.array(values, float) if len(values) == run.subcarriers else np.full(run.subcarriers, missing)

    snapshot = line.model_dump(include={"cycle", "status", "time_s", "states", "matching", "stand_in"})
    snapshot["first_hop_db"] = measured(run.links[0].name, np.nan).round(2).tolist()
    if run.slots == 1:
        return snapshot
    to_nepers = np.log(10) / 10
    second_db = measured("forward", np.nan)[line.matching]
    if run.case == 2:
        with np.errstate(invalid="ignore"):
            second_db = np.logaddexp(second_db * to_nepers, measured("overheard", -np.inf) * to_nepers) / to_nepers
    return snapshot | {"second_hop_db": second_db.round(2).tolist()}


def _asset(name: str) -> str:
    return Path(__file__).with_name(name).read_text(encoding="utf-8")
