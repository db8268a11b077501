"""What records and telemetry say about a run and its cycles. Readers ignore fields that they do not know."""

import json
import math
from contextlib import suppress
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

import numpy as np
from pydantic import AfterValidator, AliasPath, BaseModel, Field, FiniteFloat, ValidationError, model_validator

from controller.objective import NAMED
from controller.rate import db_per_subcarrier
from testbed.bench.receivers import check_names
from testbed.bench.topology import Link, Topology, links_in_use, links_of, slot_count, unused_keys
from testbed.records.cycle import Cause

if TYPE_CHECKING:
    from testbed.bench.file import Bench

Table = Annotated[list[tuple[float, float]], Field(min_length=1)]
Outcome = Literal["counted", "failed", "unverified", "doubtful", "held", "stand-in", "untrusted"]


class Run(BaseModel):
    """All that it takes to draw or replay a run, with no need of its bench file or calibration."""

    name: str
    started: str
    simulated: bool
    method: str
    case: Literal[1, 2]
    topology: Topology = "relay"
    receivers: Annotated[tuple[str, ...], AfterValidator(check_names)] = ()
    """Of a broadcast."""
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
    objective: str = "sum-rate"
    relay: Literal["decode", "amplify"] = "decode"
    power: Literal["equal", "optimal"] = "equal"
    matching: str = "best"
    one_power: bool = False
    """Whether an instrument reads one power, which says nothing of the rest of the band."""
    charges_computing: bool | None = None
    """Whether the computer's own time is on the bench's clock. None if the record does not say."""

    @property
    def elements(self) -> int:
        return self.rows * self.columns

    @property
    def links(self) -> tuple[Link, ...]:
        return links_in_use(self.topology, self.case, self.receivers)

    @property
    def all_links(self) -> tuple[Link, ...]:
        return links_of(self.topology, self.receivers)

    @property
    def slots(self) -> int:
        return slot_count(self.topology)

    @property
    def _objective_unit(self) -> str:
        return NAMED[self.objective][1] if self.objective in NAMED else ""

    @property
    def quantity(self) -> tuple[str, str]:
        """The name and the unit under which the objective's value is shown. A user's function has no unit."""
        if self._objective_unit != "bits":
            return self.objective, self._objective_unit
        if self.one_power:
            return "SNR", "dB"
        is_one_rate = self.objective == "sum-rate" and self.topology in ("relay", "link")
        return "rate bound" if is_one_rate else f"{self.objective} bound", "bit/s"

    def shown(self, value: float) -> float:
        """A value of the objective, in the unit of `quantity`."""
        if self._objective_unit != "bits":
            return value
        if self.one_power:  # its one SNR was counted on every subcarrier
            return 10 * math.log10(max(2 ** min(value / self.subcarriers, 1000) - 1, 1e-6))
        return self.subcarrier_spacing_hz / self.slots * value

    def db(self, value: float) -> float | None:
        """A value of the objective, or a difference of two, in dB per subcarrier. None for a user's function."""
        return {"bits": db_per_subcarrier(value, self.subcarriers), "dB": value}.get(self._objective_unit)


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

    @model_validator(mode="after")
    def _fill_older_run(self) -> Self:
        self.run.one_power = reads_one_power(self.bench)
        return self


class Data(BaseModel):
    """What the data link did in one cycle."""

    elapsed_s: FiniteFloat = Field(ge=0)
    """All the bench's time that this line accounts for."""
    mode: str | None = None
    modulation: str | None = None
    code_rate: float | str | None = None
    frames: int = 0
    frames_lost: int = 0
    retransmitted_bits: int = 0
    underflows: int | None = None
    overflows: int | None = None
    datagrams: int = 0
    datagrams_dropped: int = 0
    latencies_ms: list[FiniteFloat] = Field(default_factory=list)
    """Of all its datagrams, or of a fair sample of them."""
    probed_share: float | None = None
    constellation: list[tuple[float | None, float | None]] | None = None


class Payload(BaseModel):
    """The test packet of `run --payload`."""

    frames: int
    frame_errors: int
    goodput_bps: float
    """Over its time on the air alone."""
    bits: int = Field(validation_alias=AliasPath("destination", "bits"))
    bit_errors: int = Field(validation_alias=AliasPath("destination", "bit_errors"))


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
    power: list[list[FiniteFloat]] | None = None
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
    value_predicted: float | None = None
    value_measured: float | None = None
    value_baseline: float | None = None
    causes: list[str] | None = None
    clipped: bool = False
    jammed: bool = False
    doubtful: bool = False
    late: bool = False
    host_s: float | None = None
    planned_period_s: float | None = None
    lost_to_interference: float | None = None
    payload: Payload | None = None
    delivered_bits: int | None = None
    data: Data | None = None

    @model_validator(mode="after")
    def _fill_older_line(self) -> Self:
        """Lines without `causes` come from releases that knew one objective, and said these things only in words."""
        for kind in ("predicted", "measured", "baseline"):
            if getattr(self, f"value_{kind}") is None:
                setattr(self, f"value_{kind}", getattr(self, f"sum_bits_{kind}"))
        if self.causes is None:
            self.clipped = "the measurement clipped" in (self.note or "")
            self.jammed = "interference destroyed the measurement" in (self.note or "")
            self.late |= self.status == "late"
        return self

    @property
    def outcome(self) -> Outcome:
        """`counted` if the method's own new answer has SNRs that can be trusted; else the reason why not."""
        if self.value_measured is None:
            return "unverified" if Cause.NOT_VERIFIED in (self.causes or ()) else "failed"
        if self.doubtful:
            return "doubtful"
        if self.status == "held":
            return "held"
        if self.stand_in:
            return "stand-in"
        return "untrusted" if self.clipped or self.jammed else "counted"

    @property
    def snr_origin(self) -> Literal["measured", "inferred"] | None:
        """`measured` if its SNRs were read while the surface showed its patterns; `inferred` from other patterns."""
        if self.value_measured is None:
            return None
        return "inferred" if self.verified_by == "sounding" else "measured"

    def has_answer(self, run: Run) -> bool:
        """Whether it holds states and a matching that fit this run."""
        return (
            self.states is not None
            and [len(slot) for slot in self.states] == [run.elements] * run.slots
            and all(min(slot) >= 0 and max(slot) < len(run.state_table) for slot in self.states)
            and [len(slot) for slot in self.power or ()] in ([], [run.subcarriers] * run.slots)
            and (run.slots == 1 or sorted(self.matching or ()) == list(range(run.subcarriers)))
        )


def describe_run(bench: "Bench", fallback_name: str = "", charge_host: bool = True) -> Run:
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
        receivers=bench.receivers,
        objective=bench.solver.objective,
        relay=bench.solver.relay,
        power=bench.solver.power,
        matching=bench.solver.matching,
        rows=bench.surface.rows,
        columns=bench.surface.columns,
        dead=np.flatnonzero(surface.dead).tolist(),
        subcarriers=waveform.subcarriers,
        subcarrier_spacing_hz=waveform.sample_rate_hz / waveform.fft_size,
        state_table=[(value.real, value.imag) for value in surface.table],
        solver_table=[(value.real, value.imag) for value in solver_table(bench.solver, surface)],
        one_power=reads_one_power(bench_values(bench)),
        charges_computing=charge_host or not bench.simulated,
    )


def reads_one_power(bench: dict[str, Any]) -> bool:
    """Of `bench_values`. Only a network analyser reads the band, and a user's function is never one."""
    with suppress(KeyError, TypeError):
        uri = str(bench["radios"]["destination"]["uri"])
        return bench["instrument"]["kind"] != "network-analyser" or uri.startswith("python:")
    return False


def bench_values(bench: "Bench") -> dict[str, Any]:
    """Every key of the bench as strict JSON, in which infinity is the text "inf"."""
    text = json.dumps(bench.model_dump(exclude=unused_keys(bench.topology, bench.receivers)))
    return json.loads(text, parse_constant=lambda constant: str(float(constant)))


def as_complex(table: Table) -> np.ndarray:
    return np.array([complex(*pair) for pair in table])


def first_fault(error: ValidationError) -> str:
    fault = error.errors()[0]
    return ": ".join(filter(None, [".".join(map(str, fault["loc"])), fault["msg"]]))
