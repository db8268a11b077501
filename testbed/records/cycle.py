"""One cycle of the loop, as records, telemetry and displays receive it. docs/formats.md explains each field."""

from dataclasses import dataclass, field, replace
from enum import StrEnum
from functools import cached_property
from typing import Any, Literal

import numpy as np

from testbed.lab.capture import Capture

TIMED_STAGES = ("sound", "estimate", "solve", "push")  # they add up to cycle_s
HOST_STAGES = ("estimate", "solve")


class Cause(StrEnum):
    """Why a cycle is not simply `ok`. Code matches these; the cycle's note says the same to a person."""

    DEVICE_FAILED = "device-failed"
    SOUNDING_REJECTED = "sounding-rejected"
    LINK_UNHEARD = "link-unheard"  # one that is only overheard, and was taken as zero
    STAND_IN = "stand-in"
    ROLLED_BACK = "rolled-back"
    NOT_VERIFIED = "not-verified"  # pushed, but a failure or Ctrl-C came before its SNRs were known
    CLIPPED = "clipped"
    JAMMED = "jammed"
    SHORTFALL = "shortfall"
    SURVEYED = "surveyed"  # it also sounded every element alone, to shape the groups
    CONTRADICTED = "contradicted"  # pilots showed that the surface does not give what the soundings infer
    SUSPECT_READING = "suspect-reading"  # a receiver or an instrument gave old data


@dataclass(frozen=True, eq=False)
class SolverInput:
    """All that `solve` was given besides the bench's settings, so that a replay can repeat its answer."""

    links: np.ndarray
    """(links, N, G + 1) estimated gains of the G groups, for `Channels.from_links`."""
    groups: np.ndarray
    """(M,) each element's group; -1 for a dead element, which is sent state 0."""
    start: np.ndarray | None
    """(slots, G) reflection."""
    seed: int


@dataclass(frozen=True)
class Truth:
    """The objective's value on the simulator's true channel, which the loop never sees. For a rate, it is sum_bits."""

    applied: float
    perfect_csi: float
    perfect_csi_grouped: float
    relay_only: float | None = None
    """With no surface. A plain link has `direct_only` instead."""
    direct_only: float | None = None
    received: float | None = None
    """As `applied`, but over the receivers' own noise too, which at a low gain is above the thermal noise."""
    perfect_csi_received: float | None = None
    """As `perfect_csi`, over the noise of `received`. None where the receivers add under 5% to the thermal noise."""
    applied_mean: float | None = None
    """Of the previous answer, from the previous push to this one. None in the first cycle, and after a failed one."""
    perfect_csi_mean: float | None = None

    @property
    def loss(self) -> float:
        """Against perfect knowledge, with the receivers as they are.

        Where one receiver adds more noise than the other, the loop rightly favours its hop. Over thermal noise alone
        that would look like a mistake, and one that grows with the SNR, since a loud signal means a low gain.
        """
        if self.perfect_csi_received is None or self.received is None:
            return self.perfect_csi - self.applied
        return self.perfect_csi_received - self.received

    def to_json(self) -> dict[str, float | None]:
        return {name: bits for name, bits in vars(self).items() if bits is not None or not name.endswith("_only")}


@dataclass(frozen=True, eq=False)
class Cycle:
    """A field is None where the cycle did not get that far."""

    number: int
    time_s: float
    stage_s: dict[str, float]
    deadline_s: float
    method: str
    groups: int
    sounding: str
    grouping: Literal["measured", "blocks"] | None = None
    """What gave the groups their shapes. None if every element is alone."""
    readings: int | None = None
    """The patterns that each slot's sounding showed, one at a time. None for a sweep."""
    earlier_readings: int | None = None
    """Of a sequential sounding: the fewest readings of earlier cycles that a hop's estimate also rests on."""
    held: bool = False
    """Whether the previous patterns were kept."""
    states: np.ndarray | None = None
    matching: np.ndarray | None = None
    power: np.ndarray | None = None
    """(slots, N) each sender's weights on its subcarriers, which the values assume. None for equal powers."""
    sum_bits_predicted: float | None = None
    sum_bits_measured: float | None = None
    sum_bits_baseline: float | None = None
    objective: str = "sum-rate"
    value_predicted: float | None = None
    """The three values are the objective's. For `sum-rate` they equal the three sum_bits."""
    value_measured: float | None = None
    value_baseline: float | None = None
    snr_db: dict[str, np.ndarray] | None = None
    verified_by: str | None = None
    """`pilots`, `instrument` or `data` if its SNRs were measured, and `sounding` if inferred from the next one."""
    shortfall: Literal["surface", "motion", "board"] | None = None
    """The likely cause, if the measured SNR keeps falling short of the prediction."""
    period_s: float | None = None
    """From the last push to this one. The age and the share are of that time, and so of the last answer."""
    pattern_age_s: float | None = None
    """The mean time since the sounding that the answer came from."""
    pushed_share: float | None = None
    """The part in which the surface showed the answer, and not training patterns."""
    planned_period_s: float | None = None
    """The time that is expected from this push to the next."""
    stand_in: str | None = None
    """The method whose answer is on the board, if it is not `method`."""
    solver_status: str | None = None
    relaxation_gap_db: float | None = None
    coherence_s: float | None = None
    lost_to_interference: float | None = None
    payload: dict[str, Any] | None = None
    delivered_bits: int | None = None
    """The user's bits handed over in this cycle, whole, in order and counted once. None with no data."""
    data: dict[str, Any] | None = None
    """The rest of what the data link did, as `schema.Data` lists it."""
    causes: tuple[Cause, ...] = ()
    notes: tuple[str, ...] = ()
    times: Literal["measured", "modelled"] = "measured"
    truth: Truth | None = None
    solver_input: SolverInput | None = None
    captures: list[Capture] = field(default_factory=list)
    shown_s: tuple[float, ...] = ()
    """A moment at which the board showed each slot's final pattern; empty unless pilots verified it."""

    def because(self, cause: Cause, note: str) -> "Cycle":
        """This cycle with one more cause, and the sentence that explains it."""
        causes = self.causes if cause in self.causes else (*self.causes, cause)
        return replace(self, causes=causes, notes=(*self.notes, note))

    @property
    def doubtful(self) -> bool:
        """Whether a check says that its SNRs may be wrong. `causes` says which."""
        return Cause.CONTRADICTED in self.causes or Cause.SUSPECT_READING in self.causes

    @property
    def snr_origin(self) -> Literal["measured", "inferred"] | None:
        """`measured` if its SNRs were read while the surface showed its patterns; `inferred` from other patterns."""
        if self.verified_by is None:
            return None
        return "inferred" if self.verified_by == "sounding" else "measured"

    @property
    def cycle_s(self) -> float:
        return sum(self.stage_s[stage] for stage in TIMED_STAGES)

    @property
    def host_s(self) -> float:
        return sum(self.stage_s[stage] for stage in HOST_STAGES)

    @property
    def late(self) -> bool:
        return self.cycle_s > self.deadline_s

    @property
    def status(self) -> Literal["ok", "late", "held", "failed"]:
        return "failed" if self.states is None else "held" if self.held else "late" if self.late else "ok"

    @property
    def note(self) -> str:
        return "; ".join(filter(None, self.notes))

    @cached_property
    def line(self) -> dict[str, Any]:
        """The cycle as JSON: its line of `run --json` and of cycles.jsonl."""
        line = {"cycle": self.number} | {name: getattr(self, name) for name in _PLAIN_FIELDS}
        line["causes"] = [cause.value for cause in self.causes]
        line["clipped"] = Cause.CLIPPED in self.causes
        line["jammed"] = Cause.JAMMED in self.causes
        line["states"] = None if self.states is None else self.states.tolist()
        line["matching"] = None if self.matching is None else self.matching.tolist()
        line["power"] = None if self.power is None else self.power.round(6).tolist()
        line["snr_db"] = self.snr_db and {
            link: snr_db.astype(float).round(2).tolist() for link, snr_db in self.snr_db.items()
        }
        line["data"] = self.data and {  # a driver may count in NumPy's integers, which JSON does not take
            name: value.item() if isinstance(value, np.generic) else value for name, value in self.data.items()
        }
        if self.times == "modelled":
            line["truth"] = self.truth and self.truth.to_json()
        return line


_PLAIN_FIELDS = (
    *("status", "note", "time_s", "sum_bits_predicted", "sum_bits_measured", "sum_bits_baseline"),
    *("method", "stand_in", "solver_status", "relaxation_gap_db", "groups", "sounding", "coherence_s", "payload"),
    *("grouping", "readings", "earlier_readings"),
    *("verified_by", "shortfall", "period_s", "planned_period_s", "pattern_age_s", "pushed_share"),
    *("stage_s", "cycle_s", "host_s", "deadline_s", "late", "times", "lost_to_interference"),
    *("objective", "value_predicted", "value_measured", "value_baseline", "snr_origin", "doubtful", "delivered_bits"),
    "data",
)
