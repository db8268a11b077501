"""The whole bench file: reading and checking it."""

import difflib
import re
import tomllib
import typing
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pydantic import BaseModel, Field, ValidationError, model_validator

from controller import InputError
from sim.faults import Faults
from sim.scene import Scene
from testbed.bench.radio_settings import Radios
from testbed.bench.sections import ROLES, LoopSettings, Section, SolverSettings, WaveformSettings
from testbed.bench.surface_settings import SurfaceSettings
from testbed.files.text import read_text

VERSION = 1
PATH_KEYS = ("calibration", "wiring_map", "model", "key_file")  # relative to the bench file
MAX_BYTES = 2**20


class Bench(Section):
    """A bench for ris-testbed. A commented key shows its default, or an example where it has none."""

    version: int = Field(VERSION, ge=1, description="The version of this file's format")
    name: str = Field("", description="Shown in records and reports")
    radios: Radios = Radios()
    waveform: WaveformSettings = WaveformSettings()
    surface: SurfaceSettings = SurfaceSettings()
    solver: SolverSettings = SolverSettings()
    loop: LoopSettings = LoopSettings()
    scene: Scene = Scene()
    faults: Faults = Faults()

    @property
    def simulated(self) -> bool:
        return self.surface.port is None

    @model_validator(mode="after")
    def _all_real_or_all_simulated(self) -> "Bench":
        addresses = {f"radios.{role}.uri": getattr(self.radios, role).uri for role in ROLES}
        addresses["surface.port"] = self.surface.port
        missing = [key for key, address in addresses.items() if not (address or "").strip()]
        if missing and any(address is not None for address in addresses.values()):
            raise ValueError(f"give {' and '.join(missing)} too, or leave out all four addresses to simulate the bench")
        return self

    def changed(self, changes: Mapping[str, Any]) -> "Bench":
        """A copy with other values, by dotted key such as `solver.case`. None leaves a key as it is."""
        values = self.model_dump(exclude_unset=True)
        for key, value in changes.items():
            if value is not None:
                *sections, name = key.split(".")
                table = values
                for section in sections:
                    table = table.setdefault(section, {})
                table[name] = value
        return check_bench(values, "the options")


def load_bench(path: str | Path | None = None) -> Bench:
    """The bench in a TOML file; with no path, the default simulated bench."""
    if path is None:
        return Bench()
    path = Path(path)
    text = read_text(path, MAX_BYTES)
    if not text.strip():
        raise InputError(f"{path} is empty; `ris-testbed init --force` writes a bench file")
    try:
        values = tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        place = re.search(r"at line (\d+)", str(error))
        line = " in " + repr(text.split("\n")[int(place[1]) - 1][:80]) if place else ""
        raise InputError(
            f"{path} is not valid TOML: {error}{line}. Write decimals with a point, text in straight quotes, "
            "and Windows paths in 'single quotes'"
        ) from None
    return check_bench(_anchor_paths(values, path.resolve().parent), str(path))


def check_bench(values: Mapping[str, Any], origin: str) -> Bench:
    """A Bench from plain values, or one InputError that lists every fault by key."""
    version = values.get("version", VERSION)
    if isinstance(version, int) and version > VERSION:
        raise InputError(f"{origin} has format version {version} and this release reads up to {VERSION}; upgrade it")
    try:
        bench = Bench.model_validate(values)
    except ValidationError as error:
        raise InputError("\n".join(f"{origin}: {_explain(fault)}" for fault in error.errors())) from None
    _refuse_booleans_as_numbers(values, bench, f"{origin}: ")
    return bench


def section_of(annotation: Any) -> type[BaseModel] | None:
    """The model of a field that is a table, or None for a plain key."""
    kinds = (annotation, *typing.get_args(annotation))
    return next((kind for kind in kinds if isinstance(kind, type) and issubclass(kind, BaseModel)), None)


def keys(model: type[BaseModel] = Bench, prefix: str = "") -> list[str]:
    """Every dotted key and table name."""
    found = []
    for name, field in model.model_fields.items():
        section = section_of(field.annotation)
        found += [prefix + name, *(keys(section, f"{prefix}{name}.") if section else [])]
    return found


def _anchor_paths(table: dict[str, Any], folder: Path) -> dict[str, Any]:
    for key, value in table.items():
        if isinstance(value, dict):
            _anchor_paths(value, folder)
        elif key in PATH_KEYS and isinstance(value, str) and value:
            table[key] = str(folder / Path(value).expanduser())
    return table


def _refuse_booleans_as_numbers(values: Mapping[str, Any], section: BaseModel, prefix: str) -> None:
    for key, value in values.items():
        if isinstance(value, Mapping):
            _refuse_booleans_as_numbers(value, getattr(section, key), f"{prefix}{key}.")
        elif isinstance(value, bool) and type(section).model_fields[key].annotation is not bool:
            raise InputError(f"{prefix}{key} = {value}: it should be a number")


def _explain(fault: Mapping[str, Any]) -> str:
    key = ".".join(part for part in fault["loc"] if isinstance(part, str))
    if fault["type"] == "extra_forbidden":
        return f"unknown key {key}; the nearest valid key is {_nearest_key(key)}"
    if fault["type"] == "model_type":
        return f"{key} must be a table: write [{key}] on a line of its own, with its keys below"
    message = fault["msg"].removeprefix("Value error, ").replace("Input should", "it should")
    if isinstance(fault["input"], dict):
        return f"[{key}] {message}" if key else message
    return f"{key} = {fault['input']!r:.80}: {message}"


def _nearest_key(key: str) -> str:
    table, _, name = key.rpartition(".")

    def likeness(candidate: str) -> float:
        candidate_table, _, candidate_name = candidate.rpartition(".")
        return difflib.SequenceMatcher(None, name.lower(), candidate_name).ratio() + 0.25 * (table == candidate_table)

    return max(keys(), key=likeness)
