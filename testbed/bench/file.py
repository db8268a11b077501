"""The whole bench file: reading and checking it."""

import json
import re
import tomllib
import typing
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, ClassVar

from pydantic import BaseModel, Field, SerializeAsAny, ValidationError, ValidationInfo, field_validator, model_validator

from controller import InputError
from controller.objective import objective_for
from sim.faults import OFFICE, Faults
from sim.scene import PRESETS, Scene
from testbed.bench.hints import toml_cure, unknown_key
from testbed.bench.instrument_settings import InstrumentSettings
from testbed.bench.radio_settings import Radios
from testbed.bench.receivers import EXAMPLE, check_names, radios_model
from testbed.bench.sections import ROLES, LoopSettings, Section, SolverSettings, WaveformSettings
from testbed.bench.surface_settings import SurfaceSettings
from testbed.bench.topology import Link, Topology, links_in_use, links_of, roles_of
from testbed.files.text import read_text, typed_path

VERSION = 1
PATH_KEYS = ("calibration", "wiring_map", "model", "key_file", "channels")  # relative to the bench file
MAX_BYTES = 2**20
PLUTO_TOP_HZ = 6e9
INSTRUMENT_DEADLINE_MS = 60_000.0


def _names_an_instrument(values: Mapping[str, Any]) -> bool:
    """A user's own destination that no source sends pilots to can only be reading a power."""
    radios = values["radios"]
    alone = values.get("topology") == "link" and not radios.get("source", {}).get("uri")
    return radios["destination"]["uri"].startswith(("visa:", "python:") if alone else "visa:")


def _unloaded(name: str) -> Callable[..., None]:
    """Stands for a user's function, by name."""

    def function(*arguments: Any) -> None: ...

    function.__name__ = name
    return function


class Bench(Section):
    """The settings of a bench: its radios, its surface, its solver and, if it is simulated, its room.

    `load_bench` reads one, and `Bench()` is the default simulated bench. Each key of the bench file is a read-only
    attribute, as in `bench.surface.rows`.
    """

    version: int = Field(VERSION, ge=1, description="The version of this file's format")
    name: str = Field("", description="The bench's name in records and reports")
    topology: Topology = Field(
        "relay",
        description="relay: three radios; link: a source and a destination alone, which may be one radio; "
        "broadcast: a source and the receivers",
    )
    receivers: tuple[str, ...] = Field(
        (), description='The names of the 1 to 8 receivers of a broadcast, as ["a", "b"]. Each has a [radios.NAME]'
    )
    radios: SerializeAsAny[Radios] = Field(Radios(), validate_default=True)
    instrument: InstrumentSettings | None = None
    waveform: WaveformSettings = WaveformSettings()
    surface: SurfaceSettings = SurfaceSettings()
    solver: SolverSettings = SolverSettings()
    loop: LoopSettings = LoopSettings()
    scene: Scene = Scene()
    faults: Faults = Faults()
    _needs_every_address: ClassVar[bool] = True

    @property
    def simulated(self) -> bool:
        """Whether it names no device, so that it runs in the simulator."""
        return not any(self.surface.ports.values())

    @property
    def times(self) -> str:
        """What every time that is reported of its devices is."""
        return "modelled" if self.simulated else "measured"

    @property
    def all_links(self) -> tuple[Link, ...]:
        return links_of(self.topology, self.receivers)

    @property
    def links(self) -> tuple[Link, ...]:
        """Those that the solver's case uses."""
        return links_in_use(self.topology, self.solver.case, self.receivers)

    @property
    def roles(self) -> tuple[str, ...]:
        """Those that have a device. An instrument's source may have none: it is its own, or is worked by hand."""
        if self.topology == "link" and self.radios.source.uri is None and self._receives_by("visa:", "python:"):
            return ("destination",)
        return roles_of(self.all_links)

    @property
    def instrument_settings(self) -> InstrumentSettings:
        return self.instrument or InstrumentSettings()

    def _receives_by(self, *schemes: str) -> bool:
        return (self.radios.destination.uri or "").startswith(schemes)

    @field_validator("receivers", mode="before")
    @classmethod
    def _are_names(cls, names: Any) -> tuple[str, ...]:
        """On a command line they may be typed as a,b or as [a,b]."""
        if isinstance(names, str):
            names = re.findall(r"[^][,\s]+", names)
        if not (isinstance(names, list | tuple) and all(isinstance(name, str) for name in names)):
            raise ValueError(f"it should be a list of names, {EXAMPLE}")
        return check_names(tuple(names))

    @field_validator("radios", mode="before")
    @classmethod
    def _with_receivers(cls, radios: Any, info: ValidationInfo) -> Radios:
        if "receivers" not in info.data:  # they were refused, so their tables would only add to the faults
            return Radios()
        values = radios.model_dump(exclude_unset=True) if isinstance(radios, Radios) else radios
        return radios_model(info.data["receivers"]).model_validate(values)

    @model_validator(mode="before")
    @classmethod
    def _fill_faults_of_office(cls, values: Any) -> Any:
        """The scene's preset `office` also supplies the faults that are left out."""
        if not isinstance(values, dict):
            return values
        scene, faults = values.get("scene"), values.get("faults", {})
        preset = scene.get("preset") if isinstance(scene, dict) else getattr(scene, "preset", None)
        return values | {"faults": OFFICE | faults} if preset == "office" and isinstance(faults, dict) else values

    @model_validator(mode="before")
    @classmethod
    def _fill_instrument(cls, values: Any) -> Any:
        """An instrument's uri implies the table [instrument], and a deadline which its readings can meet."""
        with suppress(AttributeError, KeyError, TypeError):  # not tables, which the fields' own checks report
            if values.get("instrument") is not None or _names_an_instrument(values):
                loop = {"deadline_ms": INSTRUMENT_DEADLINE_MS} | values.get("loop", {})
                return values | {
                    "instrument": {} if values.get("instrument") is None else values["instrument"],
                    "loop": loop,
                }
        return values

    @model_validator(mode="after")
    def _fits_topology(self) -> "Bench":
        if self.topology == "broadcast" and not self.receivers:
            raise ValueError(f'topology = "broadcast" needs the names of 1 to 8 receivers, {EXAMPLE}')
        if self.topology != "broadcast" and self.receivers:
            raise ValueError('receivers needs topology = "broadcast" at the top of the file')
        if self.topology != "relay" and self.solver.case != 1:
            raise ValueError(
                f'solver.case = 2 combines two slots, and topology = "{self.topology}" has one; leave it out'
            )
        if self.topology != "relay" and self.solver.method == "relay-only":
            raise ValueError('solver.method = "relay-only" needs topology = "relay"; compare with "random" instead')
        for role in set(ROLES) - set(self.roles):
            if getattr(self.radios, role).uri is not None:
                raise ValueError(f'topology = "{self.topology}" has no {role}; leave out [radios.{role}]')
        return self

    @model_validator(mode="after")
    def _fits_objective(self) -> "Bench":
        """Reading a bench file runs no code, so a user's function is checked only once it is used."""
        choices = self.solver.choices
        if ":" in self.solver.objective:
            choices["objective"] = _unloaded(self.solver.objective)
        if ":" in self.solver.matching:
            choices["matching"] = _unloaded(self.solver.matching)
        try:
            objective_for(self.topology, **choices)
        except InputError as error:
            raise ValueError(f"[solver] {error}") from None
        if self.solver.objective == "secrecy" and len(self.receivers) < 2:
            raise ValueError(f'solver.objective = "secrecy" needs topology = "broadcast" and two receivers, {EXAMPLE}')
        return self

    @model_validator(mode="after")
    def _fits_devices(self) -> "Bench":
        source, destination = self.radios.source.uri, self.radios.destination.uri
        radios = [getattr(self.radios, role) for role in self.roles]
        has_instrument = self.instrument or any((radio.uri or "").startswith("visa:") for radio in radios)
        if has_instrument and self.topology != "link":
            raise ValueError('an instrument measures one link; put topology = "link" at the top of the file')
        if has_instrument and destination and not self._receives_by("visa:", "python:"):
            raise ValueError("[instrument] and a signal generator need a radios.destination.uri of visa: or python:")
        if self._receives_by("visa:") and self.instrument_settings.kind == "network-analyser":
            if source not in (None, destination):
                raise ValueError(
                    "a network analyser is its own source; leave out radios.source.uri, or set instrument.kind to "
                    '"spectrum-analyser" or "power-meter"'
                )
        elif self._receives_by("visa:") and source == destination:
            raise ValueError("an instrument that reads a power sends nothing; give radios.source another uri, or none")
        plutos = any(radio.is_pluto for radio in radios) and not (self.instrument and destination is None)
        if plutos and self.waveform.carrier_hz > PLUTO_TOP_HZ:
            raise ValueError(
                f"waveform.carrier_hz = {self.waveform.carrier_hz:g}: it should be less than or equal to 6e9 on a "
                "Pluto, real or simulated; only other radios and an [instrument] go higher"
            )
        return self

    @model_validator(mode="after")
    def _all_real_or_all_simulated(self) -> "Bench":
        addresses = {f"radios.{role}.uri": getattr(self.radios, role).uri for role in self.roles}
        addresses |= self.surface.ports
        missing = [key for key, address in addresses.items() if not (address or "").strip()]
        if self._needs_every_address and missing and any(address is not None for address in addresses.values()):
            raise ValueError(f"give {' and '.join(missing)} too, or leave out every address to simulate the bench")
        return self

    def changed(self, changes: Mapping[str, Any]) -> "Bench":
        """Returns a copy with other values, by dotted key, as in `{"solver.case": 2}`. None leaves a key as it is.

        Raises InputError for an unknown key or a bad value.
        """
        return check_bench(_overlay(self.model_dump(exclude_unset=True), changes, "the options"), "the options")


class _BenchWithoutRadios(Bench):
    """For a command that uses only the board, and so does not mind which addresses are missing."""

    _needs_every_address: ClassVar[bool] = False


def load_bench(path: str | Path | None = None) -> Bench:
    """Reads a bench file. With no path, it returns the default simulated bench.

    Raises InputError if the file cannot be read, or with every unknown key and bad value that it holds.
    """
    return Bench() if path is None else check_bench(_read_values(Path(path)), str(path))


def load_with_settings(path: Path | None, settings: Sequence[str] | None) -> Bench:
    """As `load_bench`, with each `TABLE.KEY=VALUE` in place of the file's own. The two are checked as one."""
    if not settings:
        return load_bench(path)
    origin = f"{path} with --set" if path else "--set"
    values = _read_values(path) if path else {}
    return check_bench(_overlay(values, dict(map(parse_setting, settings)), origin), origin)


def load_surface_settings(path: Path | None, settings: Sequence[str], changes: Mapping[str, Any]) -> SurfaceSettings:
    """As `load_with_settings`, of a file that need name no radios. `changes` come last, as in `Bench.changed`."""
    changes = dict(map(parse_setting, settings)) | {key: value for key, value in changes.items() if value is not None}
    origin = " with ".join([str(path)] * bool(path) + ["the options"] * bool(changes))
    values = _overlay(_read_values(path) if path else {}, changes, origin)
    return check_bench(values, origin, _BenchWithoutRadios).surface


def _overlay(values: dict[str, Any], changes: Mapping[str, Any], origin: str) -> dict[str, Any]:
    if changes.get("scene.preset") is not None:
        _forget_preset(values)
    for key, value in changes.items():
        if value is not None:
            *sections, name = key.split(".")
            table = values
            for section in sections:
                if not isinstance(table := table.setdefault(section, {}), dict):
                    raise InputError(f"{origin}: {section} is not a table, so it has no key {name}")
            table[name] = value
    return values


def _forget_preset(values: dict[str, Any]) -> None:
    """Drops what the scene's preset supplied, so that another can take its place."""
    name = str(scene.get("preset")) if isinstance(scene := values.get("scene"), dict) else ""
    for table, supplied in (("scene", PRESETS.get(name, {})), ("faults", OFFICE if name == "office" else {})):
        if isinstance(own := values.get(table), dict):
            for key in supplied.keys() & own.keys():
                if json.dumps(own[key], default=str) == json.dumps(supplied[key]):  # a file has lists for tuples
                    del own[key]


def _read_values(path: Path) -> dict[str, Any]:
    text = read_text(path, MAX_BYTES)
    if not text.strip():
        raise InputError(f"{path} is empty; `ris-testbed init --force` writes a bench file")
    try:
        values = tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        place = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1] if place else text.rstrip().rpartition("\n")[2]
        where = f" in {line[:80]!r}" * bool(place)
        raise InputError(f"{path} is not valid TOML: {error}{where}. {toml_cure(line)}") from None
    return _anchor_paths(values, path.resolve().parent)


def parse_setting(text: str) -> tuple[str, Any]:
    """The key and the value of `TABLE.KEY=VALUE`. The value is read as in the file, but text needs no quotes."""
    key, equals, value = (part.strip() for part in text.partition("="))
    if not (key and equals and value):
        raise InputError(f"--set {text}: write TABLE.KEY=VALUE, as in --set solver.method=dcp")
    if _generic(key) not in keys():
        raise InputError(f"--set: {_unknown(key)}")
    return key, parse_value(key, value)


def parse_value(key: str, text: str) -> Any:
    """A value as typed on a command line. A path starts from the working folder."""
    model: Any = Bench
    for name in _generic(key).split("."):
        annotation = model.model_fields[name].annotation
        model = section_of(annotation)
    as_toml = text.replace("(", "[").replace(")", "]") if re.fullmatch(r"[(\[][-+\d.eE,()\[\] ]*", text) else text
    try:
        (value,) = tomllib.loads(f"value = {as_toml}").values()
    except (ValueError, RecursionError):
        value = text
    if annotation in (str, str | None) and not isinstance(value, str):
        value = text  # such as a serial number of digits only
    return _anchor_paths({name: value}, Path.cwd())[name]


def _generic(key: str) -> str:
    """Every radio has the keys of the destination. Whether the bench has that radio is checked later."""
    return re.sub(r"^radios\.[^.]+\.", "radios.destination.", key)


def check_bench(values: Mapping[str, Any], origin: str, model: type[Bench] = Bench) -> Bench:
    """A Bench from plain values, or one InputError that lists every fault by key."""
    version = values.get("version", VERSION)
    if isinstance(version, int) and version > VERSION:
        raise InputError(f"{origin} has format version {version} and this release reads up to {VERSION}; upgrade it")
    try:
        bench = model.model_validate(values)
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
            table[key] = str(typed_path(value, folder))
        if key in (*PATH_KEYS, "port") and isinstance(value, str) and re.search(r"[\x00-\x1f]", value.strip(" ")):
            raise InputError(
                f"{key} = {value!r:.80}: in double quotes a backslash starts an escape, such as \\t for a tab; "
                "write the path in 'single quotes', or with forward slashes"
            )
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
        is_a_radio = fault["loc"][:-1] == ("radios",) and isinstance(fault["input"], dict)
        hint = f", or list {fault['loc'][-1]} in receivers" if is_a_radio else ""
        return _unknown(key) + hint
    if fault["type"] == "model_type":
        return f"{key} must be a table: write [{key}] on a line of its own, with its keys below"
    message = fault["msg"].removeprefix("Value error, ").replace("Input should", "it should")
    if isinstance(fault["input"], dict):
        return f"[{key}] {message}" if key else message
    return f"{key} = {fault['input']!r:.80}: {message}"


def _unknown(key: str) -> str:
    known = keys()
    if _generic(key) != key:  # a broadcast's receiver has the destination's keys
        known = [candidate.replace("radios.destination.", f"{key.rpartition('.')[0]}.") for candidate in known]
    return unknown_key(key, known)
