"""A packet of data symbols after a run of pilots. The sender repeats it, so a capture starts anywhere in it.

A capture holds every data symbol at least twice. A later copy is used only where a burst of interference destroyed the
first, which shows as values far from every point of the constellation.
"""

import math
from dataclasses import dataclass

import numpy as np

from controller.ofdm import qam
from controller.ofdm.noise import Noise, noise_limit
from controller.ofdm.pilots import DISTORTION, Pilots, receive_windows
from controller.ofdm.waveform import Waveform, phasor, split_symbols

PILOTS = 24
SYMBOLS = 64
STEADINESS = 1500  # the weight of the last symbol's phase against new decisions, in SNR summed over subcarriers
# A subcarrier's usual error is what its better symbols show, but between these shares of its power, plus the noise.
# Errors under -30 dB harm no constellation, and those over -20 dB are not the radios' own.
BEST_EVM, WORST_EVM = 1e-3, 1e-2
DAMAGE = 1.5  # times the limit of chance, since the usual error is itself an estimate
# The phase is carried from the clean pilots to a symbol only while that multiplies their jitter of about 2 degrees by
# no more than this. Further away it could be a quarter of a turn out, and the constellation would look right.
MOST_LEVERAGE = 6.0
NOTCH_SYMBOLS = 128  # data, unlike pilots, lies all around a tone, so the notch must be narrower


@dataclass(frozen=True, eq=False)
class Packet:
    values: np.ndarray
    """(N, SYMBOLS) equalised."""
    sinr: np.ndarray
    """(N,)"""
    damage: np.ndarray
    """(SYMBOLS,) each symbol's error over what noise and distortion explain. Above 1, it is destroyed."""
    repeats: int
    """How many more symbols had to be heard, in place of destroyed ones."""

    def mended(self, later: "Packet") -> "Packet":
        """With its destroyed symbols taken from a later reception, where that has them in a better state."""
        wanted = self.damage > 1
        taken = wanted & (later.damage < self.damage)
        values, damage = np.where(taken, later.values, self.values), np.where(taken, later.damage, self.damage)
        sinr = later.sinr if np.mean(taken) > 0.5 else self.sinr
        return Packet(values, sinr, damage, self.repeats + round(wanted.sum() * (1 + later.repeats / SYMBOLS)))


def packet_samples(waveform: Waveform) -> int:
    return PILOTS * waveform.fft_size + SYMBOLS * (waveform.fft_size + waveform.prefix_samples)


def capture_samples(waveform: Waveform) -> int:
    """A capture this long holds the data and the pilots twice."""
    return 2 * packet_samples(waveform) + (PILOTS + 8) * waveform.fft_size


def modulate_packet(values: np.ndarray, waveform: Waveform) -> np.ndarray:
    """Samples of (N, SYMBOLS) values of unit power."""
    symbols = waveform.modulate(values.T)
    data = np.hstack([symbols[:, -waveform.prefix_samples :], symbols]).ravel()
    samples = np.concatenate([np.tile(waveform.modulate(waveform.pilot), PILOTS), data])
    return np.clip(samples.view(float), -0.999, 0.999).view(complex).astype(np.complex64)


def receive_packet(samples: np.ndarray, waveform: Waveform, noise: Noise, width: int) -> Packet:
    """From a raw capture, for a constellation of `width` bits."""
    size, prefix, length = waveform.fft_size, waveform.prefix_samples, packet_samples(waveform)
    centred = noise.remove(samples, waveform, NOTCH_SYMBOLS)
    start, pilots = _find_pilots(centred, waveform, noise)

    # Each window opens half a prefix early: the mean delay is at zero, with echoes on both sides of it.
    once = np.concatenate([size * np.arange(1, PILOTS), PILOTS * size + (size + prefix) * np.arange(SYMBOLS) + prefix])
    laps, numbers = np.divmod(np.arange(-3 * len(once), 3 * len(once)), len(once))
    places = laps * length + once[numbers]
    exact = start + (places - prefix // 2) / (1 + waveform.drift(pilots.offset))
    inside = (exact >= 0) & (exact <= len(centred) - size - 1)
    laps, numbers, places, exact = laps[inside], numbers[inside] - (PILOTS - 1), places[inside], exact[inside]
    starts = np.rint(exact).astype(int)
    index = starts[:, None] + np.arange(size)
    spectra = np.fft.fft(centred[index] * phasor(-pilots.offset * index), norm="forward")
    values = spectra[:, waveform.bins] * waveform.advance(exact - starts) * pilots.noise_powers**-0.5

    known, data = numbers < 0, numbers >= 0
    gains = values[known] * waveform.pilot.conj()
    channel, turns, reached = _follow_pilots(gains, laps[known], places[known], places[data])
    sinr = np.abs(channel) ** 2 + 1e-12
    equalised, errors = _follow_decisions(values[data] * phasor(-turns)[:, None] * channel.conj() / sinr, sinr, width)
    used = _in_use(equalised)
    usual = np.clip(np.quantile(errors, 0.25, axis=0) / math.log(4 / 3), 1 + BEST_EVM * sinr, 1 + WORST_EVM * sinr)
    damage = np.mean((errors / usual)[:, used], axis=1) / (DAMAGE * noise_limit(used.sum()))
    damage[~reached] += 1

    # Counting begins with the data after the first pilots, where the phase is best known.
    order = np.roll(np.arange(len(damage)), -int(np.argmax(numbers[data] == 0)))
    copies = order[np.argsort(numbers[data][order], kind="stable")]
    firsts = np.searchsorted(numbers[data][copies], np.arange(SYMBOLS))
    first, second = (Packet(equalised[own].T, sinr, damage[own], 0) for own in (copies[firsts], copies[firsts + 1]))
    return first.mended(second)


def _find_pilots(centred: np.ndarray, waveform: Waveform, noise: Noise) -> tuple[float, Pilots]:
    """Where the cleanest run of pilots starts, and what its middle shows."""
    size, symbols = waveform.fft_size, split_symbols(centred, waveform)
    energies = np.vecdot(symbols, symbols).real + 1e-30
    likeness = np.vecdot(symbols[:-1], symbols[1:]) / (energies[:-1] + energies[1:])  # a burst counts as little as data
    inner = size * int(np.argmax(np.abs(np.convolve(likeness, np.ones(PILOTS - 4), "valid"))))
    pilots = receive_windows(centred, np.array([inner]), PILOTS - 3, waveform, noise)
    gains = pilots.responses[0] * pilots.noise_powers**0.5 * waveform.advance(inner * waveform.drift(pilots.offset))

    # The delay places the symbols' edges. Each symbol then speaks for being a pilot or against; a burst says nothing.
    edge = round(waveform.delay_samples(gains * pilots.noise_powers**-0.5))
    first = max(inner + edge - PILOTS * size, edge % size)
    span = centred[first : first + (3 * PILOTS) * size]
    blocks = split_symbols(span * phasor(-pilots.offset * np.arange(len(span))), waveform)
    heard = waveform.modulate(gains * waveform.advance(edge) * waveform.pilot)
    signal = float(np.sum(np.abs(gains) ** 2))
    match = np.abs(blocks @ heard.conj()) / (np.linalg.norm(heard) * (size * signal) ** 0.5 + 1e-30)
    steady = noise_limit(size) * (signal + noise.sample_power(waveform))
    votes = (match - 0.5) * np.minimum(steady / (np.mean(np.abs(blocks) ** 2, axis=1) + 1e-30), 1) ** 2
    return first + size * (int(np.argmax(np.convolve(votes, np.ones(PILOTS)))) + 1 - PILOTS), pilots


def _follow_pilots(
    gains: np.ndarray, runs: np.ndarray, places: np.ndarray, wanted: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The (N,) channel from the clean ones of (P, N) pilots; the phase in turns at `wanted`, and where that is sure."""
    changes = np.mean(np.abs(np.diff(gains, axis=0)) ** 2, axis=1) / 2
    own = np.minimum(np.append(changes, np.inf), np.insert(changes, 0, np.inf))
    clean = own <= max(
        noise_limit(gains.shape[1]) + DISTORTION * np.min(np.mean(np.abs(gains) ** 2, axis=1)), own.min()
    )
    members = (runs == np.unique(runs[clean])[:, None]) & clean
    means, middles = members @ gains / members.sum(axis=1)[:, None], members @ places / members.sum(axis=1)
    turns = np.unwrap(np.angle(means @ means[0].conj())) / (2 * np.pi)
    spin = np.polyfit(middles, turns, 1)[0] if len(turns) > 1 else 0.0

    def phase(at: np.ndarray) -> np.ndarray:
        return spin * at + np.interp(at, middles, turns - spin * middles)

    reached = np.abs(wanted - places[clean].mean()) <= MOST_LEVERAGE * places[clean].std() * clean.sum() ** 0.5
    return phasor(-phase(places[clean])) @ gains[clean] / clean.sum(), phase(wanted), reached


def _follow_decisions(values: np.ndarray, sinr: np.ndarray, width: int) -> tuple[np.ndarray, np.ndarray]:
    """(S, N) equalised values less the wander of phase that confident decisions show, and errors over the noise."""
    weights = sinr * (_in_use(values) & (sinr > 1.2 * 2**width))
    most = noise_limit(np.count_nonzero(weights) or 1) * np.sum((weights > 0) + DISTORTION * weights)
    turn = 1 + 0j
    for symbol in values:
        decided = qam.to_symbols(qam.to_bits(symbol * turn, width), width)
        if weights @ np.abs(symbol * turn - decided) ** 2 <= most:
            turn *= np.exp(-1j * np.angle(weights @ (symbol * turn * decided.conj()) + STEADINESS))
        symbol *= turn
    decided = qam.to_symbols(qam.to_bits(values, width), width)
    return values, sinr * np.minimum(np.abs(values - decided), np.abs(values)) ** 2


def _in_use(values: np.ndarray) -> np.ndarray:
    """(N,) bool. A relay leaves the subcarriers of dropped frames empty; if all are, all count."""
    used = np.quantile(np.abs(values) ** 2, 0.4, axis=0) > 1 / 8
    return used | ~used.any()
