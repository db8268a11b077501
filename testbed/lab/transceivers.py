"""A bench's radios, used slot by slot."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress

import numpy as np

from controller.ofdm.pilots import demodulate, split_symbols
from testbed.bench.topology import Link
from testbed.devices.devices import Devices
from testbed.lab.capture import Capture
from testbed.lab.receiver import CLIPPED, Receiver, peak
from testbed.lab.settings import Settings

BUFFER_SAMPLES = 1024  # the longest symbol
MEASURE_SYMBOLS = 24  # at an SNR of 20 dB, a subcarrier's reading is then good to 0.13 dB
FLOOR_AGE_S = 2.0  # a receiver's DC spur and noise follow its temperature, which takes far longer to change
GAIN_ATTEMPTS = 4  # each takes at least 10 dB off a clipping receiver: more than any surface can add
NO_PATTERN = np.zeros((1, 0), int)


class Transceivers:
    """One radio sends at a time, and only inside `sending`: the relay is half-duplex."""

    def __init__(self, devices: Devices, settings: Settings) -> None:
        self.waveform, self.radios, self._clock = settings.waveform, devices.radios, devices.clock
        self._senders = {link.slot: link.sender for link in settings.links}
        symbol = self.waveform.modulate(self.waveform.pilot)
        self._pilot = np.tile(symbol, BUFFER_SAMPLES // len(symbol)).astype(np.complex64)
        self._may_be_sending = False
        self._floor_s = -math.inf
        self.receivers = {
            role: Receiver(devices.radios[role], getattr(settings.radios, role).rx_gain_db, self.waveform)
            for role in dict.fromkeys(link.receiver for link in settings.all_links)
            if role in devices.radios
        }

    @contextmanager
    def sending(self, slot: int, samples: np.ndarray | None = None) -> Iterator[None]:
        """The slot's sender repeats the pilot, or other samples."""
        radio = self.radios[self._senders[slot]]
        try:
            radio.transmit(self._pilot if samples is None else samples)
            yield
        except BaseException:
            with suppress(OSError):
                radio.mute()
            raise
        radio.mute()

    def listen(
        self, links: Sequence[Link], count: int, patterns: np.ndarray = NO_PATTERN, dwell_s: float | None = None
    ) -> Callable[[], list[Capture]]:
        """Starts these links' receivers together. The result waits for them."""
        waits = [self.receivers[link.receiver].capture(link, count, patterns, dwell_s) for link in links]
        return lambda: [wait() for wait in waits]

    def adjust(self, count: int = 0) -> bool:
        """The AGC's step, and then a new noise floor if a gain moved or the last is old. Whether a gain moved.

        A radio is slow to change its capture's length, so pass the one that comes next.
        """
        if self._may_be_sending:
            for role in self._senders.values():
                self.radios[role].mute()
            self._may_be_sending = False
        moved = sum(receiver.adjust_gain() for receiver in self.receivers.values())
        if moved or self._clock.now_s() > self._floor_s + FLOOR_AGE_S:
            self.measure_floors(count)
        return bool(moved)

    def measure_floors(self, count: int = 0) -> None:
        """Each receiver's DC spur and noise, with every transmitter muted."""
        self._floor_s = -math.inf
        for finish in [receiver.measure_floor(count) for receiver in self.receivers.values()]:
            finish()
        self._floor_s = self._clock.now_s()

    def measure(self, links: Sequence[Link]) -> tuple[list[np.ndarray], bool]:
        """The (N,) SNRs by pilots of one slot's links, under whatever the surface shows, and whether they clipped."""
        for _ in range(GAIN_ATTEMPTS):
            with self.sending(links[0].slot):
                captures = self.listen(links, MEASURE_SYMBOLS * self.waveform.fft_size)()
            clipped = any(peak(capture.samples) >= CLIPPED for capture in captures)
            if not clipped or not self.adjust():
                break
        for link in links:
            self.receivers[link.receiver].heard_focus |= link.hop
        return [self.snr(capture) for capture in captures], clipped

    def snr(self, capture: Capture) -> np.ndarray:
        """(N,) of a capture of pilots under one pattern."""
        pilots = demodulate(split_symbols(capture.centred(), self.waveform)[None], self.waveform)
        return pilots.power(capture.noise_power)[0] / capture.noise_power

    def reload_pilots(self) -> None:
        """Uploads the pilot to every sender, so that no cycle pays for it."""
        for slot in self._senders:
            with self.sending(slot):
                pass

    def silence(self) -> None:
        """Mutes every sender that can be reached. One that cannot goes on sending, so `adjust` mutes again."""
        self._may_be_sending, self._floor_s = True, -math.inf
        for role in self._senders.values():
            with suppress(OSError):
                self.radios[role].mute()
