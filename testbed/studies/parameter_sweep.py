"""A Monte Carlo study over a grid of settings."""

import itertools
import math
import tomllib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from controller import Channels, InputError
from sim.frontend import NOMINAL_TX_GAIN_DB
from testbed.bench.file import load_bench
from testbed.channel_files.reader import read_channels
from testbed.files.csv_out import write_csv
from testbed.studies import journal
from testbed.studies.monte_carlo import Plan, measure, summarise
from testbed.studies.trial import POWER_KEYS, SOLVER_KEYS, Trial, check_key

MAX_POINTS = 10_000
FILES = ("summary.csv", "draws.csv")


def parse_settings(assignments: Sequence[str]) -> dict[str, list[Any]]:
    """`KEY=VALUE,VALUE,...` for each key. A value is written as in a bench file, a word needs no quotes, or `none`."""
    grid: dict[str, list[Any]] = {}
    for assignment in assignments:
        key, _, text = (part.strip() for part in assignment.partition("="))
        key = check_key(key)
        if key in grid:
            raise InputError(f"{key} is set twice; list all its values at once, as in {key}=1,2")
        values = _toml(f"[{text}]")
        if not isinstance(values, list):
            values = [_toml(word.strip()) for word in text.split(",")]
        if not values or "" in values:
            raise InputError(f"--set {assignment} lacks a value; write {key}=VALUE or {key}=VALUE,VALUE")
        grid[key] = [value for index, value in enumerate(values) if value not in values[:index]]
    return grid


def open_source(path: Path | None, axes: str | None = None) -> tuple[Trial, Sequence[Channels] | None]:
    """The starting settings and any stored draws: from a bench file, a channel file or record, or else the paper."""
    if path is None:
        return Trial(), None
    if path.suffix.lower() == ".toml":
        return _trial_of_bench(path), None
    stored = read_channels(path, axes)
    sizes = {key: getattr(stored[0], key) for key in ("elements", "subcarriers", "subcarrier_spacing_hz")}
    return Trial().model_copy(update=sizes | {"topology": "link" if stored[0].slots == 1 else "relay"}), stored


def _trial_of_bench(path: Path) -> Trial:
    bench = load_bench(path)
    if bench.topology == "broadcast" or bench.solver.objective != "sum-rate":
        raise InputError(
            f"{path} is a {bench.topology} with the objective {bench.solver.objective}, and a sweep studies the "
            "rate of a relay or a plain link; use `ris-testbed compare`, or call controller.beamform on your own draws"
        )
    scene = bench.scene.model_dump()
    for sender in {link.sender for link in bench.all_links}:
        scene[f"{sender}_power_w"] *= 10 ** ((getattr(bench.radios, sender).tx_gain_db - NOMINAL_TX_GAIN_DB) / 10)
    return Trial().changed(
        scene=scene,
        topology=bench.topology,
        elements=bench.surface.rows * bench.surface.columns,
        rows=bench.surface.rows,
        subcarriers=bench.waveform.subcarriers,
        subcarrier_spacing_hz=bench.waveform.sample_rate_hz / bench.waveform.fft_size,
        carrier_hz=bench.waveform.carrier_hz,
        sample_rate_hz=bench.waveform.sample_rate_hz,
        bits=bench.solver.bits or bench.surface.bits,
        **{key: getattr(bench.solver, key) for key in ("method", "case", "model", "relay", "power", "matching")},
    )


def sweep(
    base: Trial,
    grid: Mapping[str, Sequence[Any]],
    methods: Sequence[str],
    plan: Plan,
    stored: Sequence[Channels] | None = None,
) -> list[dict[str, Any]]:
    """Writes FILES for every combination of the grid's values, and returns the summary. Gains are over methods[0]."""
    if math.prod(map(len, grid.values())) > MAX_POINTS:
        raise InputError(f"the settings make over {MAX_POINTS:,} combinations; sweep fewer values at a time")
    if "power_dbm" in grid and {"source_power_w", "relay_power_w"} & grid.keys():
        raise InputError("power_dbm sets both source_power_w and relay_power_w; give it, or those")
    if "model" in grid and "learned" not in methods:
        raise InputError("model is for the method learned; add it to --methods")
    if stored:
        _check_stored(stored, grid, plan.draws)
    for name in FILES:
        if (plan.out / name).exists() and not (plan.out / journal.NAME).exists():
            raise InputError(f"{plan.out / name} is not from a sweep and would be replaced; choose another --out")
    points = [dict(zip(grid, values, strict=True)) for values in itertools.product(*grid.values())]
    trials = [[base.changed(method=method, **point) for method in dict.fromkeys(methods)] for point in points]
    results = measure([*itertools.chain(*trials)], plan, stored)
    labelled = [
        (point | {"method": trial.method}, trial, group[0])
        for point, group in zip(points, trials, strict=True)
        for trial in group
    ]
    summary = [label | summarise(results, trial, baseline) for label, trial, baseline in labelled]
    write_csv(plan.out / FILES[0], summary)
    rows = (
        label | result | {"draw": draw, "rate_bps": trial.rate_bps(result["sum_bits"])}
        for label, trial, _ in labelled
        for draw, result in enumerate(results[trial])
    )
    write_csv(plan.out / FILES[1], rows, [*grid, "method", "draw", "sum_bits", "rate_bps", "status"])
    return summary


def _check_stored(stored: Sequence[Channels], grid: Mapping[str, Sequence[Any]], draws: int) -> None:
    allowed = (*SOLVER_KEYS, *POWER_KEYS)
    if fixed := [key for key in grid if key not in allowed]:
        raise InputError(f"stored channels fix {fixed[0]}; with them you can set {', '.join(allowed)}")
    if draws > len(stored):
        raise InputError(f"--draws is {draws} and the file holds {len(stored)}; leave it out to use them all")
    if 2 in grid.get("case", ()) and stored[0].slots == 2 and stored[0].h_sid is None:
        raise InputError("case 2 needs h_sid, which the file lacks; add it, or sweep case 1 only")


def _toml(text: str) -> Any:
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except (tomllib.TOMLDecodeError, RecursionError):
        return None if text.lower() == "none" else text
