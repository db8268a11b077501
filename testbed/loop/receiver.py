"""One receiving radio: its gain, its DC spur and its noise."""

from collections import deque
from collections.abc import Callable

import numpy as np

from controller.ofdm.pilots import measure_floor
from controller.ofdm.waveform import Waveform
from testbed.loop.cycle import Capture
from testbed.radios.radio import Radio

CLIPPED = 2046.5 / 2048
LOUD, QUIET = 0.65, 0.15  # peaks between these leave room for data and keep the ADC's own noise small
FIRST_GAIN_DB = 40.0
FLOOR_SYMBOLS = 63


def peak(samples: np.ndarray) -> float:
    """The largest I or Q."""
    parts = samples.view(samples.real.dtype)
    return float(max(parts.max(), -parts.min()))


class Receiver:
    """With no fixed gain, it picks one that keeps the peaks clear of both ends of the ADC."""

    def __init__(self, radio: Radio, fixed_gain_db: float | None, waveform: Waveform) -> None:
        self._radio, self._waveform, self._fixed = radio, waveform, fixed_gain_db is not None
        self.gain_db = radio.set_rx_gain(FIRST_GAIN_DB if fixed_gain_db is None else fixed_gain_db)
        self.dc, self.noise_power = 0j, 1.0
        self._peak = 0.0
        self._past_peaks: deque[float] = deque(maxlen=20)

    def change_gain(self, by_db: float) -> bool:
        """Whether the gain moved. It does not when it is fixed or at the radio's limit."""
        before_db = self.gain_db
        if not self._fixed and abs(by_db) >= 1:
            self.gain_db = self._radio.set_rx_gain(before_db + by_db)
            self._peak = 0.0
            self._past_peaks.clear()
        return self.gain_db != before_db

    def adjust_gain(self) -> bool:
        """Steps the gain if the captures since the last call were too loud, or many in a row too quiet."""
        highest, self._peak = self._peak, 0.0
        if highest:
            self._past_peaks.append(highest)
        if highest > LOUD:
            return self.change_gain(-8 if highest >= CLIPPED else -3)
        return (
            len(self._past_peaks) == self._past_peaks.maxlen and max(self._past_peaks) < QUIET and self.change_gain(4)
        )

    def measure_floor(self) -> Callable[[], None]:
        """Starts measuring the DC spur and the noise. Every transmitter must be muted."""
        wait = self._radio.capture(FLOOR_SYMBOLS * self._waveform.fft_size)

        def finish() -> None:
            self.dc, noise_power = measure_floor(wait(), self._waveform)
            self.noise_power = max(noise_power, 1 / (6 * 2048**2 * self._waveform.fft_size))  # a 12-bit ADC's own

        return finish

    def capture(self, link: int, count: int, patterns: np.ndarray, dwell_s: float | None) -> Callable[[], Capture]:
        wait = self._radio.capture(count)

        def finish() -> Capture:
            samples = np.ascontiguousarray(wait(), np.complex64)
            self._peak = max(self._peak, peak(samples))
            return Capture(link, samples, patterns, dwell_s, self.dc, self.noise_power)

        return finish
