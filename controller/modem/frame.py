"""A received frame."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from controller.errors import InputError
from controller.modem.equaliser import Equalised
from controller.modem.layout import Layout, symbol_samples
from controller.modem.mcs import Mcs
from controller.modem.payload import encode_payload
from controller.modem.windows import Arrival
from controller.ofdm.noise import noise_limit
from controller.ofdm.waveform import Waveform

POOLED_SYMBOLS = 8  # the mean error of all subcarriers counts as so many symbols of each, which steadies short frames


@dataclass(frozen=True, eq=False)
class Frame:
    """Arrays of (N,) are by physical subcarrier. Whatever is not stored is worked out when it is first asked for."""

    payload: bytes | None
    """None if the checksum failed, or if decoding was not tried."""
    symbols: np.ndarray = field(repr=False)
    """(S, N) the data's equalised values, by logical subcarrier, with an overheard frame combined in."""
    symbol_sinr: np.ndarray = field(repr=False)
    """(S, N) the SINR that the decoder takes each of them to have."""
    peak: float
    """The largest I or Q outside bursts, with 1 as full scale."""
    _layout: Layout
    _arrival: Arrival
    _equalised: Equalised = field(repr=False)
    _physical: np.ndarray = field(repr=False)

    @property
    def number(self) -> int:
        return self._layout.header.number

    @property
    def mcs(self) -> Mcs:
        return self._layout.header.mcs

    @property
    def length(self) -> int:
        """Of the payload in bytes, as the header gives it."""
        return self._layout.header.length

    @property
    def start(self) -> int:
        """The place in the stream of the first sample."""
        return round(self._arrival.start)

    @property
    def end(self) -> int:
        """The place after the last sample."""
        return round(float(self._arrival.place(self._layout.symbols * symbol_samples(self._layout.waveform))))

    @property
    def offset(self) -> float:
        """The carrier offset in cycles per sample, as the head shows it."""
        return self._arrival.offset

    @property
    def damaged_share(self) -> float:
        """Of the data's symbols, those that a burst, a gap or a jump has hit. `sinr` leaves them out."""
        return 1 - float(self._equalised.clean[self._layout.data].mean())

    @cached_property
    def sinr(self) -> np.ndarray:
        """(N,) as the decoder met it: with the sender's powers, distortion, errors of tracking, and any combining.

        It is measured against the points sent, or, without a payload, against soft decisions and the header.
        """
        logical = self._shares @ self.symbol_sinr
        if self.payload is not None:
            errors = self.symbols - self._cells(self.payload)
            logical /= self._noise_scales((errors.real**2 + errors.imag**2) * self.symbol_sinr)
        sinr = np.empty(len(logical))
        sinr[self._physical] = logical
        return sinr

    @cached_property
    def snr(self) -> np.ndarray:
        """(N,) |H|^2 over the receiver's noise, at equal powers, as a mean over the frame."""
        channels = self._equalised.channels[self._counted(slice(None))]
        return np.mean(np.abs(channels) ** 2, axis=0) / self._equalised.noise_powers

    @cached_property
    def response(self) -> np.ndarray:
        """(N,) H over the noise's rms, as a mean over the frame. Its mean delay is zero, and its sum is real."""
        waveform = self._layout.waveform
        channels = self._equalised.channels[self._counted(slice(None))]
        mean = np.exp(-1j * np.angle(channels @ channels[0].conj())) @ channels / len(channels)
        response = mean * waveform.advance(waveform.delay_samples(mean)) / np.sqrt(self._equalised.noise_powers)
        return response * np.exp(-1j * np.angle(response.sum()))

    def amplitudes(self, payload: bytes | None = None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each symbol's own |H| over the noise's rms: (S,) times, (S, N) amplitudes and (S, N) inverse variances.

        Times are places in the stream, at the middle of each FFT window. An amplitude is Re(y / x) along the phase of
        the tracked channel, so noise does not bias it. The data has no weight unless its payload was decoded, or is
        given because another receiver decoded it. Under unequal powers, the data's amplitudes on each subcarrier share
        one unknown factor, within the error of two known symbols.
        """
        equalised, layout = self._equalised, self._layout
        payload = self.payload if payload is None else payload
        sent, sinr = equalised.known.copy(), equalised.sinr
        if payload is not None:
            if len(payload) != self.length:
                raise InputError(f"frame {self.number} held {self.length} bytes, not {len(payload)}")
            sent[layout.data, self._physical] = self._cells(payload)
        energies = sent.real**2 + sent.imag**2
        misfits = np.abs(equalised.values - sent) ** 2 * sinr * (energies > 0)
        if payload is not None:
            scales = self._noise_scales(misfits[layout.data])
            sinr, misfits = sinr / scales, misfits / scales
        # A symbol that fits far worse than the others holds a burst that the empty subcarriers did not show.
        worse = misfits.mean(axis=1, keepdims=True)
        sinr = sinr / np.where(worse > noise_limit(sent.shape[1]), worse, 1)

        gains = np.abs(equalised.channels) / np.sqrt(self._equalised.noise_powers, dtype=np.float32) + 1e-9
        amplitudes = gains * (equalised.values * sent.conj()).real / (energies + 1e-12)
        times = self._arrival.opening(np.arange(layout.symbols)) + (layout.waveform.fft_size - 1) / 2
        return np.asarray(times), amplitudes, 2 * energies * sinr / gains**2

    def _counted(self, part: slice) -> np.ndarray:
        """Which of these symbols are clean; or all, if none is."""
        clean = self._equalised.clean[part]
        return clean | ~clean.any()

    @cached_property
    def _shares(self) -> np.ndarray:
        """(S,) the weights of a mean over the data's clean symbols."""
        counted = self._counted(self._layout.data)
        return counted / np.float32(np.count_nonzero(counted))

    def _noise_scales(self, misfits: np.ndarray) -> np.ndarray:
        """(N,) the true noise over the assumed, from the data's (S, N) squared errors over their assumed variances."""
        own = self._shares @ misfits
        pooled = POOLED_SYMBOLS / (len(misfits) + POOLED_SYMBOLS)
        return (1 - pooled) * own + (pooled * float(own.sum()) / len(own) + 1e-6)

    def _cells(self, payload: bytes) -> np.ndarray:
        if payload is self.payload:
            return self._decoded_cells
        return encode_payload(self.number, payload, self.mcs, self.symbols.shape[1])

    @cached_property
    def _decoded_cells(self) -> np.ndarray:
        return encode_payload(self.number, self.payload or b"", self.mcs, self.symbols.shape[1])


def checked_matching(matching: np.ndarray | None, waveform: Waveform) -> np.ndarray:
    """(N,) the physical subcarrier of each logical one."""
    straight = np.arange(waveform.subcarriers)
    if matching is None:
        return straight
    if np.shape(matching) != straight.shape or not np.array_equal(np.sort(matching), straight):
        raise InputError(f"a matching must hold each of 0 to {waveform.subcarriers - 1} once")
    return np.array(matching, np.intp)
