"""A run in the terminal: the live view, and the totals at the end. Its memory does not grow."""

import sys
import time
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from controller.rate import db_per_subcarrier
from testbed.bench.file import Bench
from testbed.bench.topology import slot_count
from testbed.experiments.loop.shortfall import EXPLANATIONS
from testbed.records.cycle import TIMED_STAGES, Cycle

BARS = " ▁▂▃▄▅▆▇█"
WIDTH = 50
REFRESH_S = 0.25
NOTABLE_LOSS = 0.005  # less would print as 0%


class Summary:
    def __init__(self, bench: Bench, charge_host: bool = True) -> None:
        self._bench = bench
        self._modelled = f"devices modelled, computing {'measured' if charge_host else 'not charged'}"
        self._mbps_per_bit = bench.waveform.sample_rate_hz / bench.waveform.fft_size / 1e6 / slot_count(bench.topology)
        self._statuses: Counter[str] = Counter()
        self._sums: defaultdict[str, float] = defaultdict(float)
        self._counts: Counter[str] = Counter()
        self._recent: deque[tuple[float, float]] = deque(maxlen=WIDTH)
        self._slowest_s = 0.0
        self._shortfalls: Counter[str] = Counter()
        self._stood_in = False  # in the last cycle, whose answer the next one's time average scores
        self.last_note = ""

    @property
    def cycles(self) -> int:
        return self._statuses.total()

    @property
    def applied(self) -> int:
        return self.cycles - self._statuses["failed"]

    def add(self, cycle: Cycle) -> None:
        self._statuses[cycle.status] += 1
        self._slowest_s = max(self._slowest_s, cycle.cycle_s)
        self.last_note = cycle.note or self.last_note
        values: dict[str, Any] = {"late": cycle.late}
        if cycle.sum_bits_predicted is not None:
            values |= {"cycle_s": cycle.cycle_s, **cycle.stage_s}
        if period_s := cycle.period_s:  # these are means over time, so each cycle counts by its period
            values |= {"period_s": period_s, "age": period_s * (cycle.pattern_age_s or 0)}
            values["pushed_s"] = period_s * (cycle.pushed_share or 0)
            truth = cycle.truth
            if truth and truth.applied_mean is not None and truth.perfect_csi_mean is not None and not self._stood_in:
                values |= {"scored_s": period_s, "mean_loss": period_s * (truth.perfect_csi_mean - truth.applied_mean)}
        self._stood_in = bool(cycle.stand_in)
        if cycle.shortfall:
            self._shortfalls[cycle.shortfall] += 1
        values |= {"by_sounding": cycle.verified_by == "sounding", "lost": cycle.lost_to_interference}
        values |= {"by_instrument": cycle.verified_by == "instrument", "stand_in": bool(cycle.stand_in)}
        if not cycle.stand_in:  # its results are not the method's
            values |= {"measured": cycle.sum_bits_measured, "baseline": cycle.sum_bits_baseline}
            if truth := cycle.truth:
                values["loss"] = truth.perfect_csi - truth.applied
            if payload := cycle.payload:
                values |= payload["destination"] | {
                    key: payload[key] for key in ("frames", "frame_errors", "goodput_bps")
                }
        for name, value in values.items():
            if isinstance(value, int | float):
                self._sums[name] += value
                self._counts[name] += 1
        self._recent.append((cycle.sum_bits_measured or 0.0, cycle.sum_bits_baseline or 0.0))

    def text(self) -> str:
        if not self.cycles:
            return "No cycle ran."
        mean, sums = self._mean, self._sums
        stages = ", ".join(f"{stage} {mean(stage) * 1e3:.1f}" for stage in TIMED_STAGES)
        rows = {
            "Cycles": f"{self.cycles}: {self._tally()}",
            "Cycle time": f"mean {mean('cycle_s') * 1e3:.1f} ms ({stages}), longest {self._slowest_s * 1e3:.1f} ms",
            "Deadline": f"{self._bench.loop.deadline_ms:g} ms, missed by {sums['late']:.0f}",
            "Times": self._modelled if self._bench.simulated else "all measured",
        }
        if total_s := sums["period_s"]:
            rows["Period"] = (
                f"mean {mean('period_s') * 1e3:.1f} ms; a pattern in use is {sums['age'] / total_s * 1e3:.1f} ms old, "
                f"and the surface shows it for {sums['pushed_s'] / total_s:.0%} of the time"
            )
        if self._counts["baseline"] and self._counts["measured"]:
            rows["Rate"] = self._rate(mean("measured"), mean("baseline"))
        if sums["by_instrument"]:
            rows["SNR"] = "an instrument's reading over the chosen level instrument.noise_dbm, which also sets the rate"
        if sums["by_sounding"]:
            rows["Verified"] = (
                f"{sums['by_sounding']:.0f} cycles by the next sounding, and the rest by their own pilots"
            )
        if self._counts["loss"]:
            loss = f"{self._db(mean('loss')):.2f} at the push"
            if sums["scored_s"]:
                loss = f"{self._db(sums['mean_loss'] / sums['scored_s']):.2f} over time, {loss}"
            rows["Truth"] = f"dB per subcarrier under perfect channel knowledge: {loss}"
        if mean("lost") >= NOTABLE_LOSS:
            rows["Bursts"] = f"interference destroyed {mean('lost'):.0%} of the pilots"
        for cause, count in self._shortfalls.most_common(1):
            rows["Warning"] = f"in {count} cycles {EXPLANATIONS[cause]}"
        if sums["stand_in"]:
            rows["Stand-in"] = (
                f"fast answered for {self._bench.solver.method} in {sums['stand_in']:.0f} cycles, "
                "which no rate or loss here counts"
            )
        if self._counts["frames"]:
            rows["Payload"] = (
                f"{mean('goodput_bps') / 1e6:.2f} Mbit/s of goodput; {sums['frame_errors']:.0f} of "
                f"{sums['frames']:.0f} frames lost; {sums['bit_errors']:.0f} of {sums['bits']:.0f} bits wrong"
            )
        if self.last_note not in ("", *EXPLANATIONS.values()):
            rows["Last note"] = self.last_note
        return "\n".join(f"{name:<11} {text}" for name, text in rows.items())

    @contextmanager
    def live(self) -> Iterator[Callable[[Cycle], None]]:
        """Shows each added line: a panel on a terminal, else a row. It draws between cycles, never beside one."""
        if not sys.stdout.isatty():
            yield lambda cycle: print(self._row(cycle), flush=True)
            return
        from rich.live import Live
        from rich.text import Text

        due_s = 0.0

        def show(cycle: Cycle) -> None:
            nonlocal due_s
            if time.monotonic() >= due_s:
                due_s = time.monotonic() + REFRESH_S
                panel.update(Text(self._panel(cycle), no_wrap=True, overflow="crop"), refresh=True)

        with Live(auto_refresh=False, transient=True) as panel:
            yield show

    def _row(self, cycle: Cycle) -> str:
        measured, baseline = cycle.sum_bits_measured, cycle.sum_bits_baseline
        rate = self._rate(measured, baseline) if measured is not None and baseline is not None else ""
        rate += f", by the stand-in {cycle.stand_in}" * bool(cycle.stand_in)
        return f"{cycle.number:>5} {cycle.status:<6} {cycle.cycle_s * 1e3:7.1f} ms  {rate}  {cycle.note}".rstrip()

    def _panel(self, cycle: Cycle) -> str:
        top = max(map(max, self._recent)) or 1.0
        method = f"{cycle.stand_in} standing in for " * bool(cycle.stand_in) + cycle.method
        rows = [f"cycle {cycle.number}, {cycle.groups} groups, {method}: {self._tally()}", ""]
        for name, values in zip(("rate", "baseline"), zip(*self._recent, strict=True), strict=True):
            bars = "".join(BARS[round(value / top * 8)] for value in values)
            rows.append(f"{name:<9}{bars:<{WIDTH}} {values[-1] * self._mbps_per_bit:8.2f} Mbit/s")
        rows.append("")
        times_s = {stage: cycle.stage_s[stage] for stage in TIMED_STAGES}
        times_s |= {"cycle": cycle.cycle_s, "deadline": cycle.deadline_s}
        for name, seconds in times_s.items():
            filled = round(WIDTH * seconds / max(times_s.values()))
            rows.append(f"{name:<9}{'█' * filled:·<{WIDTH}} {seconds * 1e3:8.1f} ms")
        return "\n".join([*rows, "", cycle.note])

    def _rate(self, measured: float, baseline: float) -> str:
        gain_db = self._db(measured - baseline)
        return f"{measured * self._mbps_per_bit:.2f} Mbit/s, {gain_db:+.1f} dB per subcarrier over random patterns"

    def _tally(self) -> str:
        return ", ".join(f"{count} {status}" for status, count in self._statuses.most_common())

    def _mean(self, name: str) -> float:
        return self._sums[name] / max(self._counts[name], 1)

    def _db(self, bits: float) -> float:
        return db_per_subcarrier(bits, self._bench.waveform.subcarriers)
