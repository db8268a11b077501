"""Each variant's mean rate, and its paired difference from the first."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import stdtrit

from controller.rate import db_per_subcarrier
from testbed.bench.topology import slot_count
from testbed.experiments.compare.rounds import Sample
from testbed.experiments.compare.variants import Variant

CONFIDENCE = 0.95
LEFT_OUT = {"stand_ins": "stand-in", "held": "held", "failed": "failed", "untrusted": "untrusted"}


def half_width(values: Sequence[float]) -> float | None:
    """Of the confidence interval for the mean of a series in time; None for fewer than two values.

    If neighbours have the correlation r, and it decays geometrically, n values are worth n (1 - r) / (1 + r)
    independent ones. That number takes the place of n in Student's interval. The estimate of r is low by
    (1 + 3 r) / n, which is added back. A negative r is taken as 0, so that chance never narrows the interval.
    """
    if (count := len(values)) < 2:
        return None
    centred = np.asarray(values) - np.mean(values)
    if not (squares := float(centred @ centred)):
        return 0.0
    correlation = float(centred[1:] @ centred[:-1]) / squares
    correlation = float(np.clip(correlation + (1 + 3 * correlation) / count, 0, 1))
    worth = max(count * (1 - correlation) / (1 + correlation), 2)
    return float(stdtrit(worth - 1, (1 + CONFIDENCE) / 2) * np.sqrt(squares / count / (worth - 1)))


def bps_per_bit(variant: Variant) -> float:
    """From `sum_bits` to the rate."""
    waveform = variant.bench.waveform
    return waveform.sample_rate_hz / waveform.fft_size / slot_count(variant.bench.topology)


def block_means(samples: Sequence[Sample], variant: int) -> dict[int, float]:
    """By round, the mean `sum_bits` of the variant's counted cycles."""
    blocks = defaultdict(list)
    for sample in samples:
        if sample.variant == variant and sample.outcome == "counted":
            blocks[sample.round].append(sample.sum_bits or 0.0)
    return {number: float(np.mean(bits)) for number, bits in blocks.items()}


def summarise(variants: Sequence[Variant], samples: Sequence[Sample]) -> list[dict[str, Any]]:
    """The rows of summary.csv. A difference pairs the blocks of one round, which met nearly the same channel."""
    rows, first, baseline = [], block_means(samples, 0), variants[0]
    for index, variant in enumerate(variants):
        own = [sample for sample in samples if sample.variant == index and sample.outcome != "warm-up"]
        blocks, scale = block_means(samples, index), bps_per_bit(variant)
        pairs = [(bits, first[number]) for number, bits in blocks.items() if index and number in first]
        heard = [sample.sum_bits for sample in own if sample.sum_bits is not None]
        rows.append(
            {
                "variant": variant.label,
                **{key: _number_or_text(text) for key, text in variant.values.items()},
                **_interval("rate_bps", [scale * bits for bits in blocks.values()]),
                "sum_bits": _mean(list(blocks.values())),
                "baseline": baseline.label,
                **_interval("difference_db", [_db(bits, variant) - _db(other, baseline) for bits, other in pairs]),
                **_interval("difference_bps", [scale * bits - bps_per_bit(baseline) * other for bits, other in pairs]),
                "rounds": len(pairs) if index else len(blocks),
                "cycles": len(own),
                "counted": sum(sample.outcome == "counted" for sample in own),
                "misses": sum(sample.late for sample in own),
                **{name: sum(sample.outcome == outcome for sample in own) for name, outcome in LEFT_OUT.items()},
                "all_cycles_rate_bps": _mean([scale * bits for bits in heard]),
                "cycle_s": _mean([sample.cycle_s for sample in own if sample.outcome != "failed"]),
                "times": "modelled" if variant.bench.simulated else "measured",
            }
        )
    return rows


def _db(bits: float, variant: Variant) -> float:
    return db_per_subcarrier(bits, variant.bench.waveform.subcarriers)


def _mean(values: Sequence[float]) -> float | None:
    return float(np.mean(values)) if values else None


def _interval(name: str, values: Sequence[float]) -> dict[str, float | None]:
    mean, half = _mean(values), half_width(values)
    low, high = (None, None) if mean is None or half is None else (mean - half, mean + half)
    return {name: mean, f"{name}_low": low, f"{name}_high": high}


def _number_or_text(text: str) -> float | str:
    """A spreadsheet should get -20 as a number."""
    for kind in (int, float):
        try:
            return kind(text) if np.isfinite(kind(text)) else text
        except ValueError:
            continue
    return text
