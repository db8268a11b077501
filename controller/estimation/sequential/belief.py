"""One link's gains from power readings, which share no phase, as a Gaussian belief.

In each band of subcarriers, reading p has the magnitude y[p] = |z[p]| + noise, with z[p] = gains @ r[p] + direct.
About the phase u[p] that the belief gives z[p], that is linear: y[p] = Re(conj(u[p]) z[p]). So the fit is a Gaussian
process over the readings (Rasmussen and Williams, 2006, chapters 2 and 5), whose covariance is

    Re(conj(u[p]) u[q] K[p, q]) / 2 + noise,    K = sum over parts of (its covariance by pattern) * (by time).

The parts are the aperture's structure, its diffuse scattering and the direct path. Each update takes one step on the
phases, and one on every variance by MacKay's rule: times what the readings show of it, over what the model expects.
"""

from dataclasses import dataclass, fields

import numpy as np
from scipy.linalg import blas, lapack

from controller.estimation.estimate import Rejected
from controller.estimation.sequential.aperture import Aperture
from controller.estimation.sequential.bands import Bands

FIRST_STEPS = 3  # of the fit to the first batch; each later one starts from the last fit, and takes one
JITTER = 2e-5  # the squared share by which magnitudes are expected to jitter: 0.04 dB rms. It is then learnt
MOST_JITTER, MOST_NOISE = 1e-2, 1e3  # the noise's scale is learnt too, from 1
# With fewer readings than elements, scattering can pass for noise. So the noise and the jitter have a prior, worth this
# many readings that showed no more of them than expected.
NOISE_PRIOR = 8.0
RESCALING = 3e-3  # the squared share by which magnitudes may step when a receiver's gain or noise floor does: 0.5 dB
MOTION_SPANS = np.array([np.inf, 16.0, 2.0, 0.25])  # correlation times, in soundings; a part is a mixture of them
LEAST_MOTION = 1e-5  # the share that each keeps, so that it can grow again
OUTLIER_SIGMAS = 4.0  # a reading this far from what the others predict is as good as dropped
JUMP_SHARE, JUMP_SIGMAS = 0.1, 4.0  # a batch that misses by less, of the surface's part or of the doubt, is no jump
DRAWS = 16  # of the error, for its spread
ANCHOR_AMONG = 16  # of the latest readings, the strongest has the phase that all others are counted from


@dataclass(frozen=True, eq=False)
class Readings:
    """Of one link, in order of time."""

    patterns: np.ndarray
    """(P, M) states."""
    snr: np.ndarray
    """(P, N); NaN for a reading that was spoilt."""
    variances: np.ndarray
    """(P,) the noise left on one subcarrier's response: one over the symbols that were averaged."""
    times_s: np.ndarray
    """(P,)."""
    scales: np.ndarray
    """(P,) labels. Readings share one if the receiver's gain and noise floor stayed the same between them."""

    def __len__(self) -> int:
        return len(self.times_s)

    def good(self, among: slice | np.ndarray = slice(None)) -> "Readings":
        """Those that were not spoilt."""
        rows = np.arange(len(self))[among]
        rows = rows[np.isfinite(self.snr[rows]).all(axis=1)]
        return Readings(*(vars(self)[f.name][rows] for f in fields(self)))

    def then(self, later: "Readings", most: int) -> "Readings":
        """The latest of both."""
        return Readings(*(np.concatenate([vars(self)[f.name], vars(later)[f.name]])[-most:] for f in fields(self)))


class Belief:
    def __init__(self, shape: tuple[int, int], dead: np.ndarray, table: np.ndarray, power: float, memory: int) -> None:
        """`power` is the mean SNR under random patterns, and `memory` the number of readings to keep."""
        self._table = table - table.mean()
        self._live = ~dead
        self._memory = memory
        diffuse = power / 2 / (np.count_nonzero(~dead) * float(np.var(table)))
        self._aperture = Aperture(shape, diffuse)
        self._direct = power
        self._jitter = JITTER
        self._noise = 1.0
        self._motion = np.tile(np.where(np.isinf(MOTION_SPANS), 1.0, 10 * LEAST_MOTION), (3, 1))
        self._jumps = np.zeros(0)  # for each reading, minus the log of the correlation that jumps since then have left
        self.readings: Readings | None = None
        self.bands = Bands(np.zeros(1, int))
        self.mean = np.zeros((1, len(dead) + 1), complex)
        """(B, M + 1) at the last reading, for `reflections`. With two states, a band may as well be its conjugate."""

    def reflections(self, patterns: np.ndarray) -> np.ndarray:
        """Less the states' mean, which counts as part of the direct path, as the dead elements do."""
        return self._table[patterns] * self._live

    def responses(self, patterns: np.ndarray) -> np.ndarray:
        """(B, P) what the mean gives under (P, M) states."""
        return self.mean[:, :-1] @ self.reflections(patterns).T + self.mean[:, -1:]

    def noise(self, power: float) -> float:
        """The variance of one band's magnitude, at this SNR."""
        return self._noise * self._pooled_noise + self._jitter * power

    def still_true(self, new: Readings, rng: np.random.Generator) -> float:
        """The channel's correlation across a jump just before these readings, as when someone steps in; 1 if none."""
        predicted = self.responses(new.patterns)
        misses = np.mean((np.sqrt(self.bands.pool(new.snr)).T - np.abs(predicted)) ** 2, axis=0)
        share = np.sqrt(np.median(misses) / (np.mean(np.abs(predicted - self.mean[:, -1:]) ** 2) + 1e-300))
        if share < JUMP_SHARE:
            return 1.0
        errors = self.errors(DRAWS, new.patterns[0], rng)
        doubt = np.mean(np.abs(errors[..., :-1] @ self.reflections(new.patterns).T + errors[..., -1:]) ** 2) / 2
        expected = doubt + self.noise(float(np.mean(np.abs(predicted) ** 2)))
        return max(1 - float(share), 0.0) if np.median(misses) > JUMP_SIGMAS**2 * expected else 1.0

    def update(self, new: Readings, sounding_s: float, still_true: float = 1.0) -> None:
        """Takes in more readings. `sounding_s` is roughly how long a sounding takes, as the scale of any motion."""
        first = self.readings is None
        self.readings = readings = new if self.readings is None else self.readings.then(new, self._memory)
        bands = Bands.suiting(readings.snr, readings.variances)
        kept = len(readings) - len(new)
        if first:  # patterns that differ in few elements have nearly one phase
            self._phases = np.ones((bands.count, len(new)), complex)
            self._doubts, self._outliers = np.zeros((2, bands.count, len(new)))
        else:
            self._aperture.follow(self.mean[:, :-1])
            rows = self.bands.of[bands.centres]
            old = slice(self._phases.shape[1] - kept, None)
            self._phases = np.hstack([self._phases[:, old], _unit(self.responses(new.patterns))])[rows]
            self._doubts = np.pad(self._doubts[rows, old], ((0, 0), (0, len(new))))
            self._outliers = np.pad(self._outliers[rows, old], ((0, 0), (0, len(new))))
        self.bands = bands
        self._jumps = np.append(self._jumps - np.log(still_true), np.zeros(len(new)))[-len(readings) :]
        for _ in range(FIRST_STEPS if first else 1):
            self._step(readings, sounding_s)

    def errors(self, count: int, pattern: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """(B, count, M + 1) draws of the truth less the mean, by Matheron's rule: a prior draw less its own fit.

        The bands share their draws, in phase under `pattern`, since their true errors are far from independent.
        """
        prior = rng.standard_normal((count, len(self._variances), 2)) @ [1, 1j] * np.sqrt(self._variances / 2)
        seen = prior @ self._seen.T
        errors = []
        turns = _unit(self.responses(pattern[None]))
        for turn, (phases, inverse, rest) in zip(turns, self._fits, strict=True):
            made_up = (seen * turn * phases.conj()).real + rng.standard_normal(seen.shape) * np.sqrt(rest)
            errors.append(self._links(turn * prior - self._weights(made_up @ inverse * phases)))
        return np.array(errors)

    def _step(self, readings: Readings, sounding_s: float) -> None:
        count = len(readings)
        aperture = self._aperture
        magnitudes = np.sqrt(self.bands.pool(readings.snr)).T
        noises = readings.variances / 2 / self.bands.widths[:, None]
        self._pooled_noise = float(noises.mean())
        # One more row says that the anchor has no part at right angles to its phase, which fixes the common phase.
        recent = np.log1p(magnitudes[:, -ANCHOR_AMONG:] ** 2).sum(axis=0)
        anchor = count - len(recent) + int(recent.argmax())
        rows = np.append(np.arange(count), anchor)
        reflections = self.reflections(readings.patterns[rows])
        times_s = readings.times_s[rows]
        shapes = aperture.responses(reflections)

        lags = np.abs(np.subtract.outer(times_s, times_s)) / sounding_s
        fading = np.array([(1 + lags / span) * np.exp(-lags / span) for span in MOTION_SPANS])  # Matern 3/2
        fading *= np.exp(-np.abs(np.subtract.outer(self._jumps[rows], self._jumps[rows])))
        by_time = np.tensordot(self._motion, fading, 1)
        used = aperture.structured > 1e-2 * aperture.diffuse
        structured = aperture.structured * used
        by_pattern = (
            (shapes[:, used] * structured[used]) @ shapes[:, used].conj().T,
            aperture.diffuse * reflections @ reflections.conj().T,
            np.full(lags.shape, self._direct),
        )
        kernel = np.einsum("kpq,kpq->pq", by_pattern, by_time)
        rescaled = np.equal.outer(readings.scales, readings.scales) * (readings.scales != readings.scales[-1])

        now = by_time[:, count - 1]
        self._variances = np.append(structured + aperture.scattered, self._direct)
        lasting = np.outer(now[0], structured) + np.outer(now[1], aperture.scattered)
        self._spread = np.column_stack([shapes * lasting, now[2] * self._direct])
        self._seen = self._spread / self._variances.clip(1e-300)
        moved = (kernel.diagonal().real - np.abs(self._seen) ** 2 @ self._variances).clip(0) / 2

        self._fits = []
        band_weights = []
        expected = np.zeros_like(kernel)
        noise_shown = np.zeros((2, 2))
        for band, (magnitude, noise) in enumerate(zip(magnitudes, noises, strict=True)):
            phases = np.append(self._phases[band], 1j * self._phases[band, anchor])
            turns = np.outer(phases.conj(), phases)
            turned = kernel * turns / 2
            # A phase in doubt by a variance of d leaves y cos(error): the mean y exp(-d / 2), and some variance.
            in_phase = np.exp(-self._doubts[band] / (magnitude**2 + noise))
            noise_parts = np.array([self._noise * noise, self._jitter * magnitude**2])
            diagonal = noise_parts.sum(axis=0) + (magnitude * (1 - in_phase)) ** 2 / 2 + self._outliers[band]
            diagonal = np.append(diagonal, noise_parts[:, anchor].sum()) + 1e-12 * turned[-1, -1].real
            covariance = turned.real + np.diag(diagonal)
            covariance[:-1, :-1] += RESCALING * rescaled * np.outer(magnitude, magnitude)
            whitener = _whitener(covariance)
            inverse = whitener.T @ whitener
            coefficients = inverse @ np.append(magnitude * np.sqrt(in_phase), 0)

            across = blas.dtrmm(1.0, whitener, turned.imag, lower=True)
            self._doubts[band] = (turned.diagonal().real - np.einsum("pq,pq->q", across, across)).clip(0)[:-1]
            precision = inverse.diagonal()[:-1]
            missed = (coefficients[:-1] / precision) ** 2  # by a fit to all the other readings
            self._outliers[band] = missed * (missed > OUTLIER_SIGMAS**2 * (1 / precision - self._outliers[band]))
            noise_shown += noise_parts @ np.array([coefficients[:-1] ** 2, precision]).T
            expected += inverse * turns.conj()
            band_weights.append(coefficients * phases)
            self._fits.append((phases, inverse, diagonal + moved))

        weights = np.array(band_weights)
        self._phases = _unit(weights @ kernel.T)[:, :-1]
        self.mean = self._links(self._weights(weights))

        seen, mean = noise_shown.T / self.bands.count
        usual = np.array([1 / self._noise, JITTER / self._jitter])
        noise_step, jitter_step = _step_of(seen + NOISE_PRIOR * usual, mean + NOISE_PRIOR)
        self._noise = min(self._noise * noise_step, MOST_NOISE)
        self._jitter = min(self._jitter * jitter_step, MOST_JITTER)
        shown = weights.T @ weights.conj()
        self._learn_shapes(shapes, shown * by_time[0], expected * by_time[0])
        self._learn_motion(by_pattern, fading, shown, expected)

    def _learn_shapes(self, shapes: np.ndarray, shown: np.ndarray, expected: np.ndarray) -> None:
        bands = self.bands.count
        single = shapes.astype(np.complex64)
        scale = np.abs(expected).max()
        seen, mean = (
            scale * np.vecdot(single.T, ((matrix / scale).astype(np.complex64) @ single).T).real.astype(float)
            for matrix in (shown, expected)
        )
        mean = mean.clip(1e-9 * mean.max() + 1e-300)
        self._aperture.learn(seen.clip(0), mean, mean / (4 * bands), min(bands, 2))

    def _learn_motion(
        self, by_pattern: tuple[np.ndarray, ...], fading: np.ndarray, shown: np.ndarray, expected: np.ndarray
    ) -> None:
        """Each part's mixture of correlation times, and with it the diffuse part's whole variance."""
        for part, pattern in enumerate(by_pattern):
            seen, mean = (np.tensordot(fading, (pattern * matrix.conj()).real, 2) for matrix in (shown, expected))
            shares = self._motion[part] * _step_of(seen, mean)
            if part == 1:
                self._aperture.diffuse *= shares.sum()
            shares = (shares / shares.sum()).clip(LEAST_MOTION)
            self._motion[part] = shares / shares.sum()

    def _weights(self, coefficients: np.ndarray) -> np.ndarray:
        """(R, K + 1) of the shapes and the direct path."""
        return (coefficients.conj() @ self._spread).conj() / 2

    def _links(self, weights: np.ndarray) -> np.ndarray:
        return np.hstack([self._aperture.gains(weights[:, :-1]), weights[:, -1:]])


def _whitener(covariance: np.ndarray) -> np.ndarray:
    """The inverse of the lower Cholesky factor. Raises Rejected if more than rounding keeps that from existing."""
    for loading in (0.0, 1e-12, 1e-9, 1e-6):
        factor, failed = lapack.dpotrf(covariance + np.diag(loading * covariance.diagonal()), lower=True)
        if not failed and np.isfinite(factor.diagonal()).all():
            return lapack.dtrtri(factor, lower=True)[0]
    raise Rejected("the fit to the readings broke down numerically, and starts afresh")


def _step_of(seen: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """The factor on a variance: the root of MacKay's, which keeps it from swinging."""
    return np.sqrt((seen.clip(0) + 1e-100) / (expected.clip(0) + 1e-100)).clip(0.3, 10)


def _unit(values: np.ndarray) -> np.ndarray:
    return np.exp(1j * np.angle(values))
