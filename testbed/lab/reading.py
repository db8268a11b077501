"""What `Lab.measure` returns."""

from dataclasses import dataclass, field

import numpy as np

FLOOR_DB = -60.0  # stands for an SNR of zero, which JSON could not hold
BANDS = 8  # neighbouring subcarriers are averaged: that lowers the noise, and keeps a room's frequency diversity


@dataclass(frozen=True, eq=False)
class Reading:
    """SNRs measured by pilots, over each subcarrier's noise and steady interference."""

    snr_db: dict[str, np.ndarray]
    """(N,) SNRs in dB for each link: `relay`, `forward` and `overheard`, or `link` on a plain link; -60 at least."""
    sum_bits: float | None
    """The sum over subcarriers of log2(1 + SNR), end to end; None unless every hop was measured.

    On a relay, that is under the matching that `apply` was given, or after `show` under the best one.
    """
    clipped: bool
    """Whether a receiver still clipped after its gain was lowered, which makes its SNRs too low."""
    times_s: tuple[float, ...]
    """When each measured slot was heard, in seconds on the bench's clock."""
    lost_to_interference: float = 0.0
    """The share of the pilots, 0 to 1, that bursts of interference destroyed. They were left out, or taken again."""
    jammed: bool = False
    """Whether bursts destroyed every try at some link, whose SNRs are then not to be trusted."""
    doubt: str | None = None
    """Any other reason why the SNRs may be wrong, such as a meter that repeats an old reading, with the cure."""
    response: dict[str, np.ndarray] = field(default_factory=dict)
    """(N,) complex gains over the noise for each link, whose squares are the SNRs but for the noise in them.

    Radios share no clock, so each reading has an unknown phase and delay of its own: a straight line in the phase
    across the subcarriers. A network analyser's readings share one phase. A power has none, and is given as real.
    """

    @property
    def doubtful(self) -> bool:
        """Whether there is a `doubt`."""
        return self.doubt is not None


def in_bands(powers: np.ndarray) -> np.ndarray:
    """(P, at most BANDS) of (P, N)."""
    return np.stack([band.mean(axis=1) for band in np.array_split(powers, min(BANDS, powers.shape[1]), axis=1)], axis=1)


def to_db(snr: np.ndarray) -> np.ndarray:
    return 10 * np.log10(np.maximum(snr, 10 ** (FLOOR_DB / 10)))
