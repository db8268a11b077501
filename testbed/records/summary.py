"""What did this run amount to? Every total that any view shows is worked out here, from the cycles' lines."""

import math
import re
from collections import Counter, defaultdict
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from testbed.records.cycle import TIMED_STAGES, Cause
from testbed.records.schema import Line, Run

MOST_LISTED = 50  # reasons, and stretches of doubtful cycles, so that memory does not grow with the run
FAILING_CYCLES = 5  # in a row: a device that reconnects costs fewer
_OVER_PERIOD = ["truth.applied_mean", "truth.perfect_csi_mean", "mean_loss_db"]
_OVER_PERIOD += ["pattern_age_s", "pushed_share", "value_share"]
_OVER_DATA = ["delivered_bps", "data.probed_share"]
_COPIED = ["time_s", "sum_bits_measured", "sum_bits_predicted", "sum_bits_baseline", "deadline_s", "period_s"]
_COPIED += ["pattern_age_s", "pushed_share", "lost_to_interference", "delivered_bits"]
_RESULTS = ("sum_bits_measured", "sum_bits_predicted", "predicted", "truth.applied", "loss_db")
_EARLIER_RESULTS = ("truth.applied_mean", "mean_loss_db")  # of the answer that this cycle's push replaced
_NUMBER = (float, int)
_PARTICULARS = re.compile(r"^\w+ link: |[-+]?\d[\d.,]*")


@dataclass(frozen=True)
class Reason:
    """The cycles whose notes differ only in their numbers and links. `note` is the first one's."""

    status: str
    causes: list[str]
    note: str
    first_cycle: int
    cycles: int


@dataclass(frozen=True)
class Summary:
    """A figure is None if no cycle has it. docs/formats.md explains each."""

    quantity: str
    unit: str
    value: float | None
    """The mean of the objective over the counted cycles, as `Run.quantity` names it."""
    baseline_value: float | None
    gain_db: float | None
    """Each counted cycle against its own random patterns."""
    gain_cycles: int
    """Those that have random patterns, which a sounding inside the data does not show."""
    all_cycles_value: float | None
    """Over every cycle that has SNRs, counted or not."""
    value_share: float | None
    """Of the time, in which the surface showed a counted cycle's patterns, so that `value` held."""
    delivered_bps: float | None
    """All the user's bits over all the time."""
    share_of_bound: float | None
    latency_median_ms: float | None
    latency_p99_ms: float | None
    probed_share: float | None
    data: dict[str, float]
    """Sums over the run of the counts in the lines' `data`, and of `delivered_bits`."""
    modes: dict[str, float]
    """The share of the data's time in each mode, modulation and code rate."""
    payload: dict[str, float]
    """The same for `payload`, but that `goodput_bps` is a mean."""
    cycles: int
    statuses: dict[str, int]
    outcomes: dict[str, int]
    inferred: int
    """The counted cycles whose SNRs were not measured under their own patterns."""
    by_instrument: int
    misses: int
    failed_in_a_row: int
    """At the end."""
    doubtful_cycles: list[tuple[int, int]]
    """The first and the last of each stretch."""
    reasons: list[Reason]
    unlisted_reasons: int
    cycle_s: float | None
    longest_cycle_s: float | None
    stage_s: dict[str, float]
    deadline_s: float | None
    period_s: float | None
    pattern_age_s: float | None
    pushed_share: float | None
    times: str
    charges_computing: bool
    loss_db: float | None
    """Against perfect knowledge of a simulated channel: at the push, and as `mean_loss_db` over time."""
    mean_loss_db: float | None
    receiver_loss_db: float | None
    """What the simulated receivers' own noise costs on top of `loss_db`."""
    lost_to_interference: float | None

    @property
    def is_failing(self) -> bool:
        return self.failed_in_a_row >= FAILING_CYCLES


def figures_of(line: Line, run: Run, before: Line | None) -> dict[str, float]:
    """A cycle's single numbers, under the names of the report's CSV. What is missing or not finite is left out.

    Only a counted cycle has `value`, `baseline_value`, `rate_bps` and `gain_db`. What a stand-in achieved goes under
    `stand_in.`. So each figure's mean over the cycles, by `weights_of`, is the summary's.
    """

    def shown(value: float | None) -> float | None:
        return None if value is None else run.shown(value)

    def db_over(value: float | None, other: float | None) -> float | None:
        return None if value is None or other is None else run.db(value - other)

    truth = line.truth or {}
    figures = {name: getattr(line, name) for name in _COPIED}
    figures["predicted"] = shown(line.value_predicted)
    figures["all_cycles_value"] = shown(line.value_measured)
    if line.outcome == "counted":
        figures["value"] = shown(line.value_measured)
        figures["baseline_value"] = shown(line.value_baseline)
        figures["rate_bps"] = figures["value"] if run.quantity[1] == "bit/s" else None
        figures["gain_db"] = db_over(line.value_measured, line.value_baseline)
        if run.quantity[1] == "dB" and line.value_baseline is not None:
            figures["gain_db"] = figures["value"] - figures["baseline_value"]
    if line.status == "failed" or line.pushed_share is not None:
        figures["value_share"] = line.pushed_share if line.outcome == "counted" else 0.0
    figures["loss_db"] = db_over(truth.get("perfect_csi"), truth.get("applied"))
    if truth.get("perfect_csi_received") is not None:  # see `Truth.loss`
        figures["loss_db"] = db_over(truth["perfect_csi_received"], truth.get("received"))
    figures["receiver_loss_db"] = db_over(truth.get("applied"), truth.get("received"))
    figures["mean_loss_db"] = db_over(truth.get("perfect_csi_mean"), truth.get("applied_mean"))
    if data := line.data:
        figures["delivered_bps"] = (line.delivered_bits or 0) / data.elapsed_s if data.elapsed_s else None
        figures["longest_latency_ms"] = max(data.latencies_ms, default=None)
    # A device that failed cut the timed stages short, so their times would lower the means.
    was_cut_short = "lost" in line.stage_s or Cause.DEVICE_FAILED in (line.causes or ())
    figures["cycle_s"] = None if was_cut_short else line.cycle_s
    stage_s = {stage: s for stage, s in line.stage_s.items() if not (was_cut_short and stage in TIMED_STAGES)}
    parts: dict[str, Any] = {"truth": truth, "stage_s": stage_s, "payload": line.payload or {}, "data": line.data or {}}
    for part, named in parts.items():
        figures |= {f"{part}.{name}": value for name, value in dict(named).items()}
    for name in _RESULTS * bool(line.stand_in) + _EARLIER_RESULTS * bool(before and before.stand_in):
        figures[f"stand_in.{name}"] = figures.pop(name, None)
    return {name: x for name, x in figures.items() if isinstance(x, _NUMBER) and math.isfinite(x)}


def weights_of(figures: dict[str, float]) -> dict[str, float]:
    """What those of a cycle's figures that describe a stretch of time count for in a mean. Any other counts for 1."""
    # A failed cycle has no period, but it took time.
    period_s = figures.get("period_s") or sum(s for name, s in figures.items() if name.startswith("stage_s.")) or 1e-9
    return dict.fromkeys(_OVER_PERIOD, period_s) | dict.fromkeys(_OVER_DATA, figures.get("data.elapsed_s") or 1e-9)


class Tally:
    """Takes a run's lines in turn, in constant memory."""

    def __init__(self, run: Run) -> None:
        self.run = run
        self.last: Line | None = None
        self._sums: defaultdict[str, float] = defaultdict(float)
        self._weights: defaultdict[str, float] = defaultdict(float)
        self._statuses: Counter[str] = Counter()
        self._outcomes: Counter[str] = Counter()
        self._counts: Counter[str] = Counter()
        self._mode_s: defaultdict[str, float] = defaultdict(float)
        self._latencies_ms: defaultdict[float, float] = defaultdict(float)
        self.examples: dict[tuple, Line] = {}
        """The first cycle with each reason."""
        self._reasons: Counter[tuple | None] = Counter()
        self._doubtful: list[tuple[int, int]] = []
        self._longest_s = 0.0

    @property
    def figure_names(self) -> list[str]:
        return list(self._sums)

    def add(self, line: Line) -> dict[str, float]:
        """Returns the cycle's figures."""
        figures = figures_of(line, self.run, self.last)
        weights = weights_of(figures)
        for name, value in figures.items():
            weight = weights.get(name, 1)
            self._sums[name] += weight * value
            self._weights[name] += weight
        self._longest_s = max(self._longest_s, figures.get("cycle_s", 0))
        self._statuses[line.status] += 1
        self._outcomes[line.outcome] += 1
        self._counts["misses"] += line.late
        self._counts["inferred"] += "value" in figures and line.snr_origin == "inferred"
        self._counts["by_instrument"] += line.verified_by == "instrument"
        self._counts["charged"] += bool(line.host_s)
        if line.status != "failed":
            self._counts["failed_in_a_row"] = 0
        elif line.outcome != "unverified":  # which says nothing either way
            self._counts["failed_in_a_row"] += 1
        if line.note:
            self._add_reason(line, line.note)
        if line.doubtful:
            self._add_doubt(line.cycle)
        if data := line.data:
            code = f"code rate {data.code_rate:.4}" if data.code_rate else None
            self._mode_s[", ".join(filter(None, (data.mode, data.modulation, code)))] += data.elapsed_s
            for latency_ms in data.latencies_ms:  # three digits keep the distinct values few
                self._latencies_ms[float(f"{latency_ms:.3g}")] += max(data.datagrams / len(data.latencies_ms), 1)
        self.last = line
        return figures

    def summary(self) -> Summary:
        quantity, unit = self.run.quantity
        means = {name: total / self._weights[name] for name, total in self._sums.items()}
        data, payload = self._sums_under("data."), self._sums_under("payload.")
        delivered_bps = None
        if elapsed_s := data.get("elapsed_s"):
            data["delivered_bits"] = self._sums.get("delivered_bits", 0)
            delivered_bps = data["delivered_bits"] / elapsed_s
        if payload:
            payload["goodput_bps"] = means.get("payload.goodput_bps", 0)
        reasons = [(self.examples[key], count) for key, count in self._reasons.most_common() if key]
        charges = self.run.charges_computing
        bound_bps = means.get("rate_bps")
        same_named: dict[str, Any] = {field.name: means.get(field.name) for field in fields(Summary)}
        same_named |= {name: self._counts[name] for name in ("inferred", "by_instrument", "misses", "failed_in_a_row")}
        return replace(
            Summary(**same_named),
            quantity=quantity,
            unit=unit,
            gain_cycles=round(self._weights.get("gain_db", 0)),
            delivered_bps=delivered_bps,
            share_of_bound=delivered_bps / bound_bps if delivered_bps is not None and bound_bps else None,
            latency_median_ms=self._latency_ms(0.5),
            latency_p99_ms=self._latency_ms(0.99),
            probed_share=data["probed_share"] / elapsed_s if elapsed_s and "probed_share" in data else None,
            data={name: total for name, total in data.items() if name not in ("code_rate", "probed_share")},
            modes={mode: mode_s / elapsed_s for mode, mode_s in self._mode_s.items() if mode and elapsed_s},
            payload=payload,
            cycles=self._statuses.total(),
            statuses=dict(self._statuses.most_common()),
            outcomes=dict(self._outcomes.most_common()),
            doubtful_cycles=list(self._doubtful),
            reasons=[Reason(line.status, line.causes or [], line.note or "", line.cycle, n) for line, n in reasons],
            unlisted_reasons=self._reasons[None],
            longest_cycle_s=self._longest_s if "cycle_s" in means else None,
            stage_s={stage: means[f"stage_s.{stage}"] for stage in TIMED_STAGES if f"stage_s.{stage}" in means},
            times="modelled" if self.run.simulated else "measured",
            charges_computing=self._counts["charged"] > 0 if charges is None else charges,
        )

    def _add_reason(self, line: Line, note: str) -> None:
        kinds = frozenset(_PARTICULARS.sub("", part) for part in note.split("; "))
        key = (line.status, *(line.causes or ()), kinds)
        if len(self.examples) < MOST_LISTED:
            self.examples.setdefault(key, line)
        self._reasons[key if key in self.examples else None] += 1

    def _add_doubt(self, cycle: int) -> None:
        if self._doubtful and self._doubtful[-1][1] == cycle - 1:
            self._doubtful[-1] = (self._doubtful[-1][0], cycle)
        elif len(self._doubtful) < MOST_LISTED:
            self._doubtful.append((cycle, cycle))

    def _sums_under(self, prefix: str) -> dict[str, float]:
        return {name.removeprefix(prefix): total for name, total in self._sums.items() if name.startswith(prefix)}

    def _latency_ms(self, share: float) -> float | None:
        """The least latency that this share of the datagrams did not exceed."""
        if not self._latencies_ms:
            return None
        latencies_ms, counts = np.array(sorted(self._latencies_ms.items())).T
        return float(latencies_ms[np.searchsorted(counts.cumsum(), share * counts.sum())])
