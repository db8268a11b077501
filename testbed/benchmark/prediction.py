"""Prediction against no prediction, on moving channels from a generator that is not ours.

    python -m testbed.benchmark.prediction

The channels are quadriga-lib's IEEE 802.11 indoor models. Each radio's leg to the 8 x 8 surface is drawn as a channel
to an array, and a hop is two legs multiplied element by element. No radio is simulated: an estimate is the truth plus
white noise, with a phase of its own on each subcarrier.
"""

import itertools

import numpy as np

from controller import Channels, solve
from controller.estimation.estimate import Estimate
from controller.rate import db_per_subcarrier, snrs, sum_bits
from controller.tracking.tracker import Tracker

CARRIER_HZ, FREQUENCIES_HZ = 2.44e9, np.linspace(-1.6e6, 1.6e6, 8)
STEP_S, PERIOD_STEPS = 0.005, 4  # the default bench's period
AGE_STEPS = (2, 3)  # of each hop's estimate at the push
CYCLES, SEEDS = 50, 3
MODELS, SPEEDS_KMH, ERRORS_DB = "BDE", (0.0, 1.5, 4.0), (-25.0, -10.0)


def draw_hops(model: str, speed_kmh: float, seed: int) -> np.ndarray:
    """(instants, 2, N, M + 1) with no direct path, at a mean SNR of 12 dB under random patterns."""
    import quadriga_lib

    surface = quadriga_lib.arrayant.generate("3GPP", freq=CARRIER_HZ, M=8, N=8, res=10)
    radio = quadriga_lib.arrayant.generate("omni", freq=CARRIER_HZ, res=10)
    span_s = (CYCLES + 2) * PERIOD_STEPS * STEP_S
    legs = []
    for leg in range(4):
        (drawn,) = quadriga_lib.channel.get_ieee_indoor(
            surface,
            radio,
            model,
            CARRIER_HZ,
            observation_time=span_s,
            update_rate=STEP_S,
            speed_station_kmh=speed_kmh * (leg % 2),  # one end of each hop moves; people move at 1.2 km/h throughout
            Dist_m=np.array([4.0 + 3 * (leg % 2)]),
            n_subpath=5,
            seed=4 * seed + leg,
        )
        paths = zip(drawn["coeff"], drawn["delay"], strict=True)
        turns = -2j * np.pi * FREQUENCIES_HZ[:, None, None]
        legs.append(np.array([(gains[0] * np.exp(turns * delays_s[0])).sum(axis=2) for gains, delays_s in paths]))
    hops = np.stack([legs[0] * legs[1], legs[2] * legs[3]], axis=1)
    hops *= np.sqrt(16 / np.sum(np.abs(hops) ** 2, axis=3).mean(axis=(0, 2)))[:, None, None]
    return np.pad(hops, ((0, 0), (0, 0), (0, 0), (0, 1)))


def losses_db(hops: np.ndarray, error_db: float, rng: np.random.Generator) -> np.ndarray:
    """The time-averaged loss to perfect knowledge with prediction, and with the newest estimate alone."""
    trackers, losses = [Tracker(), Tracker()], []
    variance = 10 ** (error_db / 10) * float(np.mean(np.abs(hops) ** 2))
    for push in PERIOD_STEPS * np.arange(1, CYCLES + 1):
        newest = []
        for hop, (tracker, age) in enumerate(zip(trackers, AGE_STEPS, strict=True)):
            truth = hops[push - age, hop]
            noise = np.sqrt(variance / 2) * rng.normal(size=(*truth.shape, 2)) @ [1, 1j]
            newest.append((truth + noise) * np.exp(2j * np.pi * rng.random((len(truth), 1))))
            tracker.update(Estimate(newest[-1], variance, np.zeros(0)), (push - age) * STEP_S)
        predicted = [tracker.predict(push * STEP_S, (push + PERIOD_STEPS) * STEP_S) for tracker in trackers]
        for tracker in trackers:
            tracker.learn()
        instants = hops[push + 1 : push + PERIOD_STEPS : 2]
        perfect = np.mean([solve(Channels.from_links(links), bits=2).sum_bits for links in instants])
        answers = [solve(Channels.from_links(np.array(links)), bits=2) for links in (predicted, newest)]
        bits = [[sum_bits(snrs(links, one.reflection, 1), one.matching) for links in instants] for one in answers]
        losses.append(perfect - np.mean(bits, axis=1))
    return db_per_subcarrier(1, len(FREQUENCIES_HZ)) * np.mean(losses, axis=0)


if __name__ == "__main__":
    print("model  radio km/h  estimate's error dB  loss dB: predicted  not predicted")
    for name, speed in itertools.product(MODELS, SPEEDS_KMH):
        draws = [draw_hops(name, speed, seed) for seed in range(SEEDS)]
        for error in ERRORS_DB:
            ours, plain = np.mean([losses_db(draw, error, np.random.default_rng(0)) for draw in draws], axis=0)
            print(f"{name:>5}{speed:12.1f}{error:21.0f}{ours:20.2f}{plain:15.2f}", flush=True)
