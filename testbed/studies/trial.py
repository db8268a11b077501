"""One method at one setting, and how it is run on a draw."""

import difflib
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError, field_validator, model_validator

from controller import Channels, InputError, solve
from controller.objective import Objective, objective_for
from controller.rate import snrs
from controller.single_link import as_relay
from controller.solver import check_method
from sim.propagation import draw_channels
from sim.scene import Scene

BOUND = "bound"  # stands where a method's name does
MAX_GAINS = 2**22
POSITIONS = ("source_m", "relay_m", "destination_m", "surface_m")
SOLVER_KEYS = ("case", "bits", "relay", "power", "matching", "time_limit_s", "model")
POWER_KEYS = ("power_dbm", "source_power_w", "relay_power_w", "noise_dbm")
KEYS = (
    *SOLVER_KEYS,
    *("topology", "elements", "subcarriers", "carrier_hz", "power_dbm"),
    *(key for key in Scene.model_fields if key != "coherence_ms"),  # a draw is one instant
    *(f"{position}.{axis}" for position in POSITIONS for axis in "xyz"),
)


class Trial(BaseModel):
    """The defaults are the paper's setting."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    scene: Scene = Scene(preset="paper")
    elements: int = Field(64, ge=1, le=16_384, strict=True)
    rows: int | None = None
    """Of the surface. None: it is as square as `elements` allows."""
    subcarriers: int = Field(4, ge=1, le=4096, strict=True)
    subcarrier_spacing_hz: float = 15e3
    carrier_hz: float = Field(2.4e9, ge=1e6, le=1e12)
    sample_rate_hz: float = 4e6
    topology: Literal["relay", "link"] = "relay"
    method: str = "fast"
    relay: Literal["decode", "amplify"] = "decode"
    power: Literal["equal", "optimal"] = "equal"
    matching: str = "best"
    case: Literal[1, 2] = 1
    bits: int | None = Field(None, ge=1, le=8, strict=True)
    time_limit_s: float | None = Field(None, gt=0)
    model: str | None = None
    changed_keys: frozenset[str] = frozenset()
    """Of POWER_KEYS, those that replace a stored draw's own values."""
    with_pairs: bool = False

    @field_validator("matching", mode="before")
    @classmethod
    def _none_is_a_word(cls, matching: object) -> object:
        return "none" if matching is None else matching

    @model_validator(mode="after")
    def _fits(self) -> "Trial":
        if self.elements * self.subcarriers > MAX_GAINS:
            raise ValueError(f"elements times subcarriers must be at most {MAX_GAINS:,}")
        if self.topology == "link" and self.case == 2:
            raise ValueError("case 2 combines two slots, and a plain link has one; sweep case 1 only")
        objective = self.objective
        if self.method != BOUND:
            check_method(self.method, objective)
        elif (self.relay, self.power) != ("decode", "equal"):
            raise ValueError("the bound is for a relay that decodes, at equal powers; leave it out of --methods")
        return self

    @property
    def objective(self) -> Objective:
        return objective_for(self.topology, case=self.case, relay=self.relay, power=self.power, matching=self.matching)

    def rate_bps(self, sum_bits: Any) -> Any:
        """The bound on the rate. A relay needs two slots for each symbol."""
        return sum_bits * self.subcarrier_spacing_hz / (2 if self.topology == "relay" else 1)

    def changed(self, **changes: Any) -> "Trial":
        """A copy with other values for its fields or for KEYS."""
        values = self.model_dump()
        if "preset" in changes:
            values["scene"] = _checked(Scene, {"preset": changes.pop("preset")}).model_dump()
        scene = values["scene"]
        if changes.get("elements", self.elements) != self.elements or "panels_m" in changes:
            values["rows"] = None
        for key, value in sorted(changes.items()):  # so a whole position comes before one of its axes
            name, _, axis = key.partition(".")
            if key in Trial.model_fields:
                values[key] = value
            elif key == "power_dbm":
                if not isinstance(value, int | float) or not -200 <= value <= 200:
                    raise InputError(f"power_dbm = {value!r}: it should be a number from -200 to 200")
                scene["source_power_w"] = scene["relay_power_w"] = 10 ** (value / 10 - 3)
                values["changed_keys"] |= {"source_power_w", "relay_power_w"}
            elif axis:
                place = getattr(_checked(Scene, scene), name)
                scene[name] = [value if each == axis else old for each, old in zip("xyz", place, strict=True)]
            else:
                scene[key] = value
                values["changed_keys"] |= {key} & {*POWER_KEYS}
        return _checked(Trial, values)

    def channels(self, seed: int, draw: int, stored: Channels | None = None) -> Channels:
        """Draw number `draw`. Its fading depends on the seed and the sizes, and never on the method."""
        if stored is None:
            rng = np.random.default_rng([seed, draw])
            band = self.carrier_hz, self.sample_rate_hz
            relayed = self.topology == "relay"
            return draw_channels(self.scene, self.elements, self.subcarriers, rng, *band, self.rows, relayed)
        fields = (key.replace("noise_dbm", "noise_power_w") for key in self.changed_keys)
        return replace(stored, **{field: getattr(self.scene, field) for field in fields})

    def run(self, channels: Channels, seed: int, draw: int) -> dict[str, Any]:
        """sum_bits and status; `with_pairs`, also the matching and each pair's SNRs at the relay and destination."""
        if self.method == BOUND:
            from controller.bound import upper_bound_bits

            return {"sum_bits": upper_bound_bits(as_relay(channels), self.case), "status": "done"}
        solution = solve(
            channels,
            self.method,
            self.case,
            self.bits,
            time_limit_s=self.time_limit_s,
            seed=int(np.random.SeedSequence([seed, draw, 1]).generate_state(1)[0] // 2),
            model=self.model if self.method == "learned" else None,
            relay=self.relay,
            power=self.power,
            matching=self.matching,
        )
        result: dict[str, Any] = {"sum_bits": float(solution.sum_bits), "status": solution.status}
        if self.with_pairs:
            relay, forward, overheard = snrs(channels.links, solution.reflection, self.case)
            result["matching"] = solution.matching.tolist()
            result["snr"] = [relay.tolist(), (overheard + forward[solution.matching]).tolist()]
        return result


def check_key(key: str) -> str:
    """The key without the table name that it has in a bench file."""
    short = key.removeprefix("scene.").removeprefix("solver.").removeprefix("waveform.")
    if short == "method":
        raise InputError("give the methods with --methods, as in --methods fast,random")
    if short not in KEYS:
        nearest = difflib.get_close_matches(short, KEYS, n=1, cutoff=0)[0]
        raise InputError(f"a sweep has no setting {key!r}; the nearest is {nearest}. All: {', '.join(KEYS)}")
    return short


def _checked(model: type[BaseModel], values: Mapping[str, Any]) -> Any:
    try:
        return model.model_validate(values)
    except ValidationError as error:
        fault = error.errors()[0]
        message = fault["msg"].removeprefix("Value error, ").replace("Input should", "it should")
        keys = [part for part in fault["loc"] if isinstance(part, str) and part != "scene"]
        raise InputError(f"{keys[0]} = {fault['input']!r:.80}: {message}" if keys else message) from None
