"""How much of the time goes into learning the channel: the choice that promises the highest delivered rate."""

from dataclasses import dataclass

import numpy as np

from controller.tracking.coherence import coherence_s

GAP = 2.0  # the modem needs about 3 dB more than log2(1 + SINR) says
FADED_SHARE = 0.56  # Rayleigh fading carries as much as a steady channel with this share of its power
LONGEST_S = 4.0  # between two soundings, however still the room: someone may walk in
LONGEST_PROBED_S = 0.25  # probes cost so little that they can watch for that more often
FOCUSED_SHARE = 0.35  # of the coherence time: probes are found by the last estimate, of which 70% then still holds
STEPS = 1.2 ** np.arange(32)  # the periods that are tried, in units of the shortest
INSTANTS = (np.arange(8) + 0.5) / 8


@dataclass(frozen=True)
class Conditions:
    """Of the weakest hop. Powers are linear SNRs, as means over the subcarriers."""

    focused: float
    """Under a fresh answer."""
    direct: float
    scattered: float
    """The surface's part under a random pattern."""
    distortion: float
    """The radios' own errors, as a share of the signal's power."""
    decay: float
    """The gains correlate as exp(-decay lag^2)..."""
    steady: float = 0.0
    """...but never less than this, since a line of sight does not fade."""


@dataclass(frozen=True)
class Way:
    """One way of learning the channel."""

    rounds: int
    """Of probes; 0 for a full sounding."""
    shortest_s: float
    """The period with nothing in between."""
    lost_s: float
    """The time without data in each period."""
    age_s: float
    """Of the gains, when their answer is pushed."""
    error: float = 0.0
    """The estimate's squared error, over the gains' power."""


@dataclass(frozen=True)
class Pace:
    way: Way
    period_s: float
    bits: float
    """Expected for each subcarrier and symbol of all the time that passes."""


def best_pace(way: Way, conditions: Conditions, busy_share: float = 1.0) -> Pace:
    """`busy_share` is the part that carries data, of any time that is added between two soundings."""
    longest_s = min(LONGEST_PROBED_S, FOCUSED_SHARE * coherence_s(conditions.decay)) if way.rounds else LONGEST_S
    longest_s = max(longest_s, way.shortest_s)
    periods_s = np.minimum(way.shortest_s * STEPS, longest_s)
    ages_s = way.age_s + periods_s[:, None] * INSTANTS
    correlation = np.maximum(np.exp(-conditions.decay * ages_s**2), conditions.steady) / np.sqrt(1 + way.error)
    direct = conditions.direct**0.5
    steered = max(conditions.focused**0.5 - direct, 0.0)
    snr = (direct + steered * correlation) ** 2 + FADED_SHARE * conditions.scattered * (1 - correlation**2)
    sinr = snr / (1 + conditions.distortion * snr)
    carrying_s = way.shortest_s - way.lost_s + busy_share * (periods_s - way.shortest_s)
    bits = np.log2(1 + sinr / GAP).mean(axis=1) * carrying_s / periods_s
    best = int(np.argmax(bits))
    return Pace(way, float(periods_s[best]), float(bits[best]))
