"""The page as one piece of HTML, and the data that it draws."""

import base64
import hashlib
from collections.abc import Iterable
from pathlib import Path
from string import Template
from typing import Any

import numpy as np
from pydantic_core import to_json

from testbed.records.cycle import TIMED_STAGES
from testbed.records.schema import Line, Run, as_complex
from testbed.records.summary import Summary
from testbed.views.history import History
from testbed.views.summary import facts


def page_data(history: History, summary: Summary, shown: Iterable[Line]) -> dict[str, Any]:
    """`shown` are the cycles that can be chosen and looked at."""
    run = history.run
    by_number = {line.cycle: line for line in shown}
    return {
        "run": run.model_dump(exclude={"state_table", "solver_table"}),
        "summary": summary,
        "facts": facts(summary) if summary.cycles else [],
        "timed_stages": TIMED_STAGES,
        "state_phases_deg": (np.angle(as_complex(run.state_table), deg=True).round(1) % 360).tolist(),
        "shown": [_snapshot(by_number[number], run) for number in sorted(by_number)],
        **history.series(),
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
    snapshot = line.model_dump(include={"cycle", "status", "time_s", "note", "stand_in"})
    snapshot |= {"outcome": line.outcome, "snr_origin": line.snr_origin}
    if line.data and line.data.constellation:
        snapshot["constellation"] = np.array(line.data.constellation, float).round(3).tolist()
        snapshot["modulation"] = line.data.modulation
    if line.has_answer(run):
        snapshot["states"] = line.states
        snapshot |= _snrs(line, run) if line.snr_db else {}
    return snapshot


def _snrs(line: Line, run: Run) -> dict[str, Any]:
    """In dB: each receiver's SNRs, or a relay's two hops, relay[p] and overheard[p] + forward[matching[p]]."""

    def snr_db(link: str, missing: float) -> np.ndarray:
        values = (line.snr_db or {}).get(link) or []
        return np.array(values, float) if len(values) == run.subcarriers else np.full(run.subcarriers, missing)

    if run.slots == 1:
        return {"links_db": [[link.name, snr_db(link.name, np.nan).round(2).tolist()] for link in run.links]}
    to_nepers = np.log(10) / 10
    second_db = snr_db("forward", np.nan)[line.matching]
    if run.case == 2:
        with np.errstate(invalid="ignore"):
            second_db = np.logaddexp(second_db * to_nepers, snr_db("overheard", -np.inf) * to_nepers) / to_nepers
    first_db = snr_db("relay", np.nan)
    return {"matching": line.matching, "hops_db": [first_db.round(2).tolist(), second_db.round(2).tolist()]}


def _asset(name: str) -> str:
    return Path(__file__).with_name(name).read_text(encoding="utf-8")
