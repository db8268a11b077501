"""Does this method, on this host and this bench, meet this deadline?"""

from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np

from testbed.bench.file import Bench
from testbed.records.cycle import HOST_STAGES, TIMED_STAGES, Cycle

ALLOWED_MISSES = 0.01
BINS = 12
_TOTALS = ("device_s", "host_s", "cycle_s", "period_s", "pattern_age_s")


def cause_of_miss(cycle: Cycle) -> str | None:
    """The stage to blame, `failed` if nothing new was pushed, or None if the cycle met its deadline."""
    if cycle.status == "failed" or cycle.sum_bits_predicted is None:
        return "failed"
    if cycle.late and not (cycle.stand_in and cycle.cycle_s - cycle.stage_s["solve"] <= cycle.deadline_s):
        return max(TIMED_STAGES, key=cycle.stage_s.__getitem__)
    return "solve" if cycle.stand_in else None


def time_cycles(bench: Bench, cycles: Iterable[Cycle]) -> dict[str, Any]:
    """The line that `timing --json` prints."""
    rows, causes, stand_ins = [], Counter[str | None](), 0
    intervals = []
    for cycle in cycles:
        if cycle.period_s:
            intervals.append((cycle.period_s, cycle.pattern_age_s, cycle.pushed_share))
        rows.append((cycle.cycle_s, cycle.host_s, *(cycle.stage_s[stage] for stage in TIMED_STAGES)))
        causes[cause_of_miss(cycle)] += 1
        stand_ins += bool(cycle.stand_in)
    del causes[None]
    cycle_s, host_s, *stages_s = np.array(rows).T
    return {
        "method": bench.solver.method,
        **_verdict(cycle_s, bench.loop.deadline_ms / 1e3, causes.total()),
        "blame": dict(causes.most_common()),
        "stand_ins": stand_ins,
        "cycle_s": _spread(cycle_s),
        "host_s": _spread(host_s),
        "device_s": _spread(cycle_s - host_s),
        **_between_pushes(np.array(intervals, float)),
        "stage_s": {stage: _spread(times_s) for stage, times_s in zip(TIMED_STAGES, stages_s, strict=True)},
        "times": bench.times,
        "model": _model(bench) if bench.simulated else None,
    }


def time_network(bench: Bench, subcarriers: int | None, elements: int | None, calls: int) -> dict[str, Any]:
    """The same verdict for an ONNX file's inference alone. A size that is left out is the bench's."""
    from controller.learning.inference import time_inference

    subcarriers, elements = subcarriers or bench.waveform.subcarriers, elements or bench.surface.geometry.elements
    model, deadline_s = bench.solver.model, bench.loop.deadline_ms / 1e3
    times_s = time_inference(model, bench.solver.case, subcarriers, elements, calls)
    missed = int(np.count_nonzero(times_s > deadline_s))
    return {
        "method": "learned",
        **_verdict(times_s, deadline_s, missed),
        "blame": {"inference": missed} if missed else {},
        "stand_ins": 0,
        "subcarriers": subcarriers,
        "elements": elements,
        "cycle_s": _spread(times_s),
        "host_s": _spread(times_s),
        "stage_s": {"inference": _spread(times_s)},
        "times": "measured",
        "model": None,
    }


def describe(result: dict[str, Any]) -> str:
    rows = [f"{'ms':<12}{'p50':>10}{'p99':>10}{'max':>10}"]
    totals = {name.removesuffix("_s"): result[name] for name in _TOTALS if result.get(name)}
    for name, spread in (result["stage_s"] | (totals if "device" in totals else {})).items():
        kind = "measured" if name in (*HOST_STAGES, "host") else result["times"]
        kind = "both" if name in ("cycle", "period", "pattern_age") and result["model"] else kind
        rows.append(
            f"{name.replace('_', ' '):<12}" + "".join(f"{value * 1e3:10.2f}" for value in spread.values()) + f"  {kind}"
        )
    if result.get("period_s"):
        rows.append(f"The surface showed the pushed patterns for {result['pushed_share']:.0%} of the time.")
    if (model := result["model"]) and "instrument" in model:
        rows.append(f"Modelled: each sweep of the {model['instrument']}, and the board at {model['baud']} baud.")
    elif model:
        rows.append(
            f"Modelled: {model['radio_call_s'] * 1e3:g} ms a radio call plus jitter, samples taken at "
            f"{model['sample_rate_hz'] / 1e6:g} MS/s and then moved at {model['usb_rate_hz'] / 1e6:g} MS/s, "
            f"the board at {model['baud']} baud."
        )
    edges_s, counts = result["histogram"]["edges_s"], result["histogram"]["counts"]
    rows.append("")
    for low_s, high_s, count in zip(edges_s, edges_s[1:], counts, strict=False):
        rows.append(f"{low_s * 1e3:9.2f} to {high_s * 1e3:9.2f} ms {count:7} {'#' * -(-40 * count // max(counts))}")
    rows += [
        "",
        f"{'PASS' if result['passed'] else 'FAIL'}: {result['method']} missed the {result['deadline_s'] * 1e3:g} ms "
        f"deadline in {result['missed']} of {result['cycles']} cycles; {ALLOWED_MISSES:.0%} may.",
    ]
    for cause, count in result["blame"].items():
        rows.append(f"{count} pushed nothing new." if cause == "failed" else f"To blame in {count}: {cause}.")
    if result["stand_ins"]:
        rows.append(f"fast stood in for {result['method']} in {result['stand_ins']}.")
    return "\n".join(rows)


def _model(bench: Bench) -> dict[str, Any]:
    """What a simulated bench's device times follow from."""
    if bench.instrument:
        return {"instrument": bench.instrument.kind, "baud": bench.surface.baud_rate}
    return {
        "radio_call_s": bench.faults.radio_call_ms / 1e3,
        "usb_rate_hz": bench.faults.usb_rate_hz,
        "sample_rate_hz": bench.waveform.sample_rate_hz,
        "baud": bench.surface.baud_rate,
    }


def _between_pushes(intervals: np.ndarray) -> dict[str, Any]:
    """From (K, 3) periods, ages and shares. One cycle has none."""
    if not len(intervals):
        return {"period_s": None, "pattern_age_s": None, "pushed_share": None}
    period_s, age_s, share = intervals.T
    return {
        "period_s": _spread(period_s),
        "pattern_age_s": _spread(age_s),
        "pushed_share": float(np.average(share, weights=period_s)),
    }


def _verdict(times_s: np.ndarray, deadline_s: float, missed: int) -> dict[str, Any]:
    counts, edges_s = np.histogram(times_s, BINS, (times_s.min(), times_s.max() + 1e-9))
    return {
        "deadline_s": deadline_s,
        "cycles": len(times_s),
        "missed": missed,
        "passed": missed <= ALLOWED_MISSES * len(times_s),
        "histogram": {"edges_s": edges_s.tolist(), "counts": counts.tolist()},
    }


def _spread(times_s: np.ndarray) -> dict[str, float]:
    return dict(zip(("p50", "p99", "max"), np.percentile(times_s, [50, 99, 100]).tolist(), strict=True))
