"""From one link's captures to its gains over the noise."""

from collections.abc import Sequence
from dataclasses import replace
from importlib import import_module

import numpy as np

from controller import InputError
from controller.estimation.estimate import Estimate, Interfered, Rejected
from controller.estimation.least_squares import fit_links
from controller.estimation.magnitudes import patterns_needed, retrieve_links
from controller.estimation.shared_phase import fit_shared_phase
from controller.estimation.sweep.estimator import SweepEstimator
from controller.estimation.sweep.sequence import layout_of
from controller.ofdm.pilots import receive_captures, steady_peak
from controller.ofdm.waveform import Waveform
from testbed.bench.sections import WaveformSettings
from testbed.lab.acquire.meter import Measurement
from testbed.lab.acquire.receiver import CLIPPED
from testbed.lab.capture import Capture
from testbed.lab.settings import to_waveform

FEWEST_PATTERNS = 0.8  # of those that phase retrieval asks for; it fails at half
ESTIMATORS = {
    "auto": "what the loop uses: denoised least squares for a sweep, magnitudes for separate captures, "
    "and the sequential fit for few readings",
    "least-squares": "plain least squares, which separate captures defeat because they share no phase",
    "magnitudes": "phase retrieval; a sweep has too few patterns for it",
}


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
    captures: list[Capture], waveform: Waveform | WaveformSettings, table: np.ndarray, estimator: str = "auto"
) -> Estimate:
    """`table` is the surface's, which the captures' patterns index. Raises Rejected."""
    if estimator not in ESTIMATORS:
        raise InputError(f"unknown estimator {estimator!r}; choose from {', '.join(ESTIMATORS)}")
    waveform = waveform if isinstance(waveform, Waveform) else to_waveform(waveform)
    if any(steady_peak(capture.samples, waveform, capture.noise) >= CLIPPED for capture in captures):
        raise Clipped
    first, rate_hz = captures[0], waveform.sample_rate_hz
    if first.dwell_s:
        if estimator == "magnitudes":
            raise InputError('a sweep has too few patterns for magnitudes; record with loop.sounding = "stepped"')
        layout = layout_of(table[first.patterns])
        sweep = SweepEstimator(layout, first.dwell_s * rate_hz, waveform, first.settle_s * rate_hz)
        for capture in captures:
            sweep.add(capture.samples, capture.noise)
        return sweep.estimate(denoised=estimator == "auto")
    pilots = receive_captures([capture.samples for capture in captures], waveform, first.noise)
    usable = pilots.usable
    reflections = table[np.concatenate([capture.patterns for capture in captures])][usable]
    if len(reflections) < FEWEST_PATTERNS * min(patterns_needed(reflections.shape[1]), len(captures)):
        raise Interfered(f"interference destroyed the pilots of {len(captures) - len(reflections)} patterns")
    variances = pilots.variances[usable]
    if estimator == "least-squares":
        return fit_links(pilots.responses[usable], reflections, float(variances.mean()))
    # Half of the noise lies at right angles to a response, and adds to its magnitude.
    magnitudes = np.sqrt(np.maximum(np.abs(pilots.responses[usable]) ** 2 - variances[:, None] / 2, 0))
    estimate = retrieve_links(magnitudes, reflections, float(variances.mean()))
    return replace(estimate, powers=np.resize(estimate.powers, pilots.responses.shape), missing=float(np.mean(~usable)))


def estimate_traces(heard: Sequence[Measurement], reflections: np.ndarray, shares_phase: bool) -> Estimate:
    """From an instrument's readings under (P, G) reflections. Raises Rejected."""
    estimator = fit_shared_phase if shares_phase else retrieve_links
    estimate = estimator(np.array([one.response for one in heard]), reflections, heard[0].variance)
    return widened(estimate, len(heard[0].sinr))


def widened(estimate: Estimate, subcarriers: int) -> Estimate:
    """An estimate from single powers, as the same on every subcarrier. Any other stays as it is."""
    each = subcarriers // len(estimate.links)
    return replace(
        estimate,
        links=estimate.links.repeat(each, axis=0),
        powers=estimate.powers.repeat(each, axis=1),
        mirror=None if estimate.mirror is None else estimate.mirror.repeat(each, axis=0),
    )
