"""What records and telemetry say about a run and its cycles. Readers ignore fields that they do not know."""

import json
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Annotated, Any, Literal

import numpy as np
from pydantic import BaseModel, Field, ValidationError

from testbed.bench.topology import Link, links_in_use, slot_count, unused_keys

if TYPE_CHECKING:
    from testbed.bench.file import Bench

Table = Annotated[list[tuple[float, float]], Field(min_length=1)]


class Run(BaseModel):
    """All that it takes to draw or replay a run, with no need of its bench file or calibration."""

    name: str
    started: str
    simulated: bool
    method: str
    case: Literal[1, 2]
    topology: Literal["relay", "link"] = "relay"
    rows: int = Field(ge=1)
    columns: int = Field(ge=1)
    dead: list[int]
    """The elements that do not switch, counted along the rows from 0."""
    subcarriers: int = Field(ge=1)
    subcarrier_spacing_hz: float = Field(gt=0, allow_inf_nan=False)
    state_table: Table
    """The [real, imaginary] reflection of each of the board's states."""
    solver_table: Table
    """The reflections that the solver chose from."""

    @property
    def elements(self) -> int:
        return self.rows * self.columns

    @property
    def links(self) -> tuple[Link, ...]:
        return links_in_use(self.topology, self.case)

    @property
    def slots(self) -> int:
        return slot_count(self.topology)

    def rate_bps(self, sum_bits: float) -> float:
        return self.subcarrier_spacing_hz / self.slots * sum_bits


class Header(BaseModel):
    """run.json."""

    format: str
    version: int
    run: Run
    seed: int
    iq: bool
    channels_every: int | None = Field(None, ge=1)
    """If set, channels and samples are kept for one cycle in this many, and the lines are compressed."""
    versions: dict[str, str]
    bench: dict[str, Any]


class Line(BaseModel):
    """The fields of a cycle's line that views and replays read."""

    cycle: int
    status: Literal["ok", "late", "held", "failed"]
    time_s: float
    note: str | None = None
    sounding: str | None = None
    stand_in: str | None = None
    solver_status: str | None = None
    states: list[list[int]] | None = None
    matching: list[int] | None = None
    snr_db: dict[str, list[float | None] | None] | None = None
    sum_bits_predicted: float | None = None
    sum_bits_measured: float | None = None
    sum_bits_baseline: float | None = None
    stage_s: dict[str, float] = Field(default_factory=dict)
    cycle_s: float | None = None
    deadline_s: float | None = None
    period_s: float | None = None
    pattern_age_s: float | None = None
    pushed_share: float | None = None
    verified_by: str | None = None
    shortfall: str | None = None
    truth: dict[str, float | None] | None = None

    def has_answer(self, run: Run) -> bool:
        """Whether it holds states and a matching that fit this run."""
        return (
            self.states is not None
            and [len(slot) for slot in self.states] == [run.elements] * run.slots
            and all(min(slot) >= 0 and max(slot) < len(run.state_table) for slot in self.states)
            and sorted(self.matching or ()) == list(range(run.subcarriers))
        )


def describe_run(bench: "Bench", fallback_name: str = "") -> Run:
    from testbed.devices.surface import load_surface
    from testbed.lab.settings import solver_table

    waveform = bench.waveform
    surface = load_surface(bench.surface, waveform.carrier_hz)
    return Run(
        name=bench.name or fallback_name.encode(errors="replace").decode(),
        started=datetime.now(UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z"),
        simulated=bench.simulated,
        method=bench.solver.method,
        case=bench.solver.case,
        topology=bench.topology,
        rows=bench.surface.rows,
        columns=bench.surface.columns,
        dead=np.flatnonzero(surface.dead).tolist(),
        subcarriers=waveform.subcarriers,
        subcarrier_spacing_hz=waveform.sample_rate_hz / waveform.fft_size,
        state_table=[(value.real, value.imag) for value in surface.table],
        solver_table=[(value.real, value.imag) for value in solver_table(bench.solver, surface)],
    )


def bench_values(bench: "Bench") -> dict[str, Any]:
    """Every key of the bench as strict JSON, in which infinity is the text "inf"."""
    text = json.dumps(bench.model_dump(exclude=unused_keys(bench.topology)))
    return json.loads(text, parse_constant=lambda constant: str(float(constant)))


def as_complex(table: Table) -> np.ndarray:
    return np.array([complex(*pair) for pair in table])


def first_fault(error: ValidationError) -> str:
    fault = error.errors()[0]
    return ": ".join(filter(None, [".".join(map(str, fault["loc"])), fault["msg"]]))
