"""The settings of everything that spoils a simulated bench: its radios, its surface, and other users of the band."""

from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, field_validator

Ppm = Annotated[float, Field(ge=-200, le=200)]
Place = Annotated[int, Field(ge=1)]
Level = Annotated[float, Field(ge=-60, le=100)]
Length = Annotated[float, Field(ge=4, le=20_000)]
Tone = tuple[Annotated[float, Field(ge=-1e9, le=1e9)], Level]
Outage = tuple[str, Annotated[float, Field(ge=0, le=1e7)], Annotated[float, Field(gt=0, le=1e7)]]
State = tuple[Annotated[float, Field(ge=-100, le=0)], Annotated[float, Field(ge=-720, le=720)]]
BoardLie = Literal["zeros", "frozen", "stuck-slot", "swapped-slots"]

# What `scene.preset = "office"` turns on. The levels are assumptions.
OFFICE: dict[str, Any] = {
    "burst_duty": 0.1,
    "burst_db": 20.0,
    "tones": ((530e3, -10.0),),
    "compression_point_db": 8.0,
    "settle_us": 15.0,
    "mutual_coupling": 0.1,
}


class Faults(BaseModel):
    """How imperfect the simulated radios and surface are, and who else is on the air."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    oscillators_ppm: tuple[Ppm, ...] | None = Field(
        None,
        min_length=2,
        max_length=64,
        description="Each radio's crystal error, from source to destination. Left out: each is drawn within 25 ppm",
    )
    dc_spur_dbfs: float = Field(-35.0, le=-6, description="The receiver's DC spur, which drifts and moves with gain")
    lo_leak_db: float = Field(-30.0, le=0, description="The transmitter's carrier leak, against the pilots")
    image_db: float = Field(-38.0, le=-10, description="IQ imbalance of each transmitter and receiver, as an image")
    phase_noise_deg: float = Field(0.7, ge=0, le=30, description="Each synthesiser's rms phase jitter")
    linewidth_hz: float = Field(0.5, ge=0, le=1e4, description="Each oscillator's random walk of phase")
    compression_point_db: float | None = Field(
        None, ge=-30, le=60, description="Amplifier's 1 dB point, over the pilots at tx_gain_db -20. Left out: linear"
    )
    radio_call_ms: float = Field(1.0, ge=0, le=1e3, description="Modelled latency of each radio call, before jitter")
    radio_stall_share: float = Field(0.003, ge=0, le=1, description="Share of radio calls that take 8 times as long")
    usb_rate_hz: float = Field(
        3.7e6, ge=1e4, description="Samples a second that each radio's USB link moves, both directions together"
    )
    usb_stalls_per_s: float = Field(
        0.0, ge=0, le=100, description="How often each radio's streams stop moving, which makes them underflow"
    )
    usb_stall_ms: float = Field(
        80.0, gt=0, le=2000, description="How long each stall lasts. Over 128 ms, received samples are lost too"
    )
    radio_outages: tuple[Outage, ...] = Field(
        (), description='Radios that cannot be reached for a while, as [["relay", from second, for seconds], ...]'
    )
    overflow_share: float = Field(
        0.01, ge=0, le=1, description="Share of a virtual SoapySDR radio's starts that a gap follows"
    )
    instrument_drift_deg: float = Field(1.0, ge=0, le=180, description="rms drift of an analyser's phase in a minute")
    instrument_fault: Literal["timeout", "short-block", "error"] | None = Field(
        None, description="What goes wrong with an instrument's readings: timeout, short-block or error"
    )
    instrument_fault_share: float = Field(1.0, ge=0, le=1, description="Share of the readings that it hits")
    board_clock_error: float = Field(
        0.005, ge=-0.1, le=0.1, description="The error of the board's timer: 0.005 is 0.5% slow"
    )
    board_lie: BoardLie | None = Field(
        None,
        description="What a rislink board's slots latch, though it confirms each push: zeros, frozen, stuck-slot or "
        "swapped-slots",
    )
    board_honest_loads: int = Field(0, ge=0, description="How many pushes it latches rightly before that begins")
    bridge_timer_ms: float = Field(
        0.0, ge=0, le=255, description="The board's USB bridge holds replies for its timer: 16 for an FTDI"
    )
    true_states: tuple[State, ...] = Field(
        (), description="What the states really reflect, as [[dB, degrees], ...]. Left out: what [surface] says"
    )
    state_error_deg: float = Field(
        4.0, ge=0, le=180, description="rms error of each element's states against the table"
    )
    settle_us: float = Field(1.0, gt=0, le=50_000, description="Time constant of an element's change of state")
    coupling: float = Field(0.0, ge=0, le=1, description="How far its four neighbours' states pull an element")
    mutual_coupling: float = Field(
        0.0, ge=0, le=0.2, description="|S21| between neighbouring elements, with the surface as a multiport"
    )
    stuck_columns: tuple[Place, ...] = Field(
        (), description="Columns, from 1 at the left, that acknowledge but stay in state 0"
    )
    dead_elements: tuple[tuple[Place, Place], ...] = Field(
        (), description="[[row, column], ...] from 1 that stay in state 0, unknown to the controller"
    )
    surface_connected: bool = Field(True, description="false: the board answers, but nothing reflects")
    burst_duty: float = Field(0.0, ge=0, le=0.95, description="Share of the time in which Wi-Fi is on the air")
    burst_db: Level = Field(25.0, description="A burst's mean power, over the pilots received under random patterns")
    burst_spread_db: float = Field(3.0, ge=0, le=60, description="Bursts are up to this much weaker or stronger")
    burst_us: tuple[Length, Length] = Field((30.0, 3000.0), description="The shortest and the longest burst")
    tones: tuple[Tone, ...] = Field(
        (), max_length=16, description="Steady tones, as [[Hz from interference_hz, dB as in burst_db], ...]"
    )
    interference_hz: float | None = Field(
        None, ge=1e6, le=1e11, description="Centre of the bursts' 20 MHz channel. Left out: wherever the carrier is"
    )

    @field_validator("burst_us")
    @classmethod
    def _is_ordered(cls, lengths_us: tuple[float, float]) -> tuple[float, float]:
        if lengths_us[0] > lengths_us[1]:
            raise ValueError("give the shortest length first")
        return lengths_us
