"""How fast the elements follow a switch, from a capture of two periods of a slow sweep.

After a switch at t0 the response is modelled as new + (old - new) exp(-(t - t0) / tau). Each step is projected on the
same step of the other period, whose noise is independent, and the mean of those profiles is fitted.
"""

from dataclasses import dataclass

import numpy as np

from controller.estimation.estimate import NotFound
from controller.estimation.sweep.switching import find_switches
from controller.ofdm.noise import Noise, noise_limit
from controller.ofdm.pilots import receive_windows
from controller.ofdm.waveform import RMS, Waveform, phasor

TIME_CONSTANTS = 3.0  # to settle: 5% of a step is then left, which costs 0.01 dB
BEFORE, AFTER, SETTLED = 0.3, 0.75, 0.45  # in dwells from a switch's pulse: the profile's ends, and its settled part
POINTS = 100
LEAST_LIKENESS = 0.3  # the correlation of the two periods' steps, below which they are noise
FEWEST_STEPS = 8
PARTS = 6  # of the steps, left out in turn to give the uncertainty


@dataclass(frozen=True)
class Settling:
    time_constant_s: float
    uncertainty_s: float
    """One standard deviation."""

    @property
    def settle_s(self) -> float:
        return TIME_CONSTANTS * self.time_constant_s


def fit_settling(
    samples: np.ndarray, noise: Noise, patterns: int, dwell_samples: float, waveform: Waveform
) -> Settling:
    """From a raw capture of a sweep of so many `patterns`, with a dwell of 8 symbols or more. Raises NotFound.

    A result of more than a sixth of the dwell only shows that the dwell was too short.
    """
    centred = noise.remove(samples, waveform)
    size = waveform.fft_size
    switches = find_switches(centred, dwell_samples, waveform)
    dwell = switches.dwell
    pulses = np.arange(switches.first, len(centred) - AFTER * dwell - size, dwell)
    symbols = int((AFTER - SETTLED) * dwell / size)
    pilots = receive_windows(centred, (pulses + SETTLED * dwell).astype(np.int64), symbols, waveform, noise)
    finals, usable = pilots.responses, pilots.usable

    own = np.arange(1, len(pulses))
    twin = np.where(own + patterns < len(pulses), own + patterns, own - patterns)
    kept = (twin > 0) & usable[own] & usable[own - 1] & usable[twin] & usable[twin - 1]
    own = own[kept]
    twin = twin[kept]
    if len(own) < FEWEST_STEPS:
        raise NotFound("interference hid the switches")
    # Only what changes the amplitude is used, because the carrier's phase wanders over so long a dwell.
    across = 1j * finals[own] / (np.linalg.norm(finals[own], axis=1, keepdims=True) + 1e-30)
    steps, twin_steps = (
        step - across * np.vecdot(across, step).real[:, None]
        for step in (finals[own] - finals[own - 1], _twin_steps(finals, own, twin))
    )
    sizes = np.vecdot(twin_steps, steps).real
    if sizes.sum() <= LEAST_LIKENESS * np.linalg.norm(steps) * np.linalg.norm(twin_steps):
        raise NotFound("the switches leave no trace")

    # A window of one symbol slides over each step. In time, the projection is a product with the step's own symbol.
    factors = waveform.advance(pulses[own] * waveform.drift(pilots.offset)) * waveform.pilot / pilots.noise_powers**0.5
    templates = waveform.modulate(twin_steps * factors) * np.sqrt(waveform.subcarriers) / RMS
    index = (pulses[own] - dwell / 2).astype(int)[:, None] + np.arange(int(1.5 * dwell))
    heard = centred.take(index, mode="clip") * phasor(-pilots.offset * index)
    along = (heard * np.take_along_axis(templates, index % size, axis=1).conj()).real
    # No mixture of two patterns is stronger than the stronger one, so what is stronger holds a burst.
    levels = np.abs(finals) ** 2 @ pilots.noise_powers + noise.sample_power(waveform)
    limits = noise_limit(size) * np.maximum(levels[own], levels[own - 1])[:, None]

    # The pulses place the switches only to a few hundredths of a dwell, and any drift would look like settling.
    times = np.linspace(-BEFORE * dwell, AFTER * dwell - size, POINTS)
    drift = 0.0
    levers = own - np.average(own, weights=sizes**2)
    for _ in range(3):
        places = (dwell / 2 + times + np.clip(drift * levers, -0.1 * dwell, 0.1 * dwell)[:, None]).astype(int)
        clean = _sliding(np.abs(heard) ** 2, places, size) <= limits
        left = np.vecdot(twin_steps, finals[own]).real[:, None] - _sliding(along, places, size)
        usual = np.outer(sizes, (left * clean).sum(axis=0) / np.maximum(sizes @ clean, 1e-30))
        late = ((left - usual) * clean)[:, np.abs(times) < 0.1 * dwell].sum(axis=1) * (times[1] - times[0])
        drift += (sizes * levers) @ late / np.sum((sizes * levers) ** 2)

    def time_constant(chosen: np.ndarray) -> float:
        weights = np.maximum(sizes[chosen] @ clean[chosen], 1e-30)
        return _fit_step(times, (left * clean)[chosen].sum(axis=0) / weights, weights, size) / waveform.sample_rate_hz

    part = np.minimum(own, twin) % PARTS
    without = [time_constant(part != index) for index in range(PARTS)]
    return Settling(time_constant(part >= 0), float(np.sqrt((PARTS - 1) * np.var(without))))


def _twin_steps(finals: np.ndarray, own: np.ndarray, twin: np.ndarray) -> np.ndarray:
    """The steps into the windows `twin`, turned to the phase and the delay of those into `own`."""
    overlaps = finals[own] * finals[twin].conj() + finals[own - 1] * finals[twin - 1].conj()
    overlaps = np.where((twin > own)[:, None], overlaps, overlaps.conj())
    common = np.exp(1j * np.angle(overlaps.sum(axis=1, keepdims=True)))
    turns = common * np.exp(1j * np.angle(np.sum(overlaps * common.conj(), axis=0)))
    return (finals[twin] - finals[twin - 1]) * np.where((twin > own)[:, None], turns, turns.conj())


def _sliding(values: np.ndarray, places: np.ndarray, size: int) -> np.ndarray:
    """The mean of each row over the `size` samples after each of its places."""
    sums = np.cumsum(values, axis=1, dtype=float)
    return (np.take_along_axis(sums, places + size, axis=1) - np.take_along_axis(sums, places, axis=1)) / size


def _fit_step(times: np.ndarray, profile: np.ndarray, weights: np.ndarray, size: int) -> float:
    """The time constant of a step, seen through a window of `size`, by a search that closes in on it."""
    weights = weights / weights.sum()
    profile = profile - weights @ profile
    grid = np.linspace(-1, 1, 13)
    onset = times[0] / 3
    onset_reach = -times[0]
    log_tau = log_reach = np.log(times[-1]) / 2
    for zoom in range(8):
        onsets = onset + onset_reach * grid
        log_taus = log_tau + log_reach * grid
        tau = np.exp(log_taus)[:, None, None]
        opens = times - onsets[:, None]
        closes = times + size - onsets[:, None]
        model = np.minimum(closes, 0) - np.minimum(opens, 0)
        model = model + tau * (np.exp(-np.maximum(opens, 0) / tau) - np.exp(-np.maximum(closes, 0) / tau))
        model -= (model @ weights)[..., None]
        match = model @ (weights * profile) / np.sqrt(model**2 @ weights + 1e-30)
        row, column = divmod(int(match.argmax()), len(grid))
        onset = onsets[column]
        onset_reach = onset_reach * 0.4
        if zoom > 1:  # until the onset is near, a slow step fits a misplaced fast one best
            log_tau = log_taus[row]
            log_reach = log_reach * 0.45
    return float(np.exp(log_tau))
