"""The three radios, used slot by slot."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

import numpy as np

from controller.ofdm.pilots import demodulate, split_symbols
from testbed.devices.devices import Devices
from testbed.lab.cycle import Capture
from testbed.lab.receiver import CLIPPED, Receiver, peak
from testbed.lab.settings import Settings

SENDERS = ("source", "relay")  # by slot
LISTENERS = ("relay", "destination", "destination")  # by link
LINK_NAMES = ("relay", "forward", "overheard")
BUFFER_SAMPLES = 1024
MEASURE_SYMBOLS = 24
NO_PATTERN = np.zeros((1, 0), int)


class Air:
    """One radio sends at a time, so the relay is silent while it listens."""

    def __init__(self, devices: Devices, settings: Settings) -> None:
        self.devices, self.waveform = devices, settings.waveform
        self.links = ((0, 2)[: settings.solver.case], (1,))
        """The links that are heard in each slot."""
        symbol = self.waveform.modulate(self.waveform.pilot)
        self._pilot = np.tile(symbol, BUFFER_SAMPLES // len(symbol)).astype(np.complex64)
        self._in_doubt = False
        self.receivers = {
            role: Receiver(devices.radios[role], getattr(settings.radios, role).rx_gain_db, self.waveform)
            for role in ("relay", "destination")
        }

    @contextmanager
    def sending(self, slot: int, samples: np.ndarray | None = None) -> Iterator[None]:
        """The slot's sender repeats the pilot, or other samples."""
        radio = self.devices.radios[SENDERS[slot]]
        try:
            radio.transmit(self._pilot if samples is None else samples)
            yield
        except BaseException:
            with suppress(OSError):
                radio.mute()
            raise
        radio.mute()

    def listen(
        self, slot: int, count: int, patterns: np.ndarray = NO_PATTERN, dwell_s: float | None = None
    ) -> Callable[[], list[Capture]]:
        """Starts the slot's receivers together. The result waits for them."""
        waits = [self.receivers[LISTENERS[link]].capture(link, count, patterns, dwell_s) for link in self.links[slot]]
        return lambda: [wait() for wait in waits]

    @contextmanager
    def resting(self, count: int = 0) -> Iterator[None]:
        """With every transmitter muted: adjusts the gains, and measures each receiver's DC spur and noise.

        The block runs meanwhile. A radio is slow to change its capture's length, so pass the one that comes next.
        """
        if self._in_doubt:
            for role in SENDERS:
                self.devices.radios[role].mute()
            self._in_doubt = False
        for receiver in self.receivers.values():
            receiver.adjust_gain()
        floors = [receiver.measure_floor(count) for receiver in self.receivers.values()]
        yield
        for finish in floors:
            finish()

    def rest(self) -> None:
        with self.resting():
            pass

    def measure(self, slot: int) -> tuple[np.ndarray, bool]:
        """(links of the slot, N) SNRs by pilots, under whatever the surface shows, and whether they clipped."""
        for attempt in range(4):
            if attempt:
                self.rest()
            with self.sending(slot):
                captures = self.listen(slot, MEASURE_SYMBOLS * self.waveform.fft_size)()
            clipped = any(peak(capture.samples) >= CLIPPED for capture in captures)
            if not clipped or not sum(receiver.adjust_gain() for receiver in self.receivers.values()):
                break
        self.receivers[LISTENERS[slot]].heard_focus = True
        return np.array([self.snr(capture) for capture in captures]), clipped

    def snr(self, capture: Capture) -> np.ndarray:
        """(N,) of a capture of pilots under one pattern."""
        pilots = demodulate(split_symbols(capture.centred(), self.waveform)[None], self.waveform)
        return pilots.power(capture.noise_power)[0] / capture.noise_power

    def reload_pilots(self) -> None:
        """Uploads the pilot to both senders, so that no cycle pays for it."""
        for slot in (0, 1):
            with self.sending(slot):
                pass

    def silence(self) -> None:
        """Mutes every sender that can be reached. One that cannot goes on sending, so the next rest mutes again."""
        self._in_doubt = True
        for role in SENDERS:
            with suppress(OSError):
                self.devices.radios[role].mute()
