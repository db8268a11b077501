"""A run's `Summary` in words. The terminal, the report and the monitor all show these same facts."""

from collections.abc import Iterator
from dataclasses import asdict
from typing import Any, NamedTuple

from testbed.records.summary import Summary

NOTABLE_LOSS = 0.005  # less would print as 0%
NOTABLE_DB = 1.0  # a receiver whose gain suits its signal costs less
REASONS_IN_TEXT = 3
LEFT_OUT = {
    "failed": "failed",
    "unverified": "cut off before a check of the patterns",
    "doubtful": "doubtful",
    "held": "kept the last patterns",
    "stand-in": "answered by a stand-in for the method",
    "untrusted": "clipped or jammed",
}


class Fact(NamedTuple):
    name: str
    figure: str
    """Empty for a caveat, which has only words."""
    detail: str
    joint: str = ", "
    """Between the two, where they stand on one line."""

    def __str__(self) -> str:
        return f"{self.name:<11} {self.joint.join(filter(None, (self.figure, self.detail)))}"


def facts(summary: Summary) -> list[Fact]:
    """What the run was for comes first."""
    return [*delivery(summary), *_objective(summary), *_cycles(summary), *_timing(summary), *_truth(summary)]


def text(summary: Summary) -> str:
    if not summary.cycles:
        return "No cycle ran."
    rows = facts(summary)
    listed = summary.reasons[:REASONS_IN_TEXT]
    for reason in listed:
        rows.append(
            Fact("Note", "", f"{cycles(reason.cycles)} {reason.status}, from {reason.first_cycle}: {reason.note}")
        )
    if others := summary.unlisted_reasons + sum(reason.cycles for reason in summary.reasons[len(listed) :]):
        rows.append(Fact("Note", "", f"{cycles(others)} with other notes"))
    return "\n".join(map(str, rows))


def columns(summary: Summary) -> dict[str, Any]:
    """The summary as one row of a table. The columns of a nested figure are named as in `outcomes.held`."""
    row: dict[str, Any] = {}
    for name, figure in asdict(summary).items():
        if isinstance(figure, dict):
            row |= {f"{name}.{key}": part for key, part in figure.items()}
        elif not isinstance(figure, list):
            row[name] = figure
    return row | {"doubtful_cycles": _stretches(summary)}


def amount(value: float, unit: str) -> str:
    """A value in the unit of `Run.quantity`."""
    if unit == "bit/s":
        return f"{value / 1e6:.2f} Mbit/s" if abs(value) >= 1e6 else f"{value / 1e3:.1f} kbit/s"
    return f"{value:.1f} dB" if unit == "dB" else f"{value:.4g}"


def gain(gain_db: float, unit: str) -> str:
    return f"{gain_db:+.1f} dB{' per subcarrier' * (unit == 'bit/s')} over random patterns"


def cycles(count: int) -> str:
    return f"{count:,} cycle{'s' * (count != 1)}"


def tally(summary: Summary) -> str:
    return ", ".join(f"{count:,} {status}" for status, count in summary.statuses.items())


def delivery(summary: Summary) -> Iterator[Fact]:
    data, payload = summary.data, summary.payload
    if summary.delivered_bps is not None:
        costs = "all costs counted" if summary.charges_computing else "computing not charged"
        parts = [f"{data['delivered_bits'] / 8:,.0f} bytes in {data['elapsed_s']:.2f} s, {costs}"]
        if summary.share_of_bound is not None:
            parts.insert(0, f"{summary.share_of_bound:.0%} of the bound")
        if summary.modes:
            mode = max(summary.modes, key=summary.modes.__getitem__)
            parts.append(f"{mode} for {summary.modes[mode]:.0%} of the time")
        yield Fact("Delivered", amount(summary.delivered_bps, "bit/s"), "; ".join(parts))
        parts = [f"{data['retransmitted_bits'] / 8:,.0f} bytes sent again"]
        parts += [f"{data[name]:,.0f} {name}" for name in ("underflows", "overflows") if name in data]
        yield Fact("Frames lost", f"{data['frames_lost']:,.0f} of {data['frames']:,.0f}", ", ".join(parts))
    if summary.latency_median_ms is not None:
        what = "datagram, by the wall clock" if data.get("datagrams") else "frame's data, by the bench's clock"
        median, p99 = summary.latency_median_ms, summary.latency_p99_ms
        yield Fact("Latency", f"median {median:g} ms", f"p99 {p99:g} ms, for each {what}")
    if data.get("datagrams") or data.get("datagrams_dropped"):
        yield Fact("Datagrams", f"{data['datagrams']:,.0f}", f"{data['datagrams_dropped']:,.0f} dropped")
    if payload:
        errors = f"{payload['bit_errors']:,.0f} of {payload['bits']:,.0f} bits wrong at the destination"
        yield Fact(
            "Payload",
            f"{payload['frame_errors']:,.0f} of {payload['frames']:,.0f} frames lost",
            f"{errors if payload['bits'] else 'the relay could forward none'}; "
            f"{amount(payload['goodput_bps'], 'bit/s')} of goodput, counting only the packets' time on the air",
        )


def _objective(summary: Summary) -> Iterator[Fact]:
    is_users = not summary.unit
    name = "Objective" if is_users else summary.quantity[0].upper() + summary.quantity[1:]
    if summary.value is None:
        yield Fact(name, "none", "no cycle has trusted SNRs under a new answer of the method")
        return
    parts = [summary.quantity] if is_users else []
    if summary.gain_db is not None:
        where = f" (known in {cycles(summary.gain_cycles)})" * (summary.gain_cycles < summary.outcomes["counted"])
        parts.append(gain(summary.gain_db, summary.unit) + where)
    elif summary.baseline_value is not None:
        parts.append(f"random patterns give {amount(summary.baseline_value, summary.unit)}")
    if (counted := summary.outcomes["counted"]) < summary.cycles:
        parts.append(f"in {counted:,} of {cycles(summary.cycles)}")
    if summary.unit == "bit/s" and summary.delivered_bps is None and summary.value_share is not None:
        parts.append(f"it holds for {summary.value_share:.0%} of the time")
    yield Fact(name, amount(summary.value, summary.unit), "; ".join(parts))
    yield Fact("SNRs", "", provenance(summary))


def provenance(summary: Summary) -> str:
    """Where the counted cycles' SNRs come from, and what may be concluded from them."""
    measured = summary.outcomes.get("counted", 0) - summary.inferred
    words = f"measured under the chosen patterns in {cycles(measured)}"
    if summary.inferred:
        words += f", and inferred from other patterns in {summary.inferred:,}"
    if summary.by_instrument:
        words += "; each is an instrument's reading over the chosen level instrument.noise_dbm"
    if summary.quantity == "SNR":
        words += "; one power says nothing of the rest of the band, so no rate is given"
    if summary.unit == "bit/s":
        words += "; the bound is from log2(1 + SNR), and is not a rate of data"
    return words


def _cycles(summary: Summary) -> Iterator[Fact]:
    yield Fact("Cycles", f"{summary.cycles:,}", tally(summary), ": ")
    if left_out := [f"{summary.outcomes[key]:,} {words}" for key, words in LEFT_OUT.items() if key in summary.outcomes]:
        words = ", ".join(left_out)
        if summary.all_cycles_value not in (None, summary.value):
            words += f"; over every cycle with SNRs, the mean is {amount(summary.all_cycles_value or 0, summary.unit)}"
        yield Fact("Not counted", "", words)
    if doubtful := summary.outcomes.get("doubtful"):
        more = doubtful > sum(last - first + 1 for first, last in summary.doubtful_cycles)
        yield Fact("Doubtful", "", f"the SNRs may be wrong in cycles {_stretches(summary)}{' and more' * more}")
    if (summary.lost_to_interference or 0) >= NOTABLE_LOSS:
        yield Fact("Bursts", "", f"interference destroyed {summary.lost_to_interference:.0%} of the pilots")


def _timing(summary: Summary) -> Iterator[Fact]:
    if summary.cycle_s is not None:
        stages = ", ".join(f"{stage} {seconds * 1e3:.1f}" for stage, seconds in summary.stage_s.items())
        yield Fact(
            "Cycle time", f"mean {_ms(summary.cycle_s)}", f"({stages}), longest {_ms(summary.longest_cycle_s)}", " "
        )
    if summary.deadline_s is not None:
        yield Fact("Deadline", f"{summary.deadline_s * 1e3:g} ms", f"missed by {summary.misses:,}")
    if summary.period_s is not None:
        parts = []
        if summary.pattern_age_s is not None:
            parts.append(f"a pattern in use is {_ms(summary.pattern_age_s)} old")
        if summary.pushed_share is not None:
            parts.append(f"the surface shows it for {summary.pushed_share:.0%} of the time")
        if summary.probed_share:
            parts.append(f"a few elements are probed for {summary.probed_share:.0%}")
        yield Fact("Period", f"mean {_ms(summary.period_s)}", "; ".join(parts), "; ")
    computing = "measured" if summary.charges_computing else "not charged"
    yield Fact(
        "Times", "", "all measured" if summary.times == "measured" else f"devices modelled, computing {computing}"
    )


def _truth(summary: Summary) -> Iterator[Fact]:
    if summary.loss_db is None:
        return
    words = "per subcarrier at the push"
    if summary.mean_loss_db is not None:
        words += f", and {summary.mean_loss_db:z.2f} over time"
    words += ", against perfect knowledge of the simulated channel"
    if (summary.receiver_loss_db or 0) > NOTABLE_DB:
        words += f"; the receivers' own noise costs {summary.receiver_loss_db:.1f} dB more"
    yield Fact("Truth", f"a loss of {summary.loss_db:z.2f} dB", words, " ")


def _stretches(summary: Summary) -> str:
    return ", ".join(f"{first} to {last}" if last > first else f"{first}" for first, last in summary.doubtful_cycles)


def _ms(seconds: float | None) -> str:
    return f"{(seconds or 0) * 1e3:.1f} ms"
