"""Receiving the pilot through interference.

The pilot is one symbol, repeated with no prefix, so any window of an FFT's length holds all of it. Under one pattern

    y[k] = exp(j k turn) s + w[k] + b[k]

for symbols k, where w is the noise that `Noise` describes plus the radios' own distortion, and b is a burst or nothing.
A symbol that differs from both its neighbours by more than w explains holds a burst, and is weighed down.
"""

import math
from dataclasses import dataclass
from functools import cache, cached_property
from types import ModuleType

import numpy as np

from controller.ofdm.noise import Noise, noise_limit
from controller.ofdm.waveform import MAX_OFFSET, Waveform

DISTORTION = 0.03  # of a symbol's power: what 10 degrees of phase jitter would do, ten times the jitter of two Plutos
CLIPPING_DISTORTION = 0.3  # even a hard limiter leaves 80% of a pilot's power repeating; a burst repeats nothing
USABLE_SHARE = (
    0.25  # a window that keeps less of its symbols' worth is lost: taking it again is cheaper than trusting it
)


@dataclass(frozen=True, eq=False)
class Pilots:
    responses: np.ndarray
    """(P, N) each window's gain, scaled so that one clean symbol has a noise of 1 on every subcarrier."""
    variances: np.ndarray
    """(P,) the noise of each response: 1 / symbols, or more where symbols were damaged."""
    symbols: int
    offset: float
    """The carrier offset in cycles per sample."""
    noise_powers: np.ndarray
    """(N,) the noise and steady interference by whose roots the responses were divided."""
    scatter: float
    """How much clean symbols differ from each other, over what the noise explains. Distortion takes it above 1."""
    lost: float
    """The share of the symbols' worth that bursts took."""

    @cached_property
    def usable(self) -> np.ndarray:
        """(P,) bool."""
        return self.variances <= 1 / (USABLE_SHARE * self.symbols)

    @property
    def sinr(self) -> np.ndarray:
        """(P, N) squared gains, less what the noise adds to them."""
        return np.maximum(np.abs(self.responses) ** 2 - self.variances[:, None], 0)


@cache
def kernels() -> ModuleType:
    from controller.receiver_kernels import windows

    return windows


def receive_windows(centred: np.ndarray, starts: np.ndarray, symbols: int, waveform: Waveform, noise: Noise) -> Pilots:
    """Responses of windows of 2 or more symbols, at `starts` in what `noise.remove` left of one capture.

    They share one reference of phase and of time, as far as the carrier offset accounts for both.
    """
    compiled, size, count = kernels(), waveform.fft_size, len(starts)
    if symbols < 2 or starts[0] < 0 or starts[-1] + symbols * size > len(centred):
        raise ValueError(f"windows of {symbols} symbols do not fit in {len(centred)} samples")
    parts, weights, variances = centred.view(np.float32), np.empty((count, symbols)), np.empty(count)
    energy = noise.sample_power(waveform) * size
    turn, scatter, lost = compiled.weigh_symbols(
        parts, starts, size, energy, noise_limit(size), DISTORTION, weights, variances
    )
    spectra = np.empty((2, size, count), np.float32)
    turns = compiled.window_spectra(parts, starts, weights, turn, spectra) / (2 * math.pi)

    reach = min(MAX_OFFSET * waveform.carrier_hz / waveform.sample_rate_hz * size + 0.5, size / 2)
    low, high = math.ceil(-reach - turns), math.floor(reach - turns)
    shift = compiled.whole_bins(spectra, variances, waveform.bins, waveform.pilot, low, high)
    offset = (turns + shift) / size
    noise_powers = noise.per_subcarrier(waveform, offset)
    responses = np.empty((count, waveform.subcarriers), np.complex64)
    compiled.pick_subcarriers(
        spectra, waveform.bins, shift, waveform.pilot, noise_powers, starts, offset, waveform.drift(offset), responses
    )
    return Pilots(responses, variances, symbols, offset, noise_powers, scatter, lost)


def receive_captures(captures: list[np.ndarray] | np.ndarray, waveform: Waveform, noise: Noise) -> Pilots:
    """A response for each raw capture of one link, all of one length. Each has its own unknown phase and delay."""
    centred = np.concatenate([noise.remove(samples, waveform) for samples in captures])
    length = len(captures[0])
    return receive_windows(centred, length * np.arange(len(captures)), length // waveform.fft_size, waveform, noise)


def steady_peak(samples: np.ndarray, waveform: Waveform, noise: Noise) -> float:
    """The largest I or Q of a raw capture of pilots, leaving out the bursts. This is what the AGC must fit in."""
    size = waveform.fft_size
    unrepeated = noise_limit(size) * noise.sample_power(waveform) + 2 * noise.tone_power
    parts = noise.spread_narrow_bursts(samples, waveform).view(np.float32)
    return kernels().steady_peak(parts, size, 2 * size * (unrepeated + 2 * abs(noise.dc) ** 2), CLIPPING_DISTORTION)
