"""Finding a preamble in a stream, and reading the header behind it.

The preamble's two halves are alike, which shows at any carrier offset and gives that offset up to a whole number of
turns. A matched filter for each such number then gives the rest, and the time.
"""

import cmath
import math

import numpy as np

from controller.modem import layout
from controller.modem.header import CELLS, Header, decode_header
from controller.modem.shapes import mean_power, smooth_shapes
from controller.modem.windows import Arrival, demodulate
from controller.ofdm.waveform import MAX_OFFSET, Waveform, phasor

HISTORY_HALVES = 3
PLAIN_LIKENESS = 0.5  # between the halves; data reaches it once in a million tries
# Less likeness will do where the power is little above the noise's. Both must stand this many deviations clear.
LIKENESS_SIGMAS, POWER_SIGMAS = 2.2, 3.2
TONE_SHARE = 0.7  # of the likeness, which a tone keeps at half the lag; a preamble keeps a tenth, and the noise's
EXPECTED_SHARE = 0.55  # of the likeness that a preamble of that power would have
# The share of the repeating power that the strongest path must hold. A wrong offset shows less than the first.
SURE_MATCH, FAINTEST_MATCH = 0.4, 0.1
MATCH_OVER_NOISE = 10.0  # which noise reaches with a chance of exp(-10), at each time and offset
MOST_FILTERED = 2**20  # samples over all offsets, which takes some tens of ms. The default waveform has 5000.
# A frame that follows another without a gap is taken up without a search, if it is this near in time and in frequency.
FOLLOWING_SAMPLES, FOLLOWING_RAD = 1.5, 0.4
SPINS_RAD = np.linspace(-0.6, 0.6, 61)  # from block to block: three deviations of the preamble's estimate at 0 dB


class Search:
    def __init__(self, waveform: Waveform) -> None:
        self._waveform = waveform
        self.half = layout.block_symbols(waveform) * layout.symbol_samples(waveform)
        """The samples in half of the preamble."""
        symbols = waveform.modulate(layout.preamble(waveform))
        template = np.hstack([symbols[:, -waveform.prefix_samples :], symbols]).ravel()
        self._filter = np.fft.fft(template / np.linalg.norm(template), 4 * self.half).conj().astype(np.complex64)
        self._reach = min(MAX_OFFSET * waveform.carrier_hz / waveform.sample_rate_hz + 0.5 / self.half, 0.5)
        self._last_offset = 0.0
        copies = sorted(layout.COPIES_UNDER_BITS)
        self._header_blocks = sorted({layout.header_blocks(count, waveform) for count in copies})
        block = layout.block_symbols(waveform)
        self.longest_head = (2 + self._header_blocks[-1]) * block
        """In symbols."""
        signs = layout.known("header", self.longest_head - 2 * block, waveform)
        self._unscrambler = np.concatenate([layout.preamble(waveform), signs]).conj()
        self._folder = np.resize(np.eye(CELLS, dtype=complex), (block * waveform.subcarriers, CELLS))

    def candidate(self, samples: np.ndarray, noise_power: float) -> tuple[int, complex] | None:
        """The first place where two halves are alike, and their correlation. `noise_power` is per sample.

        The place counts from the end of the first HISTORY_HALVES. Tones, a sender's carrier leak and soundings are
        alike everywhere, so a preamble must also differ from what came before it.
        """
        half, history = self.half, HISTORY_HALVES * self.half
        totals = _totals(samples[half:] * samples[:-half].conj(), complex)
        products = totals[history + half :] - totals[history:-half]
        steady = (totals[history:-half] - totals[: -history - half]) * (1 / HISTORY_HALVES)
        recent = samples[history:]
        totals = _totals(recent.real**2 + recent.imag**2, float)
        powers = (totals[2 * half :] - totals[: -2 * half]) / 2 + 1e-12
        likeness = np.abs(products) / powers
        novelty = np.minimum(likeness, np.abs(products - steady) / powers)
        signal_share = 1 - (noise_power * half + np.abs(steady)) / powers
        faint = novelty > np.maximum(EXPECTED_SHARE * signal_share, LIKENESS_SIGMAS / math.sqrt(half))
        faint &= signal_share > POWER_SIGMAS / math.sqrt(2 * half)
        alike = faint | (novelty > PLAIN_LIKENESS)
        while alike[first := int(alike.argmax())]:
            peak = first + int(likeness[first : first + half].argmax())
            # Just after a frame, the history hides a tone. But a tone is as alike at any other lag.
            sooner = np.vdot(recent[peak : peak + half], recent[peak + half // 2 :][:half])
            if abs(sooner) < TONE_SHARE * abs(products[peak]):
                return peak, complex(products[peak] / powers[peak])
            alike[: peak + half // 2] = False
        return None

    def arrival(self, samples: np.ndarray, origin: int, correlation: complex) -> Arrival | None:
        """Of a preamble that starts in the first third of 3 * `half` samples, which begin at `origin` in the stream."""
        half = self.half
        turns = np.angle(correlation) / (2 * np.pi)
        wholes = np.arange(math.ceil(-self._reach * half - turns), math.floor(self._reach * half - turns) + 1)
        offsets = self._shortlist(samples, (wholes + turns) / half)
        likeliest = offsets[np.abs(offsets - self._last_offset).argmin()]
        for tried in (np.array([likeliest]), offsets):
            matches = self._matches(samples, tried)
            best, lag = divmod(int(matches.argmax()), matches.shape[1])
            if matches[best, lag] > SURE_MATCH * abs(correlation):
                break
        if matches[best, lag] < max(FAINTEST_MATCH * abs(correlation), MATCH_OVER_NOISE / (2 * half)):
            return None
        reach = self._waveform.prefix_samples // 2
        lags = np.arange(max(lag - reach, 0), min(lag + reach, half) + 1)
        paths = np.maximum(matches[best, lags] - 0.1 * matches[best, lag], 0)
        return Arrival(origin + float(lags @ paths / paths.sum()), float(tried[best]), self._waveform)

    def header(
        self, samples: np.ndarray, origin: int, arrival: Arrival, noise_powers: np.ndarray, guessed: bool = False
    ) -> tuple[Header, Arrival] | None:
        """The header, tried with more and more of its copies, and a finer arrival.

        A `guessed` arrival, which the last frame's end suggests, is first checked against the preamble.
        """
        waveform, block = self._waveform, layout.block_symbols(self._waveform)
        heard = demodulate(samples, origin, arrival, self.longest_head).planes[0] * self._unscrambler
        heard = heard.reshape(-1, block, waveform.subcarriers)
        if guessed:
            delay = waveform.delay_samples(heard[:2].sum(axis=(0, 1)))
            turn = cmath.phase(np.vdot(heard[0], heard[1]))
            if abs(delay) > FOLLOWING_SAMPLES or abs(turn) > FOLLOWING_RAD or not len(waveform.neighbours):
                return None
            arrival = Arrival(arrival.start + delay, arrival.offset, waveform, arrival.spin_variance)
        weights = 1 / noise_powers
        for blocks in self._header_blocks:
            head, spin = heard[: 2 + blocks], 0.0
            if blocks > 1 and arrival.spin_variance == math.inf:
                spin = _spin(head * np.sqrt(weights))
                turns = -spin / (2 * np.pi * block) * np.arange(len(head) * block)
                head = head * phasor(turns).reshape(-1, block, 1)
            channel = head[:2].sum(axis=(0, 1))
            if blocks > 1:
                channel = smooth_shapes(waveform).denoise(channel, block * mean_power(head[0] - head[1]))[0]
            copies = (head[2:].sum(axis=0) * (channel.conj() * weights)).ravel()
            if header := decode_header(copies @ self._folder):
                self._last_offset = arrival.offset + spin / (2 * np.pi * self.half)
                return header, Arrival(arrival.start, self._last_offset, waveform, arrival.spin_variance)
        return None

    def _shortlist(self, samples: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        """Where there are too many offsets to try, those at which the power spectrum is most like the preamble's."""
        size = len(self._filter)
        if len(offsets) * size <= MOST_FILTERED:
            return offsets
        heard, sent = (np.fft.fft(np.abs(spectrum) ** 2) for spectrum in (np.fft.fft(samples, size), self._filter))
        likeness = np.fft.ifft(heard * sent.conj()).real[np.rint(offsets * size).astype(int)]
        return offsets[np.argsort(-likeness)[: max(MOST_FILTERED // size, 1)]]

    def _matches(self, samples: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        """(offsets, half + 1): the share of the power that the preamble explains, at each offset and lag."""
        from scipy import fft

        turned = samples * phasor(-np.outer(offsets, np.arange(len(samples))))
        filtered = fft.ifft(fft.fft(turned, len(self._filter)) * self._filter)[:, : self.half + 1]
        totals = _totals(samples.real**2 + samples.imag**2, float)
        return np.abs(filtered) ** 2 / (totals[2 * self.half :] - totals[: self.half + 1] + 1e-12)


def _totals(values: np.ndarray, kind: type) -> np.ndarray:
    """The sums of the first 0, 1, 2 ... values."""
    totals: np.ndarray = np.zeros(len(values) + 1, kind)
    np.cumsum(values, dtype=kind, out=totals[1:])
    return totals


def _spin(blocks: np.ndarray) -> float:
    """The turn from each block to the next, in radians, at which the preamble's add up best and the header's too."""
    flat = blocks.reshape(len(blocks), -1)
    products = flat @ flat.conj().T
    products[:2, 2:] = products[2:, :2] = 0
    turns = np.exp(1j * np.outer(SPINS_RAD, np.arange(len(flat))))
    return float(SPINS_RAD[np.sum(turns.conj() @ products * turns, axis=1).real.argmax()])
