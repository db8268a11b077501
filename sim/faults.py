"""The settings of the simulated hardware's imperfections."""

from typing import Annotated

from pydantic import BaseModel, ConfigDict, Field

Ppm = Annotated[float, Field(ge=-200, le=200)]


class Faults(BaseModel):
    """How imperfect the simulated radios and board are."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    oscillators_ppm: tuple[Ppm, Ppm, Ppm] | None = Field(
        None, description="Source, relay, destination. Left out: each is drawn within 25 ppm"
    )
    dc_spur_dbfs: float = Field(-35.0, le=-6, description="The receiver's DC spur, which drifts and moves with gain")
    lo_leak_db: float = Field(-30.0, le=0, description="The transmitter's carrier leak, against the pilots")
    image_db: float = Field(-38.0, le=-10, description="IQ imbalance of each transmitter and receiver, as an image")
    phase_noise_deg: float = Field(0.7, ge=0, le=30, description="Each synthesiser's rms phase jitter")
    linewidth_hz: float = Field(0.5, ge=0, le=1e4, description="Each oscillator's random walk of phase")
    radio_call_ms: float = Field(1.0, ge=0, le=1e3, description="Modelled latency of each radio call, before jitter")
    usb_rate_hz: float = Field(5e6, ge=1e4, description="Modelled samples a second, moved after each capture")
    board_clock_error: float = Field(0.005, ge=-0.1, le=0.1, description="The board's timer: 0.005 is 0.5% slow")
    state_error_deg: float = Field(
        4.0, ge=0, le=180, description="rms error of each element's states against the table"
    )
    coupling: float = Field(0.0, ge=0, le=1, description="How far its four neighbours' states pull an element")
    stuck_columns: tuple[Annotated[int, Field(ge=1)], ...] = Field(
        (), description="Columns, from 1 at the left, that acknowledge but stay in state 0"
    )
