"""One link's gains from captures of a repeating sweep of two-state patterns.

The response to pattern p in window d is modelled as

    y[d, n] = exp(j (phase[d] + slope * d * n)) * (constant[n] + sum over groups of sign[p, g] * gain[g, n]) + w[d, n]

where w has the variance that the receiver reports for that window. The reference pattern, which returns every few
windows, gives the phase and the slope. Least squares over the patterns that survived gives the gains.
"""

import math
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from controller.estimation.estimate import Estimate, Interfered, NotFound, Rejected
from controller.estimation.protocol import Estimator
from controller.estimation.sweep.denoise import denoise
from controller.estimation.sweep.denoise import kernels as gain_kernels
from controller.estimation.sweep.sequence import Layout, amplitudes, find_start
from controller.estimation.sweep.switching import dwell_symbols, find_switches, kernels
from controller.ofdm.noise import Noise, noise_limit
from controller.ofdm.pilots import Pilots, receive_windows
from controller.ofdm.waveform import Waveform, phasor

# Equal patterns may differ by this many times their noise, plus this share of the signal's power: more than a radio's
# distortion, or the motion of a channel that can be followed, explains. Beyond it, samples were lost or a gain jumped.
MISFIT_NOISE, MISFIT_SHARE = 3.0, 0.05
MOST_MISSING = 0.4  # of the patterns: an estimate without them loses 2 dB, so the last good pattern is the better bet
MOST_JITTER = 0.1  # squared radians of phase that the references may leave unknown: 10% of error in every gain
# Bursts hide a capture's start with a chance of about twice the share that they took. They are blamed for a sweep
# that was not found if the chance that they hid it in every capture is above this.
HIDDEN_CHANCE = 0.03
AUDIBLE = 4.0  # where patterns are usually this much stronger than silence, few are that faint by chance
RIDGE = 1e-3  # of one pattern's weight: it sets what no pattern measured to zero, and moves nothing else


@dataclass(frozen=True, eq=False)
class _Fit:
    """One capture, or several, averaged by kind of pattern."""

    means: np.ndarray
    """(kinds, N)"""
    weights: np.ndarray
    """(kinds,) the inverse of each mean's noise; 0 if it was lost."""
    noise_powers: np.ndarray
    white: float
    """How many times the noise its clean symbols scatter by."""
    residual: float
    """How many times the noise its equal patterns differ by, as far as chance does not explain it."""
    jitter: float
    """The variance of the carrier's phase that the references could not follow."""


class SweepEstimator:
    """Gathers captures of one sweep, so that each fills in what bursts destroyed in the others."""

    def __init__(self, layout: Layout, dwell_samples: float, waveform: Waveform, settle_samples: float = 0) -> None:
        """`dwell_samples` is nominal, and includes the `settle_samples` that are left out after each switch."""
        self._layout = layout
        self._waveform = waveform
        self._dwell = dwell_samples
        self._settle = settle_samples
        self._symbols = dwell_symbols(dwell_samples, waveform, settle_samples)
        self._fit: _Fit | None = None
        self._unplaced: list[Pilots] = []
        self._losses: list[float] = []
        self._misfit = self._uneven = False

    @property
    def lost(self) -> float:
        """The share of the captures' pilots that bursts destroyed."""
        return sum(self._losses) / len(self._losses)

    @property
    def missing(self) -> float:
        """The share of the different patterns that bursts have kept from every capture so far."""
        if self._fit is None:
            return float(math.prod(min(2 * lost, 1) for lost in self._losses) > HIDDEN_CHANCE)
        return 1 - np.count_nonzero(self._fit.weights) / len(self._fit.weights)

    def add(self, samples: np.ndarray, noise: Noise) -> None:
        """Takes in a raw capture of a period or more, which starts anywhere."""
        waveform = self._waveform
        centred = noise.remove(samples, waveform)
        switches = find_switches(centred, self._dwell, waveform)
        starts = switches.windows(self._symbols * waveform.fft_size, self._settle, len(centred))
        pilots = receive_windows(centred, starts, self._symbols, waveform, noise)
        _drop_silent_end(pilots)
        self._losses.append(pilots.lost)
        self._uneven |= bool(noise.tones or noise.excess)
        if self._place(pilots):  # a capture whose header was destroyed can now be told by its other patterns
            self._unplaced = [earlier for earlier in self._unplaced if not self._place(earlier)]
        else:
            self._unplaced.append(pilots)

    def estimate(self, denoised: bool = True) -> Estimate:
        """Raises Rejected."""
        fit = self._fit
        layout = self._layout
        waveform = self._waveform
        missing = self.missing
        if missing > MOST_MISSING:
            raise Interfered(f"interference destroyed {max(self.lost, 0.01):.0%} of the pilots, and too many patterns")
        if fit is None:
            raise Rejected("the sweep fits badly") if self._misfit else NotFound("the sweep was not found")
        if fit.jitter > MOST_JITTER:
            raise Rejected("the sweep's reference pattern is too faint to show the carrier's phase")

        inverse, noise_gain, unseen = self._inverse(fit.weights)
        compiled = gain_kernels()
        gains = np.empty((waveform.subcarriers, len(inverse)), np.complex64)
        compiled.remove_delay((inverse @ fit.means.view(np.float32)).view(np.complex64), waveform.bins, gains)
        variance = noise_gain * fit.white
        if denoised:
            variance *= denoise(gains, variance, waveform, fit.noise_powers if self._uneven else None)
        # What is not white, such as the channel's motion during the sweep, looks like signal and is never removed.
        variance += noise_gain * max(fit.residual - fit.white, 0)
        links = np.empty(gains.shape, complex)
        jitter = fit.jitter * noise_gain * self._symbols
        variance = compiled.to_links(gains, layout.scales, layout.middles, variance, jitter, unseen, links)
        powers = np.empty(fit.means.shape, np.float32)
        count = compiled.pattern_powers(fit.means, fit.weights, layout.random, powers)
        random = np.resize(powers[1:count], (layout.random.sum(), len(gains))) if missing else powers[1:count]
        return Estimate(links, variance, random, None, powers[0], self.lost, missing)

    def estimate_by(self, estimator: Estimator) -> Estimate:
        """With another estimator's gains. It gets the mean response to each different pattern, in one phase."""
        plain = self.estimate(denoised=False)
        fit = cast(_Fit, self._fit)
        layout = self._layout
        seen = fit.weights > 0
        reflections = layout.middles + layout.design[seen, :-1] / layout.scales
        return replace(
            plain, links=estimator(fit.means[seen], reflections, float(np.mean(1 / fit.weights[seen]))).links
        )

    def _place(self, pilots: Pilots) -> bool:
        """Whether the capture's start was found and its patterns were taken in."""
        layout, earlier = self._layout, self._fit
        known = None if earlier is None else np.where(earlier.weights[:, None] > 0, amplitudes(earlier.means), np.nan)
        if (start := find_start(pilots, layout, known)) is None:
            return False
        count = len(layout.repeats)
        means = np.zeros((count, self._waveform.subcarriers), np.complex64)
        weights = np.zeros(count)
        residual, freedom, signal, jitter = kernels().average_kinds(
            pilots.responses,
            pilots.variances,
            pilots.usable,
            layout.kinds,
            start,
            self._waveform.bins,
            1 / pilots.symbols,
            means,
            weights,
        )
        if not freedom:
            return False
        residual /= 1 + 2 / freedom**0.5
        if residual > MISFIT_NOISE + MISFIT_SHARE * signal * pilots.symbols:
            self._misfit = True
            return False
        fit = _Fit(means, weights, pilots.noise_powers, max(pilots.scatter, 1), residual, jitter)
        self._fit = fit if earlier is None else _merge(earlier, fit)
        return True

    def _inverse(self, weights: np.ndarray) -> tuple[np.ndarray, float, float]:
        """The (G + 1, kinds) least-squares solution, a gain's noise under it, and the share of the gains it misses.

        Lost patterns would shrink every gain by that share. They are scaled back, so that SNRs do not read low.
        """
        layout = self._layout
        if np.count_nonzero(weights) == len(weights):
            return layout.inverse, float(layout.noise_gains @ (1 / weights)), 0.0
        weighted = layout.design.T * weights
        ridge = np.full(len(weighted), RIDGE * self._symbols)
        ridge[-1] *= 1e-9  # a direct path may be of any size
        covariance = np.linalg.inv(weighted @ layout.design + np.diag(ridge))
        inverse = covariance @ weighted
        unseen = float(np.mean((covariance.diagonal() * ridge)[:-1]))
        inverse[:-1] /= 1 - unseen
        noise_gain = float(np.mean(inverse[:-1] ** 2 @ (1 / np.where(weights > 0, weights, 1))))
        return inverse.astype(np.float32), noise_gain, unseen


def _drop_silent_end(pilots: Pilots) -> None:
    """A radio that starts late goes on after the pilots have ended. Silence repeats itself, and so would look clean."""
    last = pilots.responses[-1]
    limit = noise_limit(pilots.responses.shape[1]) / pilots.symbols
    if np.vdot(last, last).real < limit * len(last):
        powers = np.mean(np.abs(pilots.responses) ** 2, axis=1)
        if np.median(powers) > AUDIBLE * limit:
            pilots.usable[np.flatnonzero(powers >= limit)[-1] + 1 :] = False


def _merge(earlier: _Fit, later: _Fit) -> _Fit:
    """Each capture has its own phase and delay. The patterns that both saw tie them on each subcarrier."""
    weights = earlier.weights + later.weights
    share = later.weights / np.maximum(weights, 1e-30)
    overlap = (earlier.weights * share) @ (earlier.means * later.means.conj())
    means = earlier.means + share[:, None] * (later.means * phasor(np.angle(overlap) / (2 * np.pi)) - earlier.means)
    levels = ((earlier.white, earlier.residual, earlier.jitter), (later.white, later.residual, later.jitter))
    return _Fit(means.astype(np.complex64), weights, earlier.noise_powers, *np.mean(levels, axis=0).tolist())
