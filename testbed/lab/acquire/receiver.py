"""One receiving radio: its gain, its DC spur and its noise."""

import math
from collections import deque
from collections.abc import Callable

import numpy as np

from controller.ofdm.noise import Noise, measure_noise
from controller.ofdm.pilots import steady_peak
from controller.ofdm.waveform import Waveform
from testbed.bench.topology import Link
from testbed.devices.radios.radio import Radio
from testbed.lab.capture import Capture

CLIPPED = 2046.5 / 2048
QUIET_DBFS, AIM_DBFS, LOUD_DBFS = -11, -7, -3  # such peaks leave room to move, and keep the ADC's own noise small
FIRST_GAIN_DB = 40.0
FLOOR_SYMBOLS = 63  # the fewest: they give the noise to 0.1 dB, and a tone's frequency to a thousandth of a subcarrier
FIRST_FLOOR_S = 12e-3  # twice the longest Wi-Fi frame: no earlier floor can show that the first lay inside a burst
FLOOR_RISE = 2.0  # noise that has risen by more than the gain and this factor may be one long burst


def peak(samples: np.ndarray) -> float:
    """The largest I or Q."""
    parts = samples.view(samples.real.dtype)
    return float(max(parts.max(), -parts.min()))


def _quietest(samples: np.ndarray, count: int) -> np.ndarray:
    """The stretch of `count` samples with the least power, or all of them if they are fewer."""
    return min(
        (samples[start : start + count] for start in range(0, max(len(samples) - count, 0) + 1, count)), key=np.var
    )


class Receiver:
    """With no fixed gain, it picks one that keeps the pilots' peaks clear of both ends of the ADC. Bursts may clip."""

    def __init__(self, radio: Radio, fixed_gain_db: float | None, waveform: Waveform) -> None:
        self._radio, self._waveform, self._fixed = radio, waveform, fixed_gain_db is not None
        self.gain_db = FIRST_GAIN_DB if fixed_gain_db is None else fixed_gain_db  # as `set_levels` first sets it
        self.noise, self._noise_gain_db = Noise(), self.gain_db
        self.heard_focus = False
        """Set once a pushed pattern has been measured: only such a peak shows how much room is spare."""
        self._count, self._has_floor = 0, False
        self._peak, self._most_db = 0.0, math.inf
        self._focused_peaks_db: deque[float] = deque(maxlen=8)  # as they would be with no gain

    def set_gain(self, gain_db: float) -> float:
        """Sets the nearest gain that the radio has, and returns it."""
        self.gain_db, self._peak = self._radio.set_rx_gain(gain_db), 0.0
        return self.gain_db

    def change_gain(self, by_db: float) -> bool:
        """Whether the gain moved. It does not when it is fixed or at the radio's limit."""
        before_db = self.gain_db
        if not self._fixed and abs(by_db) >= 1:
            self.set_gain(before_db + by_db)
        return self.gain_db != before_db

    def adjust_gain(self) -> bool:
        """Lowers the gain if a capture since the last call was loud; raises it if all recent ones were quiet."""
        peak_db = 20 * math.log10(self._peak + 1e-6) + (3 if self._peak >= CLIPPED else 0)
        if self.heard_focus or peak_db > LOUD_DBFS:
            self._focused_peaks_db.append(peak_db - self.gain_db)
        self._peak, self.heard_focus = 0.0, False
        if not self._focused_peaks_db:
            return False
        highest_db = max(self._focused_peaks_db) + self.gain_db
        if QUIET_DBFS <= highest_db <= LOUD_DBFS or (highest_db < QUIET_DBFS and self.gain_db >= self._most_db):
            return False
        if not (moved := self.change_gain(min(AIM_DBFS - highest_db, 12))) and highest_db < QUIET_DBFS:
            self._most_db = self.gain_db
        return moved

    def starts_promptly(self, count: int) -> bool:
        """Whether such a capture starts one round trip after it is asked for. A new length needs a new buffer."""
        return count == self._count

    def measure_floor(self, count: int) -> Callable[[], Noise]:
        """Starts measuring the DC spur, the noise and the interference. Every transmitter must be muted."""
        least = FLOOR_SYMBOLS * self._waveform.fft_size
        first = 0 if self._has_floor else round(FIRST_FLOOR_S * self._waveform.sample_rate_hz / least) * least
        wait = self._start(max(count, least, first))
        return lambda: measure_noise(_quietest(wait(), 4 * least), self._waveform)

    def is_plausible(self, noise: Noise) -> bool:
        """Whether it is no higher than the last noise that was adopted, at the present gain."""
        gain = 10 ** (max(self.gain_db - self._noise_gain_db, 0) / 10)
        return noise.sample_power(self._waveform) <= FLOOR_RISE * gain * self.noise.sample_power(self._waveform)

    def adopt(self, noise: Noise) -> None:
        self.noise, self._noise_gain_db, self._has_floor = noise, self.gain_db, True

    def capture(
        self, link: Link, count: int, patterns: np.ndarray, dwell_s: float | None, settle_s: float, asked_s: float
    ) -> Callable[[], Capture]:
        wait = self._start(count)

        def finish() -> Capture:
            samples = np.ascontiguousarray(wait(), np.complex64)
            own_peak = steady_peak(samples, self._waveform, self.noise)
            self._peak = max(self._peak, own_peak)
            return Capture(link, samples, patterns, dwell_s, self.noise, own_peak >= CLIPPED, settle_s, asked_s)

        return finish

    def _start(self, count: int) -> Callable[[], np.ndarray]:
        self._count = count
        return self._radio.capture(count)
