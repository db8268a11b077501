"""From one link's captures to its gains over the noise."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from importlib import import_module

import numpy as np

from controller import InputError
from controller.estimation.estimate import Estimate, Interfered, Rejected
from controller.estimation.least_squares import fit_links
from controller.estimation.magnitudes import patterns_needed, retrieve_links
from controller.estimation.own import OwnEstimator
from controller.estimation.protocol import Estimator
from controller.estimation.shared_phase import fit_shared_phase
from controller.estimation.sweep.estimator import SweepEstimator
from controller.estimation.sweep.sequence import layout_of
from controller.ofdm.pilots import receive_captures, steady_peak
from controller.ofdm.waveform import Waveform
from testbed.lab.acquire.receiver import CLIPPED
from testbed.lab.capture import Capture

FEWEST_PATTERNS = 0.8  # of those that phase retrieval asks for; it fails at half


@dataclass(frozen=True)
class Estimators:
    """One estimator for each kind of reading. The sequential fit is not among them, since it chooses its patterns."""

    sweep: Callable[[SweepEstimator], Estimate]
    shared_phase: Estimator
    """For a network analyser's responses."""
    separate: Estimator
    """For separate captures and powers, whose phases mean nothing."""


def _by_magnitudes(estimator: Estimator) -> Estimator:
    def estimate(responses: np.ndarray, reflections: np.ndarray, noise_variance: float) -> Estimate:
        magnitudes = np.abs(responses)
        if np.iscomplexobj(responses):  # half of the noise lies at right angles to a response, and adds to its size
            magnitudes = np.sqrt(np.maximum(magnitudes**2 - noise_variance / 2, 0))
        return estimator(magnitudes, reflections, noise_variance)

    return estimate


def _too_few(sweep: SweepEstimator) -> Estimate:
    raise InputError('a sweep has too few patterns for magnitudes; record with loop.sounding = "stepped"')


ESTIMATORS = {
    "auto": Estimators(SweepEstimator.estimate, fit_shared_phase, _by_magnitudes(retrieve_links)),
    "least-squares": Estimators(partial(SweepEstimator.estimate, denoised=False), fit_links, fit_links),
    "magnitudes": Estimators(_too_few, _by_magnitudes(retrieve_links), _by_magnitudes(retrieve_links)),
}


def estimators_named(name: str | None) -> Estimators:
    """Of ESTIMATORS, or a user's module:function, which this loads. Raises InputError."""
    if name and ":" in name:
        own = OwnEstimator(name)
        return Estimators(partial(SweepEstimator.estimate_by, estimator=own), own, _by_magnitudes(own.from_magnitudes))
    if name and name not in ESTIMATORS:
        raise InputError(f"unknown estimator {name!r}; choose from {', '.join(ESTIMATORS)}, or give module:function")
    return ESTIMATORS[name or "auto"]


class Clipped(Rejected):
    """A capture reached the end of the ADC's range."""

    def __init__(self) -> None:
        super().__init__("the capture clipped; if that persists, lower rx_gain_db or tx_gain_db")


def load_kernels(sweeps: bool) -> None:
    """Compiles or loads the receiver, which must not happen while a transmitter is on or a deadline runs."""
    for name in ("windows", "sweeps", "gains") if sweeps else ("windows",):
        import_module(f"controller.receiver_kernels.{name}")
    for name in () if sweeps else ("fft", "ndimage", "special"):  # for estimates from separate captures
        import_module(f"scipy.{name}")


def estimate_link(
    captures: list[Capture], waveform: Waveform, table: np.ndarray, estimator: str | None = None
) -> Estimate:
    """`table` is the surface's, which the captures' patterns index. Raises Rejected."""
    estimators = estimators_named(estimator)
    if any(steady_peak(capture.samples, waveform, capture.noise) >= CLIPPED for capture in captures):
        raise Clipped
    first = captures[0]
    rate_hz = waveform.sample_rate_hz
    if first.dwell_s:
        layout = layout_of(table[first.patterns])
        sweep = SweepEstimator(layout, first.dwell_s * rate_hz, waveform, first.settle_s * rate_hz)
        for capture in captures:
            sweep.add(capture.samples, capture.noise)
        return estimators.sweep(sweep)
    pilots = receive_captures([capture.samples for capture in captures], waveform, first.noise)
    usable = pilots.usable
    reflections = table[np.concatenate([capture.patterns for capture in captures])][usable]
    if len(reflections) < FEWEST_PATTERNS * min(patterns_needed(reflections.shape[1]), len(captures)):
        raise Interfered(f"interference destroyed the pilots of {len(captures) - len(reflections)} patterns")
    estimate = estimators.separate(pilots.responses[usable], reflections, float(pilots.variances[usable].mean()))
    return replace(estimate, powers=np.resize(estimate.powers, pilots.responses.shape), missing=float(np.mean(~usable)))


def widened(estimate: Estimate, subcarriers: int) -> Estimate:
    """An estimate from single powers, as the same on every subcarrier. Any other stays as it is."""
    each = subcarriers // len(estimate.links)
    return replace(
        estimate,
        links=estimate.links.repeat(each, axis=0),
        powers=estimate.powers.repeat(each, axis=1),
        mirror=None if estimate.mirror is None else estimate.mirror.repeat(each, axis=0),
    )
