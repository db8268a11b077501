"""A stream of samples into frames."""

import math
from collections.abc import Callable

import numpy as np

from controller.modem.equaliser import Equalised, equalise
from controller.modem.frame import Frame, checked_matching
from controller.modem.layout import Layout, symbol_samples
from controller.modem.payload import decode_payload
from controller.modem.search import HISTORY_HALVES, Search
from controller.modem.tracking import walk_rad2
from controller.modem.windows import Arrival
from controller.ofdm.noise import Noise
from controller.ofdm.packet import NOTCH_SYMBOLS
from controller.ofdm.waveform import Waveform

# How far one step of the search looks, in halves of a preamble. The next frame usually follows soon.
NEAR_HALVES, FAR_HALVES = 8, 96
SPIN_DOUBT = 8.0  # times the variance that the walk of phase alone leaves in a frame's mean spin
LOUDEST = 1e6  # no radio gives more, and squares of it still fit in single precision


class FrameReceiver:
    """Finds and decodes the frames in one receiver's stream. It keeps no more of the stream than one frame.

    `noise` may be replaced between calls, as after a change of gain. With `decode` false, frames are only equalised:
    enough to forward or to combine them. It may also be a function of the frame's number.
    """

    def __init__(self, waveform: Waveform, noise: Noise, decode: bool | Callable[[int], bool] = True) -> None:
        self.waveform = waveform
        self.noise = noise
        self.decode = decode
        self._search = Search(waveform)
        self._kept = np.zeros(0, np.complex64)
        self._origin = 0  # the place in the stream of the first sample that is kept
        self._cursor = -self._search.half  # no frame that is still to be found starts before it
        self._halves = NEAR_HALVES
        self._awaited: tuple[Layout, Arrival] | None = None
        self._guess: Arrival | None = None  # of a frame that would follow the last one without a gap

    @property
    def samples_fed(self) -> int:
        return self._origin + len(self._kept)

    def feed(
        self,
        samples: np.ndarray,
        matching_of: Callable[[int], np.ndarray | None] = lambda number: None,
        overheard_of: Callable[[int], Frame | None] = lambda number: None,
    ) -> list[Frame]:
        """The frames that end in these raw samples (full scale 1), in order. A frame is any whose header was read.

        `matching_of(number)` gives the matching that a frame was sent with. `overheard_of(number)` gives an earlier
        frame with the same payload and scheme, which is combined with this one before it is decoded.
        """
        samples = np.ascontiguousarray(samples, np.complex64)
        if not np.vdot(samples, samples).real < LOUDEST**2:
            parts = samples.view(np.float32)
            samples = np.where(np.abs(parts) < LOUDEST, parts, 0).view(np.complex64)
        self._kept = np.concatenate([self._kept, samples])
        frames = []
        while self._awaited or self._find():
            assert self._awaited
            layout, arrival = self._awaited
            if arrival.needs(layout.symbols) > self.samples_fed:
                break
            self._awaited = None
            number = layout.header.number
            frames.append(self._receive(layout, arrival, matching_of(number), overheard_of(number)))
        spent = min(max(self._cursor - (HISTORY_HALVES + 2) * self._search.half - self._origin, 0), len(self._kept))
        self._kept = self._kept[spent:].copy()
        self._origin += spent
        return frames

    def _find(self) -> bool:
        """Moves on to the next header that can be read. False if it needs more samples."""
        search, half = self._search, self._search.half
        if guess := self._guess:
            if guess.start + 4 * half > self.samples_fed:
                return False
            self._guess = None
            origin = int(guess.start) - 1
            if self._read_header(self._head(origin), origin, guess, guessed=True):
                return True
        while self.samples_fed - self._cursor >= 4 * half:
            first = self._cursor
            last = min(first + self._halves * half, self.samples_fed)
            stretch = self._cleaned(first - HISTORY_HALVES * half, last)
            found = search.candidate(stretch, self.noise.sample_power(self.waveform))
            if found is None:
                self._cursor = last - 2 * half
                self._halves = FAR_HALVES
                continue
            peak = first + found[0]
            if peak > last - 3 * half:  # the likeness may still be rising
                self._cursor = max(peak - half, first)
                if last == self.samples_fed:
                    return False
                continue

            origin = peak - half // 2
            head = self._head(origin)
            if arrival := search.arrival(head[: 3 * half], origin, found[1]):
                if self._read_header(head, origin, arrival):
                    return True
                if arrival.needs(search.longest_head) > self.samples_fed:
                    self._cursor = max(peak - half, first)
                    return False
            self._cursor = peak + half // 2
            self._halves = NEAR_HALVES
        return False

    def _head(self, origin: int) -> np.ndarray:
        """The samples of the longest head that may start soon after `origin`."""
        search = self._search
        return self._cleaned(origin, origin + 2 * search.half + search.longest_head * symbol_samples(self.waveform))

    def _read_header(self, head: np.ndarray, origin: int, arrival: Arrival, guessed: bool = False) -> bool:
        noise_powers = self.noise.per_subcarrier(self.waveform, arrival.offset)
        read = self._search.header(head, origin, arrival, noise_powers, guessed)
        if read:
            self._awaited = Layout(read[0], self.waveform), read[1]
            self._cursor = round(arrival.start) + 2 * self._search.half
            self._halves = NEAR_HALVES
        return read is not None

    def _receive(self, layout: Layout, arrival: Arrival, matching: np.ndarray | None, overheard: Frame | None) -> Frame:
        header, origin, last = layout.header, int(arrival.start) - 1, arrival.needs(layout.symbols) + 1
        physical = checked_matching(matching, self.waveform)
        equalised = equalise(self._cleaned(origin, last), origin, arrival, layout, self.noise)
        symbols = equalised.values[layout.data].take(physical, axis=1)
        sinr = equalised.sinr[layout.data].take(physical, axis=1)
        if overheard and (overheard.number, overheard.length, overheard.mcs) == (
            header.number,
            header.length,
            header.mcs,
        ):
            total = sinr + overheard.symbol_sinr
            symbols += (overheard.symbols - symbols) * (overheard.symbol_sinr / (total + 1e-20))
            sinr = total
        wanted = self.decode(header.number) if callable(self.decode) else self.decode
        payload = decode_payload(header.number, header.length, header.mcs, symbols, sinr) if wanted else None
        # If samples were lost, the next frame starts within what this one claims, and the search goes on from its head.
        if payload is not None or equalised.is_whole:
            self._expect_next(layout, arrival, equalised, payload is not None)
        peak = self._peak(arrival, equalised.clean)
        return Frame(payload, symbols, sinr, peak, layout, arrival, equalised, physical)

    def _expect_next(self, layout: Layout, arrival: Arrival, equalised: Equalised, is_decoded: bool) -> None:
        length = symbol_samples(self.waveform)
        end = float(arrival.place(layout.symbols * length))
        offset = arrival.offset + equalised.spin / (2 * math.pi * length)
        spin_variance = SPIN_DOUBT * walk_rad2(self.waveform) / layout.symbols if is_decoded else math.inf
        self._guess = Arrival(end, offset, self.waveform, spin_variance)
        self._cursor = round(end) - self._search.half

    def _peak(self, arrival: Arrival, clean: np.ndarray) -> float:
        """The largest I or Q in the FFT windows of the (S,) clean symbols, or of all if none is."""
        first, length = round(float(arrival.opening(0))), symbol_samples(self.waveform)
        parts = self._raw(
            first - self.waveform.prefix_samples, first + (len(clean) - 1) * length + self.waveform.fft_size
        )
        windows = parts.view(np.float32).reshape(len(clean), -1)[:, 2 * self.waveform.prefix_samples :]
        return float(np.abs(windows[clean] if clean.any() else windows).max())

    def _raw(self, first: int, last: int) -> np.ndarray:
        """A stretch of the stream. What came before its start, or is yet to come, is silence."""
        held = self._kept[max(first - self._origin, 0) : max(last - self._origin, 0)]
        if len(held) == last - first:
            return held
        stretch = np.full(last - first, self.noise.dc, np.complex64)
        stretch[max(self._origin - first, 0) :][: len(held)] = held
        return stretch

    def _cleaned(self, first: int, last: int) -> np.ndarray:
        """The same without the DC and the tones. The notch works on whole FFTs, so it starts a little earlier."""
        if not self.noise.tones:
            return self._raw(first, last) - np.complex64(self.noise.dc)
        extra = (first - last) % self.waveform.fft_size
        return self.noise.remove(self._raw(first - extra, last), self.waveform, NOTCH_SYMBOLS)[extra:]
