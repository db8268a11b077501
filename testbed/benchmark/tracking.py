"""The tracker against holding the newest estimate and against running means, on made-up or measured channels.

    python -m testbed.benchmark.tracking [CHANNEL_FILE ...]

Each predictor is given a series of estimates, and predicts the next instant. A channel file is a series of measured
estimates, evenly spaced, so there the next estimate stands in for the truth.

A figure is the tracker's less that of the best rival in hindsight, so below zero the tracker is ahead. The error is
that of the gains' direction, whatever their scale and each subcarrier's phase. The loss is the power that a beam
matched to the prediction loses.
"""

import sys
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from controller.estimation.estimate import Estimate
from controller.tracking.tracker import Tracker
from testbed.channel_files import read_channels

WINDOWS = (1, 4, 10, 30, 10**9)  # of the rivals, in estimates. The first is holding
PERIOD_S = 0.04
SETTLING = 3  # predictions that are left out: they rest on too few estimates for any to have been judged


@dataclass(frozen=True)
class Score:
    error_db: float
    loss_db: float


def score(predictions: np.ndarray, truths: np.ndarray) -> Score:
    """Of (T, N, X) predictions, as means over time."""
    overlaps = np.abs(np.vecdot(predictions, truths)).sum(axis=1)
    kept = overlaps**2 / np.prod([np.vecdot(each, each).real.sum(axis=1) for each in (predictions, truths)], axis=0)
    return Score(float(10 * np.log10(np.mean(1 - kept))), float(-10 * np.log10(np.mean(kept))))


def tracked(estimates: np.ndarray, variance: float) -> np.ndarray:
    """The prediction of the next instant after each of (T, N, X) estimates."""
    tracker, predictions = Tracker(), []
    for index, links in enumerate(estimates):
        tracker.update(Estimate(links, variance, np.zeros(0)), index * PERIOD_S)
        predictions.append(tracker.predict((index + 1) * PERIOD_S, (index + 1) * PERIOD_S))
        tracker.learn()
    return np.array(predictions, complex)


def running_mean(estimates: np.ndarray, window: int) -> np.ndarray:
    """The sum of the last so many estimates, each at unit power and turned to lie nearest the sum before it."""
    turned = estimates / np.linalg.norm(estimates, axis=(1, 2), keepdims=True)
    sums = turned.copy()
    for index in range(1, len(turned)):
        turned[index] *= np.exp(1j * np.angle(np.vecdot(turned[index], sums[index - 1])))[:, None]
        sums[index] = sums[index - 1] + turned[index] - (turned[index - window] if index >= window else 0)
    return sums


def compare(estimates: np.ndarray, truths: np.ndarray, variance: float) -> tuple[Score, list[Score]]:
    """The tracker's score, and that of each of WINDOWS."""
    predictions = [tracked(estimates, variance), *(running_mean(estimates, window) for window in WINDOWS)]
    ours, *rivals = (score(each[SETTLING:-1], truths[SETTLING + 1 :]) for each in predictions)
    return ours, rivals


def drifting(rng: np.random.Generator, shape: tuple[int, int, int], steady: float, memory: float) -> np.ndarray:
    """(T, N, X) gains of unit power: a `steady` share, and a rest whose correlation falls by e in `memory` steps."""
    keep = np.exp(-1 / memory)
    drift = _gaussian(rng, shape)
    for index in range(1, len(drift)):
        drift[index] = keep * drift[index - 1] + np.sqrt(1 - keep**2) * drift[index]
    return np.sqrt(steady) * _gaussian(rng, shape[1:]) + np.sqrt(1 - steady) * drift


def jakes(rng: np.random.Generator, shape: tuple[int, int, int], steady: float, doppler_rad: float) -> np.ndarray:
    """The same, with a rest that fades as Jakes says. Its fastest ray turns by `doppler_rad` in a step."""
    rays = 64
    shifts_rad = doppler_rad * np.cos(np.pi * (np.arange(rays) + rng.random(rays)) / rays)
    turns = np.exp(1j * np.outer(np.arange(shape[0]), shifts_rad))
    fading = np.tensordot(turns, _gaussian(rng, (rays, *shape[1:])), 1) / np.sqrt(rays)
    return np.sqrt(steady) * _gaussian(rng, shape[1:]) + np.sqrt(1 - steady) * fading


def measured(rng: np.random.Generator, truths: np.ndarray, variance: float) -> np.ndarray:
    """With white noise, and a phase of its own on each subcarrier of each estimate."""
    noisy = truths + np.sqrt(variance) * _gaussian(rng, truths.shape)
    return noisy * np.exp(2j * np.pi * rng.random((*truths.shape[:2], 1)))


def _gaussian(rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    return rng.normal(size=(*shape, 2)).view(complex)[..., 0] / np.sqrt(2)


def _made_up() -> Iterator[tuple[str, np.ndarray, np.ndarray, float]]:
    rng, shape = np.random.default_rng(0), (200, 8, 65)
    channels = {"still": drifting(rng, shape, 1, 1)}
    for steady in (0.5, 0.9, 0.99):
        channels |= {f"{steady:.0%} steady, drift in {n}": drifting(rng, shape, steady, n) for n in (1, 10, 100, 1000)}
    for steady in (0, 0.8):
        channels |= {f"{steady:.0%} steady, Jakes {rad} rad": jakes(rng, shape, steady, rad) for rad in (0.05, 0.3, 1)}
    for name, truths in channels.items():
        for snr_db in (0, 10, 25):
            variance = 10 ** (-snr_db / 10)
            yield f"{name}, {snr_db} dB", measured(rng, truths, variance), truths, variance


def _from_files(paths: list[str]) -> Iterator[tuple[str, np.ndarray, np.ndarray, float]]:
    """A file's gains are over its noise, so their variance is taken as 1. A relay's file gives its first hop."""
    for path in paths:
        estimates = np.array([channels.links[0] for channels in read_channels(path)])
        yield path, estimates, estimates, 1.0


if __name__ == "__main__":
    print("error dB  behind rival  loss dB  behind rival  rival's window  channel")
    for name, estimates, truths, variance in _from_files(sys.argv[1:]) if sys.argv[1:] else _made_up():
        ours, rivals = compare(estimates, truths, variance)
        best = min(rivals, key=lambda rival: rival.error_db)
        window = WINDOWS[rivals.index(best)]
        print(
            f"{ours.error_db:8.2f}{ours.error_db - best.error_db:14.2f}{ours.loss_db:9.3f}"
            f"{ours.loss_db - best.loss_db:14.3f}{'all' if window == WINDOWS[-1] else window:>16}  {name}"
        )
