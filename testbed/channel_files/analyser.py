"""Channels from a folder of an analyser's sweeps, one for each link and pattern, through the loop's estimator."""

import logging
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from controller import Channels, InputError
from controller.estimation.least_squares import design_matrix, fit_links
from controller.ofdm.waveform import Waveform
from testbed.bench.file import load_bench
from testbed.channel_files.arrays import to_channels
from testbed.channel_files.patterns import LINKS, Measurement, read_patterns
from testbed.channel_files.stored import MAX_SUBCARRIERS
from testbed.channel_files.traces import read_trace
from testbed.devices.surface import load_surface
from testbed.lab.settings import to_waveform

MOST_UNEXPLAINED = 0.25  # of the variance between patterns; a shuffled list leaves all of it
_VARIABLES = {"sr": ("g_sr", "h_sir"), "rd": ("g_rd", "h_rid"), "sd": ("g_sd", "h_sid")}
_log = logging.getLogger(__name__)


def read_measurements(patterns: Path, given: Mapping[str, float]) -> Channels:
    """`patterns` lists the files. A bench.toml beside it may give the states' reflections, and the subcarriers."""
    table = waveform = None
    if (path := patterns.with_name("bench.toml")).exists():
        bench = load_bench(path)
        if "surface" in bench.model_fields_set:
            table = load_surface(bench.surface, bench.waveform.carrier_hz).table
        if "waveform" in bench.model_fields_set:
            waveform = to_waveform(bench.waveform)
    measurements = read_patterns(patterns, table)
    links = {link: [each for each in measurements if each.link == link] for link in LINKS}
    for link in ("sr", "rd"):
        if not links[link] and (links["sr"] or links["rd"]):
            raise InputError(f"{patterns} lists no file for the link {link} ({LINKS[link]}); both hops are needed")
    if not measurements:
        raise InputError(f"{patterns} lists no files; add a row for each sweep")
    first = measurements[0]
    frequencies_hz = read_trace(first.file, first.parameter)[0]
    points, values = _subcarriers(first.file, frequencies_hz, waveform)
    for link, measured in links.items():
        if measured:
            responses = np.array([_trace(each, first.file, frequencies_hz)[points] for each in measured])
            gains = _fit(f"{patterns}, link {link}", responses, measured)
            values |= dict(zip(_VARIABLES[link], (gains[:, -1], gains[:, :-1]), strict=True))
    return to_channels({**values, **given})


def _subcarriers(file: Path, frequencies_hz: np.ndarray, waveform: Waveform | None) -> tuple[np.ndarray, dict]:
    """The point of the sweep that stands for each subcarrier, and their spacing.

    The nearest is taken: interpolation would go wrong where the cables' delay turns the phase between points.
    """
    if waveform is None:
        if len(frequencies_hz) > MAX_SUBCARRIERS:
            raise InputError(
                f"{file}: {len(frequencies_hz)} points are over the limit of {MAX_SUBCARRIERS} subcarriers; "
                "choose the subcarriers under [waveform] in a bench.toml beside it"
            )
        step_hz = np.ptp(frequencies_hz) / max(len(frequencies_hz) - 1, 1)
        return np.arange(len(frequencies_hz)), {"subcarrier_spacing_hz": step_hz} if step_hz else {}
    spacing_hz = waveform.sample_rate_hz / waveform.fft_size
    wanted_hz = waveform.carrier_hz + spacing_hz * waveform.bins
    if wanted_hz[0] < frequencies_hz.min() - spacing_hz or wanted_hz[-1] > frequencies_hz.max() + spacing_hz:
        raise InputError(
            f"{file} covers {frequencies_hz.min() / 1e6:g} to {frequencies_hz.max() / 1e6:g} MHz, but bench.toml's "
            f"subcarriers lie from {wanted_hz[0] / 1e6:g} to {wanted_hz[-1] / 1e6:g} MHz; correct its [waveform]"
        )
    points = np.array([np.abs(frequencies_hz - frequency_hz).argmin() for frequency_hz in wanted_hz])
    if (distinct := len(set(points))) < len(points):
        _log.warning(
            "warning: %s: %d subcarriers share %d measured points; sweep more finely", file, len(points), distinct
        )
    return points, {"subcarrier_spacing_hz": spacing_hz}


def _trace(measurement: Measurement, first: Path, expected_hz: np.ndarray) -> np.ndarray:
    frequencies_hz, trace = read_trace(measurement.file, measurement.parameter)
    if len(trace) != len(expected_hz) or not np.allclose(frequencies_hz, expected_hz, rtol=1e-7):
        raise InputError(
            f"{measurement.file} ({len(trace)} points) and {first} ({len(expected_hz)}) differ in their frequencies; "
            "one is cut short, or was measured with another sweep"
        )
    return trace


def _fit(where: str, responses: np.ndarray, measured: Sequence[Measurement]) -> np.ndarray:
    reflections = np.array([each.reflection for each in measured])
    try:
        gains = fit_links(responses, reflections, 0.0).links
    except InputError as error:
        raise InputError(f"{where}: {error}, or give one column to elements that always switch together") from None
    if spare := len(responses) - gains.shape[1]:
        unexplained = np.sum(np.abs(responses - design_matrix(reflections) @ gains.T) ** 2) / spare
        if unexplained > MOST_UNEXPLAINED * (varied := np.var(responses, axis=0, ddof=1).sum()) > 0:
            _log.warning(
                "warning: %s: the patterns leave %.0f%% of the change between files unexplained; "
                "check that each row names its own file, the states' phases, and that nothing moved",
                where,
                min(100, 100 * unexplained / varied),
            )
    return gains
