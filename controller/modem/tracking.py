"""Following the channel through a frame's data, forwards from its head and backwards from its postamble.

Kalman filters follow the carrier's phase and spin, the common gain, the smooth shapes, and each subcarrier's own error.
They are fed by soft decisions, which tell something even where the points blur into one square, from its edges.
"""

import cmath
from dataclasses import dataclass

import numpy as np

from controller.modem.compiled import kernels
from controller.modem.constellation import Constellation
from controller.modem.layout import symbol_samples
from controller.modem.shapes import mean_power, smooth_shapes
from controller.ofdm.waveform import Waveform

WALK_RAD2_PER_S = 2 * np.pi * 1.0  # two oscillators with a linewidth of 0.5 Hz each
FLUTTER = 2e-4  # the variance of one symbol's own gain or phase: a degree of jitter, and an element that is probed
FADING_PER_S = 0.1  # of the channel's power, as a random walk that keeps up with a coherence time of 50 ms
PUSHED_SHAPE = 3e-3  # of the channel's power: how far its shape is expected to move between a frame's two ends
SPIN_SIGMAS = 4.0  # a head whose spin is further from the last frame's comes from another sender
FOUND_SHARE = 0.6  # of the head's amplitude, which a postamble in its place shows; data shows about 0.15
AGREEMENT = 1.0  # of the noise: passes that differ by less are both locked, and are averaged


@dataclass(frozen=True, eq=False)
class Anchor:
    """What known symbols say of the channel at the nearest symbol of data."""

    channel: np.ndarray
    """(N,)"""
    shape_variances: np.ndarray
    own_variances: np.ndarray
    spin: float
    """In radians a symbol, in the direction of the pass."""
    phase_variance: float
    covariance: float
    spin_variance: float


@dataclass(frozen=True, eq=False)
class Track:
    channels: np.ndarray
    """(S, N) of each symbol of data, from the other symbols alone."""
    tail: np.ndarray
    """(block, N) the postamble's channel."""
    spin: float
    """What was left of the carrier offset, in radians a symbol."""
    is_whole: bool
    """Whether the postamble was in its place, so that no samples were lost."""


def walk_rad2(waveform: Waveform) -> float:
    """The variance that the carrier's phase gains in one symbol."""
    return WALK_RAD2_PER_S * symbol_samples(waveform) / waveform.sample_rate_hz


def anchor_head(
    gains: np.ndarray, turns: np.ndarray, noises: np.ndarray, gap: int, spin_variance: float, waveform: Waveform
) -> Anchor:
    """From (S, N) gains of known symbols, which end `gap` symbols before the data, and their (S,) phasors and noises.

    The spin is expected to be zero, with that variance.
    """
    weights = 1 / noises
    total = float(weights.sum())
    channel, shape_variances, own_variances = smooth_shapes(waveform).denoise(
        (turns.conj() * (weights / total)) @ gains, 1 / total
    )

    # A straight line through the phases, by weighted least squares. There are few, so plain numbers are quickest.
    energy, walk = mean_power(channel) * len(channel) + 1e-12, walk_rad2(waveform)
    trusts = [1 / (0.5 * noise / energy + FLUTTER + walk) for noise in noises.tolist()]
    line = list(zip(trusts, range(-len(gains) - gap, -gap), map(cmath.phase, turns.tolist()), strict=True))
    middle = sum(trust * time for trust, time, _ in line) / sum(trusts)
    phase = sum(trust * phase for trust, _, phase in line) / sum(trusts)
    information = sum(trust * (time - middle) ** 2 for trust, time, _ in line)
    score = sum(trust * (time - middle) * phase for trust, time, phase in line)
    if score**2 < SPIN_SIGMAS**2 * information:
        information += 1 / spin_variance
    spin = score / information
    phase_variance = 1 / sum(trusts) + middle**2 / information + (1 + gap) * walk
    channel *= cmath.exp(1j * (phase - middle * spin))
    return Anchor(channel, shape_variances, own_variances, spin, phase_variance, -middle / information, 1 / information)


def follow_both_ways(
    heard: np.ndarray,
    grades: np.ndarray,
    points: Constellation,
    head: Anchor,
    tail_gains: np.ndarray,
    tail_noise: float,
    waveform: Waveform,
) -> Track:
    """Through (S, N) data, given the postamble's (block, N) gains and the noise of one."""
    forward, forward_costs, spin = _follow(heard, grades, points, head, waveform)
    spun = np.exp(1j * spin * np.arange(1, len(tail_gains) + 1))
    tail, share = _anchor_tail(spun.conj() @ tail_gains / len(spun), tail_noise / len(spun), head, -spin, waveform)
    backward, backward_costs, _ = _follow(heard[::-1].copy(), grades[::-1].copy(), points, tail, waveform)
    backward, backward_costs = backward[::-1], backward_costs[::-1]

    # Where they disagree, the channel has jumped or a pass has slipped. The likeliest place for that parts them.
    apart = forward - backward
    advantages = (forward_costs - backward_costs).cumsum()
    last_forward = advantages.argmin()
    shares = np.zeros((len(heard), 1), np.float32)
    shares[: last_forward + 1] = advantages[last_forward] < 0
    jitter = (FLUTTER + walk_rad2(waveform)) * mean_power(head.channel)
    shares[np.vecdot(apart, apart).real < AGREEMENT * (tail_noise + 2 * jitter) * heard.shape[1]] = 0.5
    return Track(backward + shares * apart, spun[:, None] * tail.channel, spin, share > FOUND_SHARE)


def _anchor_tail(
    gains: np.ndarray, noise: float, head: Anchor, spin: float, waveform: Waveform
) -> tuple[Anchor, float]:
    """The head's channel, scaled and bent to fit the postamble's (N,) gains; and the size of that scale."""
    power = mean_power(head.channel) + 1e-12
    scale = complex(np.vdot(head.channel, gains)) / (power * len(gains))
    scaled = head.channel * scale
    misfit = gains - scaled
    bend, variances = smooth_shapes(waveform).fit(misfit, max(mean_power(misfit) - noise, PUSHED_SHAPE * power), noise)
    spin_variance = head.spin_variance / 4
    phase_variance = 0.5 * noise / (power * len(gains)) + FLUTTER + walk_rad2(waveform) + spin_variance
    anchor = Anchor(scaled + bend, variances, head.own_variances, spin, phase_variance, spin_variance, spin_variance)
    return anchor, abs(scale)


def _follow(
    heard: np.ndarray, grades: np.ndarray, points: Constellation, anchor: Anchor, waveform: Waveform
) -> tuple[np.ndarray, np.ndarray, float]:
    """One pass: the (S, N) predicted channels, each symbol's -log likelihood under them, and the final spin."""
    count, subcarriers = heard.shape
    shapes = smooth_shapes(waveform)
    fading = FADING_PER_S * symbol_samples(waveform) / waveform.sample_rate_hz * mean_power(anchor.channel)
    carrier = np.array([anchor.spin, anchor.phase_variance, anchor.covariance, anchor.spin_variance, FLUTTER])
    channels, costs = np.empty((count + 1, subcarriers), np.complex64), np.empty(count)
    channels[0] = anchor.channel
    kernels().tracking.follow(
        *(heard, grades, points.table, points.facts, shapes.interleaved, fading * shapes.powers),
        *(walk_rad2(waveform), FLUTTER, carrier, anchor.shape_variances.copy()),
        *(anchor.own_variances.astype(np.float32), channels, costs),
        *(np.empty((3, subcarriers), np.complex64), np.empty((3, subcarriers), np.float32)),
    )
    return channels[:-1], costs, float(carrier[0])
