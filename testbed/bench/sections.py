"""The bench file's sections for waveform, solver and loop."""

from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field, field_validator, model_validator

from controller.solver import METHODS

ROLES = ("source", "relay", "destination")


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class WaveformSettings(Section):
    """The OFDM signal."""

    carrier_hz: float = Field(
        2.4e9, ge=70e6, le=1e12, description="Carrier frequency. A stock Pluto covers 325e6 to 3.8e9"
    )
    sample_rate_hz: float = Field(
        4e6, ge=521e3, le=61.44e6, description="Sample rate. A Pluto's USB link carries about 3.7e6 samples a second"
    )
    fft_size: Literal[16, 32, 64, 128, 256, 512, 1024] = Field(
        64, description="Points of the FFT: a power of two, 16 to 1024"
    )
    subcarriers: int = Field(
        48, ge=2, description="N, the subcarriers in use. Half lie on each side of DC, so it is even"
    )
    dc_guard: int = Field(2, ge=0, description="Empty subcarriers on each side of DC")
    prefix_samples: int = Field(16, ge=2, description="Cyclic prefix; it must cover the channel's delay spread")

    @model_validator(mode="after")
    def _fits(self) -> "WaveformSettings":
        most = 2 * (self.fft_size * 7 // 16 - self.dc_guard)
        if self.subcarriers % 2 or self.subcarriers > most:
            raise ValueError(
                f"subcarriers must be even and at most {most} with this fft_size and dc_guard, "
                "because the radio's filter rolls off at the edges"
            )
        if self.prefix_samples > self.fft_size // 2:
            raise ValueError(f"prefix_samples must be at most half of fft_size, {self.fft_size // 2}")
        return self


class SolverSettings(Section):
    """How phases and matching are chosen."""

    method: str = Field(
        "fast", description="The solver: fast, learned, dcp, bnb, random and more, or your own module:function"
    )
    case: Literal[1, 2] = Field(
        1, description="1: the destination listens only to the relay; 2: it also uses what it overhears in slot 1"
    )
    bits: int | None = Field(
        None, ge=1, le=8, description="Use only 2**bits of the surface's states. Left out: all of them"
    )
    objective: str = Field(
        "sum-rate",
        description="What the surface is to achieve: sum-rate, min-rate, secrecy (for the first receiver, against the "
        "others), null, or your own module:function. A relay serves only sum-rate",
    )
    relay: Literal["decode", "amplify"] = Field(
        "decode", description="decode: the relay decodes and sends afresh; amplify: it forwards its noisy symbols"
    )
    power: Literal["equal", "optimal"] = Field(
        "equal", description="optimal: each sender shares its power among its subcarriers for the highest rate"
    )
    matching: str = Field(
        "best", description="How the relay pairs subcarriers: best, none, or your own module:function"
    )
    model: str | None = Field(None, description="Your own ONNX file, for the method learned")

    @property
    def choices(self) -> dict[str, Any]:
        """The arguments of `objective_for`."""
        return {key: getattr(self, key) for key in ("objective", "case", "relay", "power", "matching")}

    @field_validator("method")
    @classmethod
    def _is_known(cls, method: str) -> str:
        if method not in METHODS and ":" not in method:
            raise ValueError(f"choose from {', '.join(METHODS)}, or give module:function")
        return method


class LoopSettings(Section):
    """Sounding and timing."""

    deadline_ms: float = Field(
        100.0, gt=0, description="The time allowed from a cycle's first pilot to its acknowledged push"
    )
    sounding: Literal["auto", "sweep", "stepped"] = Field(
        "auto", description="sweep: all patterns in one capture; stepped: one capture each; auto: sweep if possible"
    )
    groups: int | None = Field(
        None, ge=1, description="How many groups of elements share a state. Left out: the number with the best rate"
    )
    readings: int | None = Field(
        None,
        ge=8,
        le=10_000,
        description="With no timer: the most patterns a slot in one cycle, each chosen from the readings so far. "
        "Left out: four random ones a group",
    )
    estimator: str | None = Field(
        None, description="Your own channel estimator, as module:function. Left out: the one that suits the sounding"
    )
    tracking: bool = Field(True, description="Predict the channel from the last few soundings")
    period_ms: float = Field(
        0.0, ge=0, le=86_400_000, description="The time from one sounding to the next; 0: back to back"
    )
    verify: Literal["auto", "pilots"] = Field(
        "auto",
        description="pilots: measure every push with its own pilots; auto: use the next sounding while they agree",
    )

    @field_validator("estimator")
    @classmethod
    def _is_a_function(cls, name: str | None) -> str | None:
        if name is not None and ":" not in name:
            raise ValueError("give module:function, as in my_estimator:estimate for my_estimator.py")
        return name
