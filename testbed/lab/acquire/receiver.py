"""One receiving radio: its gain, its noise, and whether its samples are new."""

import math
from collections import deque
from collections.abc import Callable

import numpy as np

from controller.ofdm.noise import Noise
from controller.ofdm.waveform import Waveform
from testbed.devices.radios.radio import Radio, RadioError
from testbed.lab.acquire.floor import FloorSearch

CLIPPED = 2046.5 / 2048
QUIET_DBFS, AIM_DBFS, LOUD_DBFS = -11, -7, -3  # such peaks leave room to move, and keep the ADC's own noise small
FIRST_GAIN_DB = 40.0
MOST_RISE_DB = 12.0  # in one step, while the signal fades: it may come back
LEAST_RANGE_DB = 20.0  # of gain: with less, the antenna's noise cannot be told from the receiver's own
MARK_SAMPLES = 48  # noise of even half a step of the ADC repeats in so many less than once in 10^20
REMEMBERED_MARKS = 4096
REPEAT_ATTEMPTS = 3


def peak(samples: np.ndarray) -> float:
    """The largest I or Q."""
    parts = samples.view(samples.real.dtype)
    return float(max(parts.max(), -parts.min()))


class Receiver:
    """With no fixed gain, it picks one that keeps the pilots' peaks clear of both ends of the ADC. Bursts may clip."""

    def __init__(self, radio: Radio, role: str, fixed_gain_db: float | None, waveform: Waveform) -> None:
        self.is_fixed = fixed_gain_db is not None
        self.gain_db = FIRST_GAIN_DB if fixed_gain_db is None else fixed_gain_db  # as `set_levels` first sets it
        self.noise = Noise()
        self.own_noise: float | None = None
        """The part of `Noise.power` that does not follow the gain, if it could be measured."""
        self._radio = radio
        self._role = role
        self._waveform = waveform
        self._noise_gain_db: float | None = None
        self._count = 0
        self._most_db = math.inf
        self._marks: dict[bytes, None] = {}  # as a set that remembers its order
        self.restart_agc()

    def restart_agc(self) -> None:
        """Forgets how loud the signal has been."""
        self._heard_focus = False  # only the peak under a pushed pattern shows how much room is spare
        self.is_centred = self.is_fixed
        """Whether the gain has been aimed at that peak."""
        self._peak = 0.0
        self._focused_peaks_db: deque[float] = deque(maxlen=8)  # as they would be with no gain

    def set_gain(self, gain_db: float) -> float:
        """Sets the nearest gain that the radio has, and returns it."""
        self.gain_db = self._radio.set_rx_gain(gain_db)
        self._peak = 0.0
        return self.gain_db

    def change_gain(self, by_db: float) -> bool:
        """Whether the gain moved. It does not when it is fixed or at the radio's limit."""
        before_db = self.gain_db
        if not self.is_fixed and abs(by_db) >= 0.5:
            self.set_gain(before_db + by_db)
        return self.gain_db != before_db

    def heard_peak(self, peak: float, focused: bool = False) -> None:
        """Takes in the largest I or Q of a signal, with 1 as full scale, and whether a pushed pattern was shown."""
        self._peak = max(self._peak, peak)
        self._heard_focus |= focused

    def leave_room(self) -> None:
        """Keeps the gain low enough for what has just been heard, although that was no pushed pattern."""
        self._focused_peaks_db.append(20 * math.log10(self._peak + 1e-6) - self.gain_db)

    def adjust_gain(self) -> bool:
        """Lowers the gain if a capture since the last call was loud; raises it if all recent ones were quiet.

        The first pushed pattern sets it exactly. Through the ADC's own noise a strong signal's SNR depends on the gain,
        which must therefore not depend on where it started.
        """
        clipped = self._peak >= CLIPPED
        peak_db = 20 * math.log10(self._peak + 1e-6) + (3 if clipped else 0)
        centring = self._heard_focus and not (self.is_centred or clipped)
        if self._heard_focus or peak_db > LOUD_DBFS:
            self._focused_peaks_db.append(peak_db - self.gain_db)
        self._peak = 0.0
        self._heard_focus = False
        self.is_centred |= centring
        if not self._focused_peaks_db:
            return False
        highest_db = max(self._focused_peaks_db) + self.gain_db
        if centring or highest_db > LOUD_DBFS:
            return self.change_gain(AIM_DBFS - highest_db)
        if highest_db >= QUIET_DBFS or self.gain_db >= self._most_db:
            return False
        if not (moved := self.change_gain(min(AIM_DBFS - highest_db, MOST_RISE_DB))):
            self._most_db = self.gain_db
        return moved

    def measure_own_noise(self) -> None:
        """At a gain of 0 dB, nothing that comes from the antenna is left. Every transmitter must be muted."""
        gain_db = self.gain_db
        if self.set_gain(FIRST_GAIN_DB) - self.set_gain(0.0) >= LEAST_RANGE_DB:
            search = FloorSearch(self._waveform, None)
            search.add(self.take(search.samples(0))())
            self.own_noise = search.noise.power
        self.set_gain(gain_db)

    @property
    def own_noise_share(self) -> float:
        """Of the present noise floor; 0 if that is not known."""
        return min((self.own_noise or 0.0) / self.noise.power, 1.0)

    def search_floor(self) -> FloorSearch:
        """One that expects no more than the last floor, carried over to the present gain."""
        if self._noise_gain_db is None:
            return FloorSearch(self._waveform, None)
        gain = 10 ** ((self.gain_db - self._noise_gain_db) / 10)
        fixed = self.noise.power if self.own_noise is None else self.own_noise
        return FloorSearch(self._waveform, self.noise.power * gain + fixed * max(1 - gain, 0))

    def adopt(self, noise: Noise) -> None:
        self.noise = noise
        self._noise_gain_db = self.gain_db

    def starts_promptly(self, count: int) -> bool:
        """Whether such a capture starts one round trip after it is asked for. A new length needs a new buffer."""
        return count == self._count

    def take(self, count: int) -> Callable[[], np.ndarray]:
        """Starts a capture. The result waits for it, and takes it again if the radio has returned it before."""
        self._count = count
        first = self._radio.capture(count)

        def finish() -> np.ndarray:
            for attempt in range(REPEAT_ATTEMPTS):
                samples = np.ascontiguousarray((self._radio.capture(count) if attempt else first)(), np.complex64)
                if self._is_new(samples):
                    return samples
            raise RadioError(
                f"the {self._role} radio keeps returning samples that it has returned before; replug it, and if its "
                "driver is your own, make each capture wait for new samples"
            )

        return finish

    def _is_new(self, samples: np.ndarray) -> bool:
        """Noise never repeats. A capture is known by its two ends, and by its largest value wherever that has moved."""
        last = max(len(samples) - MARK_SAMPLES, 0)
        largest = min(int(samples.view(np.float32).argmax()) // 2, last)
        stretches = [samples[start : start + MARK_SAMPLES] for start in (0, largest, last)]
        marks = dict.fromkeys(one.tobytes() for one in stretches if self._holds_noise(one))
        if any(mark in self._marks for mark in marks):
            return False
        self._marks |= marks
        while len(self._marks) > REMEMBERED_MARKS:
            del self._marks[next(iter(self._marks))]
        return True

    @staticmethod
    def _holds_noise(stretch: np.ndarray) -> bool:
        """Samples that clip, or that hardly leave one value, can repeat by chance."""
        return peak(stretch) < CLIPPED and int(np.count_nonzero(stretch[1:] != stretch[:-1])) > len(stretch) // 2
