"""What to expect of a link's gains across the surface, learnt from the readings themselves.

The gains are a sum of shapes with independent complex Gaussian weights:

- every plane wave of the 2-D DFT, each with the variance `diffuse`. Alone, that is rich scattering;
- more of those plane waves that the readings single out;
- one curved wavefront, and its smooth distortions: the line of sight in the near field.

Nothing here knows the carrier or the spacing, since directions and curvatures are in radians per element.
"""

import numpy as np
import scipy  # which loads each of its parts at first use, so that a run that needs none starts sooner

# A plane wave's variance is `diffuse` times one plus one of these levels, with these prior odds. The odds are long, so
# that chance peaks in rich scattering are not believed, and shorten beside a wave that is believed.
LEVELS = np.array([0.0, 2.0, 8.0, 32.0, 128.0])[:, None]
ODDS = np.array([1.0, 3e-3, 1e-3, 3e-4, 1e-4])[:, None]
NEIGHBOUR_ODDS = 0.3
WAVEFRONT_NATS = 9.0  # the evidence that the best of some ten thousand wavefronts has by chance
CURVATURE_RAD = 0.6  # searched, at the edge, per element of the longer side: radios as near as 1.3 sides, at lambda / 2
MOST_CURVATURES = 41
FORESHORTENING = ((1.0, 1.0), (0.6, 1.0), (1.0, 0.6))  # of the curvature across and down, for oblique radios
STEP = 0.7  # of the way to each new variance: shapes that overlap would otherwise overshoot together


class Aperture:
    def __init__(self, shape: tuple[int, int], diffuse: float) -> None:
        self.diffuse = diffuse
        self._shape = shape
        self._size = shape[0] * shape[1]
        self._places = np.indices(shape).reshape(2, -1)
        down, across = (2 * self._places + 1 - np.array(shape)[:, None]) / max(shape)
        bends = np.array([across, down, across**2, down**2, across * down])
        bends = scipy.linalg.orth((bends - bends.mean(axis=1, keepdims=True)).T).T
        self._envelopes = np.vstack([np.full(self._size, self._size**-0.5), bends])
        most_rad = CURVATURE_RAD * max(shape)
        edges_rad = np.linspace(-most_rad, most_rad, min(2 * int(most_rad) + 1, MOST_CURVATURES))
        self._curves = np.array([edge * (x * across**2 + y * down**2) for edge in edges_rad for x, y in FORESHORTENING])
        self._flatteners = np.exp(-1j * self._curves).astype(np.complex64)
        self._wavefronts = self._envelopes.astype(complex)
        self.structured = np.zeros(self._size + len(self._envelopes))
        """(K,) each shape's variance beyond the diffuse part: the plane waves, then the wavefront's."""

    @property
    def scattered(self) -> np.ndarray:
        """(K,) each shape's variance in the diffuse part."""
        return self.diffuse * (np.arange(len(self.structured)) < self._size)

    def responses(self, reflections: np.ndarray) -> np.ndarray:
        """(P, K) what each shape gives under (P, M) reflections."""
        return np.hstack([self._transform(reflections), reflections @ self._wavefronts.T])

    def gains(self, weights: np.ndarray) -> np.ndarray:
        """(R, M) from the shapes' (R, K) weights."""
        return self._transform(weights[:, : self._size]) + weights[:, self._size :] @ self._wavefronts

    def follow(self, gains: np.ndarray) -> None:
        """Moves the wavefront to the one that best matches the bands' (B, M) gains: by a grid, then by its phase."""
        common = np.linalg.eigh(gains @ gains.conj().T)[1][:, -1].conj() @ gains
        padded = 2 * np.array(self._shape)
        flattened = self._flatteners * (common / (np.abs(common).max() + 1e-300)).astype(np.complex64)
        spectra = np.abs(scipy.fft.fft2(flattened.reshape(-1, *self._shape), tuple(padded)))
        curve, *peak = np.unravel_index(spectra.argmax(), spectra.shape)
        phase = self._curves[curve] + 2 * np.pi * (peak / padded) @ self._places
        for _ in range(5):
            left = common * np.exp(-1j * phase)
            error = (left / (left.mean() + 1e-300)).imag
            phase += np.clip(self._envelopes @ error @ self._envelopes, -0.7, 0.7)
        self._wavefronts = np.exp(1j * phase) * self._envelopes

    def learn(self, seen: np.ndarray, expected: np.ndarray, precision: np.ndarray, looks: float) -> None:
        """One step of sparse Bayesian learning (Tipping, 2001), with a spike and slabs in place of its flat prior.

        seen, expected: (K,) the power of the whitened readings along each shape, and its mean under this prior.
        precision: (K,) what the readings tell of each weight, as one over a variance.
        looks: how many independent draws of the weights the bands amount to.
        """
        size = self._size
        # Each shape is judged as if it were left out, or it would explain its own evidence away.
        unexplained = 1 - np.minimum(self.structured * precision, 0.98)
        excess = seen / expected / unexplained
        precision = precision / unexplained

        snr = self.diffuse * LEVELS * precision[:size]
        nats = looks * (excess[:size] * snr / (1 + snr) - np.log1p(snr))
        likelihoods = np.exp(nats - nats.max(axis=0))
        chances = np.zeros_like(nats)
        for _ in range(3):
            chances = likelihoods * (ODDS + NEIGHBOUR_ODDS * self._around(chances))
            chances /= chances.sum(axis=0)
        planes = self.diffuse * (chances * LEVELS).sum(axis=0)

        peak = max(excess[size], 1.0)
        believed = scipy.special.expit(looks * (peak - 1 - np.log(peak)) - WAVEFRONT_NATS)
        curved = believed * np.maximum(excess[size:] - 1, 0) / precision[size:]
        curved[1:] = curved[1:].sum() / max(len(curved) - 1, 1)
        self.structured += STEP * (np.concatenate([planes, curved]) - self.structured)

    def _transform(self, rows: np.ndarray) -> np.ndarray:
        return scipy.fft.fft2(rows.reshape(-1, *self._shape), norm="ortho").reshape(len(rows), -1)

    def _around(self, values: np.ndarray) -> np.ndarray:
        """(R, M) the weighted mean over each plane wave's eight neighbours."""
        total = values.reshape(-1, *self._shape)
        for axis in (1, 2):
            total = scipy.ndimage.convolve1d(total, [0.5, 1.0, 0.5], axis=axis, mode="wrap")
        return np.maximum(total.reshape(values.shape) - values, 0) / 3
