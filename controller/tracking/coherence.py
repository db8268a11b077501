"""Measuring a link's coherence time from how its estimates differ."""

import math

SMOOTHING = 0.15  # the share of each new fit, so that the figure follows a change in about seven cycles
MODEL_ERROR = 0.004  # no distance is trusted to better than this: a real correlation is only roughly Gaussian
FADED = -math.log(0.3)  # a correlation below 0.3 only bounds the decay: a line of sight keeps it from falling further
REFUTED = 1 / 25  # a fit this far under the present decay replaces it: the disturbance behind that has passed
NOISIEST = 0.95  # the greatest share of an estimate's power that is believed to be noise
OUTRUN = 2.5  # the decay is then taken as this many times that bound, until a shorter period measures it


def coherence_s(decay: float) -> float:
    """The lag at which one link's correlation is 0.5, and so a cascade's, exp(-decay lag^2), is 0.25."""
    return math.sqrt(math.log(4) / decay) if decay > 0 else math.inf


class Coherence:
    """Two estimates a lag apart correlate as exp(-noise - decay lag^2). Both terms are fitted to what is measured."""

    def __init__(self) -> None:
        self.decay: float | None = None
        """Per second squared; None until two estimates have been compared."""
        self.faded = False
        """Whether the newest estimate has little in common with the one before."""
        self._updates = 0

    def update(self, lags_s: list[float], correlations: list[float], noise_share: float, sudden: bool) -> None:
        """Takes in the newest estimate's correlation with the earlier ones, the latest last."""
        noise = -math.log1p(-min(noise_share, NOISIEST))
        points = [(lag**2, -math.log(min(max(one, 1e-3), 1))) for lag, one in zip(lags_s, correlations, strict=True)]
        square, distance = points[-1]
        faded_before, self.faded = self.faded, distance - noise > FADED
        if self.faded and (self.decay is None or (faded_before and self.decay * square < FADED)):
            self.decay, self._updates = OUTRUN * distance / square, 2
        elif not self.faded and not sudden:
            self._fit([(0.0, noise), *(point for point in points[:-1] if point[1] - noise <= FADED / 2), points[-1]])

    def _fit(self, points: list[tuple[float, float]]) -> None:
        """Fits distance = noise + decay lag^2 to (lag^2, distance) points, in relative error."""
        weighted = [(1 / (y + MODEL_ERROR) ** 2, x, y) for x, y in points]
        centre = sum(w * x for w, x, _ in weighted) / sum(w for w, _, _ in weighted)
        spread = sum(w * (x - centre) * x for w, x, _ in weighted)
        decay = max(sum(w * (x - centre) * y for w, x, y in weighted) / (spread + 1e-300), 0.0)
        self._updates = 1 if decay < REFUTED * (self.decay or 0.0) else self._updates + 1
        share = max(1 / self._updates, SMOOTHING)
        self.decay = (1 - share) * (self.decay or 0.0) + share * decay
