"""Following the channel through a frame's data, forwards from its head and backwards from its postamble.

Kalman filters follow the carrier's phase and spin, the common gain, the smooth shapes, and each subcarrier's own error.
They are fed by soft decisions, which tell something even where the points blur into one square, from its edges.
"""

from dataclasses import dataclass, replace

import numpy as np

from controller.modem.constellation import PRECISIONS, SCALES, Constellation
from controller.modem.layout import symbol_samples
from controller.modem.shapes import smooth_shapes
from controller.ofdm.waveform import Waveform, phasor

WALK_RAD2_PER_S = 2 * np.pi * 1.0  # two oscillators with a linewidth of 0.5 Hz each
FLUTTER = 2e-4  # the variance of one symbol's own gain or phase: a degree of jitter, and an element that is probed
FADING_PER_S = 0.1  # of the channel's power, as a random walk that keeps up with a coherence time of 50 ms
PUSHED_SHAPE = 3e-3  # of the channel's power: how far its shape is expected to move between a frame's two ends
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
    carrier_covariance: np.ndarray
    """(2, 2), of the phase and the spin."""


def walk_rad2(waveform: Waveform) -> float:
    """The variance that the carrier's phase gains in one symbol."""
    return WALK_RAD2_PER_S * symbol_samples(waveform) / waveform.sample_rate_hz


def anchor_head(gains: np.ndarray, variances: np.ndarray, gap: int, waveform: Waveform) -> tuple[Anchor, np.ndarray]:
    """From (S, N) gains of known symbols that end `gap` symbols before the data; also the (S,) phasors of those."""
    count = len(gains)
    weights = 1 / variances
    mean = np.sum(gains * weights, axis=0) / weights.sum(axis=0)
    phases = np.angle((gains * weights) @ mean.conj())
    flutters = 0.5 / (weights @ np.abs(mean) ** 2 + 1e-9) + FLUTTER + walk_rad2(waveform)
    design = np.ones((count, 2))
    design[:, 1] = np.arange(count) - count - gap
    covariance = np.linalg.inv(design.T / flutters @ design)
    phase, spin = covariance @ (design.T @ (phases / flutters))
    covariance[0, 0] += (1 + gap) * walk_rad2(waveform)

    turns = np.exp(1j * phases).astype(np.complex64)
    mean = turns.conj() @ (gains * weights) / weights.sum(axis=0)
    channel, *errors = smooth_shapes(waveform).denoise(mean, float(np.mean(1 / weights.sum(axis=0))))
    anchor = Anchor(channel * np.exp(1j * phase), errors[0], errors[1], float(spin), covariance)
    return anchor, turns * np.exp(-1j * phase)


def follow_both_ways(
    heard: np.ndarray,
    grades: np.ndarray,
    points: Constellation,
    head: Anchor,
    tail_gains: np.ndarray,
    tail_noise: float,
    waveform: Waveform,
) -> tuple[np.ndarray, np.ndarray]:
    """The (S, N) channel of each symbol of data, from the other symbols alone; and the postamble's."""
    forward, forward_costs, spin = _follow(heard, grades, points, head, waveform)
    unspun = phasor(-spin / (2 * np.pi) * np.arange(1, len(tail_gains) + 1))
    tail = _anchor_tail(unspun @ tail_gains / len(unspun), tail_noise / len(unspun), head, -spin, waveform)
    backward, backward_costs, _ = _follow(heard[::-1].copy(), grades[::-1].copy(), points, tail, waveform)
    backward, backward_costs = backward[::-1], backward_costs[::-1]

    # Where they disagree, the channel has jumped or a pass has slipped. The likeliest place for that parts them.
    apart = forward - backward
    noise = np.vecdot(forward, forward).real / (PRECISIONS.take(grades).mean(axis=1) + 1e-9)
    agree = np.vecdot(apart, apart).real < AGREEMENT * noise
    jump = np.argmin(np.concatenate([[0], np.cumsum(forward_costs - backward_costs)]))
    shares = np.where(agree, 0.5, np.arange(len(heard)) < jump).astype(np.float32)
    return backward + shares[:, None] * apart, np.outer(unspun.conj(), tail.channel)


def _anchor_tail(gains: np.ndarray, noise: float, head: Anchor, spin: float, waveform: Waveform) -> Anchor:
    """The head's channel, scaled and bent to fit the postamble's (N,) gains."""
    energy = float(np.vdot(head.channel, head.channel).real) + 1e-12
    scaled = head.channel * (np.vdot(head.channel, gains) / energy)
    change = max(float(np.mean(np.abs(gains - scaled) ** 2)) - noise, PUSHED_SHAPE * energy / len(gains))
    bend, variances = smooth_shapes(waveform).fit(gains - scaled, change, noise)
    spin_variance = head.carrier_covariance[1, 1] / 4
    phase_variance = 0.5 * noise / energy + FLUTTER + walk_rad2(waveform) + spin_variance
    covariance = np.array([[phase_variance, spin_variance], [spin_variance, spin_variance]])
    return replace(head, channel=scaled + bend, shape_variances=variances, spin=spin, carrier_covariance=covariance)


def _follow(
    heard: np.ndarray, grades: np.ndarray, points: Constellation, anchor: Anchor, waveform: Waveform
) -> tuple[np.ndarray, np.ndarray, float]:
    """One pass: the (S, N) predicted channels, each symbol's -log likelihood under them, and the final spin."""
    count, subcarriers = heard.shape
    shapes = smooth_shapes(waveform)
    power = float(np.vdot(anchor.channel, anchor.channel).real) / subcarriers
    fading = FADING_PER_S * symbol_samples(waveform) / waveform.sample_rate_hz * power
    (phase_variance, covariance), (_, spin_variance) = anchor.carrier_covariance
    carrier = np.array([anchor.spin, phase_variance, covariance, spin_variance, FLUTTER])
    channels, costs = np.empty((count + 1, subcarriers), np.complex64), np.empty(count)
    channels[0] = anchor.channel
    points.kernels().follow(
        *(heard, grades, points.table, SCALES, PRECISIONS, points.gain_information),
        *(shapes.interleaved, fading * shapes.powers, walk_rad2(waveform), FLUTTER),
        *(carrier, anchor.shape_variances.copy(), anchor.own_variances.astype(np.float32), channels, costs),
        *(np.empty((3, subcarriers), np.complex64), np.empty((2, subcarriers), np.float32)),
    )
    channels = channels[:-1]
    # The density of what was heard is that of the equalised values, over the channel's power.
    costs += np.count_nonzero(grades, axis=1) * np.log(np.vecdot(channels, channels).real + 1e-12)
    return channels, costs, float(carrier[0])
