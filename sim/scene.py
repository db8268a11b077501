"""The settings of a simulated room."""

import math
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, model_validator

CLOSEST_M = 0.01
Coordinate = Annotated[float, Field(ge=-1e5, le=1e5)]
Position = tuple[Coordinate, Coordinate, Coordinate]
Spot = tuple[Coordinate, Coordinate]
Bearing = Annotated[float, Field(ge=-360, le=360)]

# Zhang et al., arXiv:2203.01589, section VII. Its placement figure is missing, so the positions are an assumption.
PAPER: dict[str, Any] = {
    "source_m": (-8.0, 0.0, 0.0),
    "destination_m": (8.0, 0.0, 0.0),
    "surface_m": (0.0, math.sqrt(0.5), math.sqrt(0.5)),
    "loss_at_1m_db": 20.0,
    "path_loss_exponent": 2.2,
    "direct_loss_db": 0.0,
    "leak_loss_db": math.inf,
    "taps": 2,
    "tap_spacing_samples": 1.0,
    "tap_decay_db": 0.0,
    "first_tap_db": 0.0,
    "rician_k": 0.0,
    "coherence_ms": math.inf,
    "source_power_w": 1.0,
    "relay_power_w": 1.0,
    "noise_dbm": -90.0,
}
# Radios 2.4 to 4 m from the surface, with no hop at the specular angle, where one state everywhere would be best.
ROOM: dict[str, Any] = {
    "propagation": "geometry",
    "surface_m": (0.0, 0.0, 1.2),
    "source_m": (-2.45, -1.7, 1.0),
    "relay_m": (0.0, -2.4, 1.4),
    "destination_m": (2.0, -3.45, 1.1),
    "direct_loss_db": 0.0,
    "leak_loss_db": 0.0,
    # About -27 dBm over 48 subcarriers: a Pluto's 5 dBm, less the pilots' 12 dB of back-off and 20 dB of attenuation.
    "source_power_w": 4e-8,
    "relay_power_w": 4e-8,
}
OFFICE = ROOM | {"coherence_ms": 1000.0, "walker_m": ((-3.0, -1.1), (3.0, -1.1))}
PRESETS = {"paper": PAPER, "room": ROOM, "office": OFFICE}


class Scene(BaseModel):
    """The simulated room. A key marked Fading or Geometry applies only with that propagation."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    preset: Literal["lab", "paper", "room", "office"] = Field(
        "lab", description="Supplies every key that is left out: lab, paper, room or office"
    )
    propagation: Literal["fading", "geometry"] = Field(
        "fading", description="fading: random taps for each link; geometry: rays between the positions"
    )
    source_m: Position = Field((-2.0, 0.0, 0.0), description="The source's position: x, y, z")
    relay_m: Position = Field((0.0, 0.0, 0.0), description="The relay's position: x, y, z")
    destination_m: Position = Field((2.0, 0.0, 0.0), description="The destination's position: x, y, z")
    receivers_m: tuple[Position, ...] = Field(
        (),
        max_length=8,
        description="A broadcast's receivers, in their order: [[x, y, z], ...]. Left out: on an arc from destination_m",
    )
    surface_m: Position = Field((0.0, 1.5, 0.3), description="The surface's centre; its rows run along x")
    panels_m: tuple[Position, ...] = Field(
        (),
        max_length=64,
        description="Each panel's own centre: [[x, y, z], ...]. With no surface.panels, they share the columns equally",
    )
    bearings_deg: tuple[Bearing, ...] = Field(
        (), description="Where the surface, or each of panels_m, faces: 0 is +x, 90 is +y. Left out: the source's side"
    )
    loss_at_1m_db: float = Field(40.0, ge=0, le=200, description="Fading: path loss of every link at one metre")
    path_loss_exponent: float = Field(
        2.0, ge=0, le=8, description="Fading: how fast power falls with distance; 2 in free space"
    )
    direct_loss_db: float = Field(36.0, ge=0, allow_inf_nan=True, description="Extra loss on each hop's direct path")
    leak_loss_db: float = Field(
        45.0,
        ge=0,
        allow_inf_nan=True,
        description="Extra loss on the direct path from source to destination; inf: no such path",
    )
    blockage_db: float = Field(0.0, ge=0, le=200, description="Extra loss on every link to or from the relay")
    taps: int = Field(3, ge=1, le=32, description="Fading: taps per link")
    tap_spacing_samples: float = Field(0.8, gt=0, le=16, description="Fading: delay between taps")
    tap_decay_db: float = Field(
        6.0, ge=0, le=100, description="Fading: how much weaker each tap is than the one before"
    )
    first_tap_db: float = Field(
        -1.2, ge=-100, le=100, description="Fading: mean power of the first tap, before path loss"
    )
    rician_k: float = Field(0.5, ge=0, le=1e6, description="Fading: line-of-sight over scattered power; 0 is Rayleigh")
    antenna: Literal["horn", "dipole", "isotropic"] = Field(
        "horn", description="Geometry: horn (aimed at the surface), dipole (upright) or isotropic"
    )
    horn_gain_dbi: float = Field(11.0, ge=4, le=30, description="Geometry: each horn's gain")
    spacing_m: float | None = Field(
        None, ge=1e-3, le=1, description="Geometry: the distance between elements. Left out: half a wavelength"
    )
    room_m: tuple[Position, Position] | None = Field(
        None, description="Geometry: opposite corners of the scatterers' box. Left out: 8 m wide, before surface_m"
    )
    scatterers: int = Field(40, ge=0, le=1000, description="Geometry: point scatterers in that box")
    scatterer_m2: float = Field(0.5, ge=0, le=100, description="Geometry: their mean radar cross-section")
    walker_m: tuple[Spot, Spot] | None = Field(
        None, description="Geometry: a person walks to and fro between [[x, y], [x, y]]. Left out: nobody"
    )
    walker_speed_m_s: float = Field(1.0, ge=0, le=10, description="Geometry: the person's speed")
    coherence_ms: float = Field(
        500.0,
        ge=1,
        allow_inf_nan=True,
        description="Coherence time: the lag at which a link's correlation is 0.5; inf: still",
    )
    source_power_w: float = Field(
        6e-7, gt=0, description="The source's power per subcarrier, for pilots at a tx_gain_db of -20"
    )
    relay_power_w: float = Field(
        6e-7, gt=0, description="The relay's power per subcarrier, for pilots at a tx_gain_db of -20"
    )
    noise_dbm: float = Field(-121.0, ge=-200, le=60, description="Thermal noise per subcarrier")
    channels: str | None = Field(
        None, description="A channel file that is the room, in place of the positions, the motion and the powers"
    )
    channels_draw: int | None = Field(
        None, ge=0, description="Hold this draw of the file, from 0. Left out: play them in time, or hold the first"
    )
    channels_interval_ms: float | None = Field(
        None, ge=0.1, le=86_400_000, description="Play the draws this far apart. Left out: at the file's own time_s"
    )
    channels_snr_db: float | None = Field(
        None, ge=-50, le=100, description="Scale the file to this mean SNR under random patterns. Left out: as it is"
    )

    @model_validator(mode="before")
    @classmethod
    def _fill_from_preset(cls, values: Any) -> Any:
        return PRESETS.get(str(values.get("preset")), {}) | values if isinstance(values, dict) else values

    @model_validator(mode="after")
    def _keep_apart(self) -> "Scene":
        names = ["source_m", "destination_m", "surface_m"]
        if "relay_m" in self.model_fields_set:  # a plain link may use the relay's default place
            names.insert(1, "relay_m")
        for index, first in enumerate(names):
            for second in names[:index]:
                if math.dist(getattr(self, first), getattr(self, second)) < CLOSEST_M:
                    raise ValueError(f"{first} and {second} are the same place; move one by 1 cm or more")
        if self.walker_m and self.propagation != "geometry":
            raise ValueError('a walker needs propagation = "geometry", as in preset = "room"')
        return self

    @model_validator(mode="after")
    def _keys_agree(self) -> "Scene":
        if self.bearings_deg and len(self.bearings_deg) != max(len(self.panels_m), 1):
            raise ValueError("bearings_deg needs one angle for each of panels_m, or without that key one in all")
        for key in ("channels_draw", "channels_interval_ms", "channels_snr_db"):
            if getattr(self, key) is not None and not self.channels:
                raise ValueError(f'{key} needs a file; add channels = "FILE"')
        if self.channels_draw is not None and self.channels_interval_ms is not None:
            raise ValueError("give channels_draw to hold one draw, or channels_interval_ms to play them all, not both")
        return self

    def amplitude(self, sender: str) -> float:
        """What turns the gain of a sender's path into its pilots' gain over the noise."""
        return math.sqrt((self.relay_power_w if sender == "relay" else self.source_power_w) / self.noise_power_w)

    def extra_loss_db(self, ends: tuple[str, str], relayed: bool) -> float:
        """What screens and walls add between two ends. With a relay, source to destination is only a leak."""
        blockage_db = self.blockage_db * (relayed and "relay" in ends)
        if "surface" in ends:
            return blockage_db
        return blockage_db + (self.leak_loss_db if relayed and "relay" not in ends else self.direct_loss_db)

    @property
    def noise_power_w(self) -> float:
        return 10 ** (self.noise_dbm / 10 - 3)
