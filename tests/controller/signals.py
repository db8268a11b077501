"""A slow, plain transmitter and channel, written apart from the simulator: sums of tones at the true frequencies."""

import numpy as np


def gaussian(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


def selective(rng, waveform, columns, taps=4):
    """(N, columns) responses of unit mean power."""
    return np.exp(-2j * np.pi * np.outer(waveform.bins, np.arange(taps)) / waveform.fft_size) @ (
        gaussian(rng, taps, columns) / np.sqrt(taps)
    )


def received_pilot(rng, waveform, gains, ppm, noise=1.0):
    """The pilot through (samples, N) gains, from a crystal `ppm` off, with a random start and phase."""
    count = len(gains)
    time = np.arange(count) * (1 + ppm * 1e-6) + rng.uniform(0, waveform.fft_size)
    tones = np.exp(2j * np.pi * np.outer(time, waveform.bins) / waveform.fft_size)
    carrier = ppm * 1e-6 * waveform.carrier_hz / waveform.sample_rate_hz * np.arange(count) + rng.random()
    signal = (tones * gains) @ waveform.pilot * np.exp(2j * np.pi * carrier)
    return (signal + np.sqrt(noise * waveform.fft_size) * gaussian(rng, count)).astype(np.complex64)


def error_db(estimate, truth):
    """The error's power over the truth's, allowing a phase per subcarrier."""
    turn = np.exp(1j * np.angle(np.sum(estimate.conj() * truth, axis=1)))
    return 10 * np.log10(np.sum(np.abs(estimate * turn[:, None] - truth) ** 2) / np.sum(np.abs(truth) ** 2))
