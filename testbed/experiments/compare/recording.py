"""A comparison's folder, with each cycle on disk as soon as it is measured. The same command goes on with it."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from pydantic import BaseModel, Field, model_validator
from pydantic_core import to_json

from controller import InputError
from testbed.experiments.compare.variants import GREEDY, Variant
from testbed.records.benches import KeptBench, flat_keys, keep_bench
from testbed.records.folder import Format
from testbed.records.schema import Line, reads_one_power

SUMMARY, FIGURE = "summary.csv", "compare.png"
ROUNDS = 40  # by default, if there are cycles enough: many short blocks give a narrower interval than few long ones
MOST_BLOCK = 10  # cycles, by default: a longer block would save little, and let the channel drift further


class Sample(Line):
    """One cycle of one variant: its line without the arrays, and its place in the comparison."""

    variant: int = Field(ge=0)
    round: int = Field(ge=0)
    warm_up: bool = False
    groups: int = 0

    @property
    def work(self) -> float:
        """How much of its block it is: its seconds of data, or else one cycle."""
        return 0 if self.warm_up else self.data.elapsed_s if self.data else 1

    @model_validator(mode="before")
    @classmethod
    def _fill_version_1(cls, values: Any) -> Any:
        """It kept the rate, and the outcome in place of the fields that decide it."""
        if not isinstance(values, dict) or "status" in values:
            return values
        outcome = values.get("outcome")
        return values | {
            "cycle": 0,
            "status": outcome if outcome in ("held", "failed") else "late" if values.get("late") else "ok",
            "warm_up": outcome == "warm-up",
            "sum_bits_measured": values.get("sum_bits"),
            "stand_in": "fast" if outcome == "stand-in" else None,
        }


class KeptVariant(KeptBench):
    """A variant, as the header has it."""

    label: str
    greedy: bool
    values: dict[str, str] = Field(default_factory=dict)
    """What sets it apart, as typed."""


class Plan(BaseModel):
    """compare.json."""

    format: str = "ris-testbed comparison"
    version: int = 2
    started: str = Field(default_factory=lambda: datetime.now(UTC).isoformat(timespec="seconds"))
    seed: int
    cycles: int = Field(ge=1)
    block: int = Field(ge=1)
    warm_up: int = Field(ge=0)
    seconds: float | None = Field(None, gt=0)
    """If set, each block carries test traffic for so long, and `cycles` is the number of blocks."""
    times: str
    variants: list[KeptVariant] = Field(min_length=2)

    @property
    def blocks(self) -> list[float]:
        """By round, the length of each variant's block, in the unit of `Sample.work`."""
        return [self.seconds or min(self.block, self.cycles - first) for first in range(0, self.cycles, self.block)]

    @property
    def is_repeatable(self) -> bool:
        return self.variants[0].run.charges_computing is False

    @model_validator(mode="before")
    @classmethod
    def _fill_version_1(cls, values: Any) -> Any:
        """It kept each variant's whole bench, but not the keys that were varied, nor a `Run`."""
        if values.get("version") != 1:
            return values
        variants = values["variants"]
        keys: list[dict[str, Any]] = [
            dict(flat_keys(v["bench"])) | ({"solver.method": GREEDY} if v["greedy"] else {}) for v in variants
        ]
        varied = [key for key, value in keys[0].items() if any(other.get(key) != value for other in keys)]
        for variant, own in zip(variants, keys, strict=True):
            variant["values"] = {key: str(own.get(key)) for key in varied}
            variant["run"] = {
                **{name: own[f"surface.{name}"] or 1 for name in ("rows", "columns")},
                **{name: [(1, 0)] for name in ("state_table", "solver_table")},  # not kept, and nothing shows them
                "name": "",
                "started": values["started"],
                "simulated": values["times"] == "modelled",
                "method": own["solver.method"],
                "case": own.get("solver.case", 1),
                "topology": own["topology"],
                "dead": [],
                "subcarriers": own["waveform.subcarriers"],
                "subcarrier_spacing_hz": own["waveform.sample_rate_hz"] / own["waveform.fft_size"],
                "one_power": reads_one_power(variant["bench"]),
            }
        return values


COMPARISON = Format("comparison", 2, "compare.json", Plan, "compare.jsonl", Sample, (SUMMARY, FIGURE))


def plan_of(
    variants: Sequence[Variant],
    cycles: int,
    seed: int,
    block: int | None,
    warm_up: int,
    charge_host: bool,
    seconds: float | None = None,
) -> Plan:
    block = block or min(max(cycles // ROUNDS, 1), MOST_BLOCK)
    entries = [
        KeptVariant(label=v.label, greedy=v.greedy, values=v.values, **keep_bench(v.bench, charge_host))
        for v in variants
    ]
    times = variants[0].bench.times
    return Plan(seed=seed, cycles=cycles, block=block, warm_up=warm_up, seconds=seconds, times=times, variants=entries)


def read_samples(folder: Path, plan: Plan) -> Iterator[Sample]:
    count, rounds = len(plan.variants), len(plan.blocks)
    return COMPARISON.read_lines(
        folder, lambda sample: "it is not of this comparison" * (sample.variant >= count or sample.round >= rounds)
    )


@contextmanager
def recording(folder: Path, plan: Plan) -> Iterator[Callable[[Sample], None]]:
    """Gives the function that stores a cycle."""
    with COMPARISON.resuming(folder, plan, _difference) as (_, log):

        def store(sample: Sample) -> None:
            outcome = "warm-up" if sample.warm_up else sample.outcome
            if sample.data:
                sample.data.constellation = None
            line = {"outcome": outcome, "sum_bits": sample.sum_bits_measured, "note": ""}
            log.append([to_json(line | sample.model_dump(exclude_none=True), inf_nan_mode="null") + b"\n"])

        yield store


def _difference(old: Plan, new: Plan) -> str | None:
    if old.version == 1:
        raise InputError("--out holds a comparison of format version 1, which cannot go on; name another folder")
    if (labels := [variant.label for variant in old.variants]) != [variant.label for variant in new.variants]:
        return f"other variants ({'; '.join(labels)})"
    if (old.seconds or new.seconds) and (old.seconds, old.cycles) != (new.seconds, new.cycles):
        return f"--seconds {old.seconds:g} and --rounds {old.cycles}" if old.seconds else "no traffic"
    for name in ("seed", "cycles", "block", "warm_up"):
        if getattr(old, name) != getattr(new, name):
            return f"--{name.replace('_', '-')} {getattr(old, name)}"
    if old.times == new.times and old.is_repeatable != new.is_repeatable:
        return "--repeatable" if old.is_repeatable else "no --repeatable"
    return next(filter(None, map(KeptVariant.difference, old.variants, new.variants)), None)
