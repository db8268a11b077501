"""From one link's captures to its gains over the noise."""

import numpy as np

from controller import InputError
from controller.estimation.estimate import Estimate, Rejected
from controller.estimation.least_squares import fit_links
from controller.estimation.magnitudes import retrieve_links
from controller.estimation.sweep import estimate_sweep
from controller.ofdm.pilots import demodulate, split_symbols
from controller.ofdm.waveform import Waveform
from testbed.bench.sections import WaveformSettings
from testbed.lab.capture import Capture
from testbed.lab.receiver import CLIPPED, peak
from testbed.lab.settings import to_waveform

ESTIMATORS = {
    "auto": "what the loop uses: denoised least squares for a sweep, magnitudes for separate captures",
    "least-squares": "plain least squares, which separate captures defeat because they share no phase",
    "magnitudes": "phase retrieval; a sweep has too few patterns for it",
}


class Clipped(Rejected):
    """A capture reached the end of the ADC's range."""


def estimate_link(
    captures: list[Capture], waveform: Waveform | WaveformSettings, table: np.ndarray, estimator: str = "auto"
) -> Estimate:
    """`table` is the surface's, which the captures' patterns index. Raises Rejected."""
    if estimator not in ESTIMATORS:
        raise InputError(f"unknown estimator {estimator!r}; choose from {', '.join(ESTIMATORS)}")
    waveform = waveform if isinstance(waveform, Waveform) else to_waveform(waveform)
    if any(peak(capture.samples) >= CLIPPED for capture in captures):
        raise Clipped("the capture clipped; if that persists, lower rx_gain_db or tx_gain_db")
    first = captures[0]
    reflections = table[np.concatenate([capture.patterns for capture in captures])]
    samples = first.centred() if first.dwell_s else np.array([capture.centred() for capture in captures])
    samples *= np.float32(first.noise_power**-0.5)
    if first.dwell_s:
        if estimator == "magnitudes":
            raise InputError('a sweep has too few patterns for magnitudes; record with loop.sounding = "stepped"')
        dwell_samples = first.dwell_s * waveform.sample_rate_hz
        return estimate_sweep(samples, reflections, dwell_samples, waveform, denoised=estimator == "auto")
    pilots = demodulate(split_symbols(samples, waveform), waveform)
    if estimator == "least-squares":
        return fit_links(pilots.responses, reflections, 1 / pilots.symbols)
    return retrieve_links(np.sqrt(pilots.power(0.5)), reflections, 1 / pilots.symbols)
