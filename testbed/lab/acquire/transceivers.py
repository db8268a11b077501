"""A bench's radios, used slot by slot."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial

import numpy as np

from controller.ofdm.pilots import receive_captures
from controller.ofdm.waveform import Waveform
from testbed.bench.topology import Link
from testbed.devices.devices import Devices
from testbed.devices.radios.radio import RadioError
from testbed.lab.acquire.meter import Measurement
from testbed.lab.acquire.receiver import Receiver
from testbed.lab.capture import Capture
from testbed.lab.settings import Settings

BUFFER_SAMPLES = 1024  # the longest symbol
MEASURE_SYMBOLS = 24  # at an SNR of 20 dB, a subcarrier's reading is then good to 0.13 dB
FLOOR_AGE_S = 2.0  # a receiver's DC spur and noise follow its temperature, which takes far longer to change
BURST_ATTEMPTS = 8  # with bursts for a third of the time, all of so many captures are lost once in 5000
UNDERFLOW_ATTEMPTS = 8  # each underflow makes the sender queue half as much again
NO_PATTERN = np.zeros((1, 0), int)


def measurement_of(capture: Capture, waveform: Waveform, time_s: float) -> Measurement:
    """From a capture of pilots under one pattern."""
    pilots = receive_captures([capture.samples], waveform, capture.noise)
    sinr = pilots.sinr[0]
    return Measurement(
        capture.link,
        pilots.responses[0],
        sinr,
        float(pilots.variances[0]),
        time_s,
        clipped=capture.clipped,
        jammed=not (pilots.usable[0] or capture.clipped),
        lost=0.0 if capture.clipped else pilots.lost,
        capture=capture,
        signal_power=float(sinr @ pilots.noise_powers),
    )


class Transceivers:
    """One radio sends at a time, and only inside `sending`: the relay is half-duplex."""

    def __init__(self, devices: Devices, settings: Settings) -> None:
        self.waveform = settings.waveform
        self.by_role = devices.radios
        self._clock = devices.clock
        self._senders = {link.slot: link.sender for link in settings.links}
        symbol = self.waveform.modulate(self.waveform.pilot)
        self.pilot = np.tile(symbol, BUFFER_SAMPLES // len(symbol)).astype(np.complex64)
        self._may_be_sending = False
        self._floor_s = -math.inf
        self.settling_wait_s = 0.0
        """What slow elements need, beyond a capture's own latency, before a pattern is read."""
        self.receivers = {
            role: Receiver(devices.radios[role], getattr(settings.radios, role).rx_gain_db, self.waveform)
            for role in dict.fromkeys(link.receiver for link in settings.all_links)
            if role in devices.radios
        }

    @contextmanager
    def sending(self, slot: int, samples: np.ndarray | None = None) -> Iterator[None]:
        """The slot's sender repeats the pilot, or other samples."""
        radio = self.by_role[self._senders[slot]]
        try:
            radio.transmit(self.pilot if samples is None else samples)
            yield
        except BaseException:
            with suppress(OSError):
                radio.mute()
            raise
        radio.mute()

    def listen(
        self,
        links: Sequence[Link],
        count: int,
        patterns: np.ndarray = NO_PATTERN,
        dwell_s: float | None = None,
        settle_s: float = 0.0,
    ) -> Callable[[], list[Capture]]:
        """Starts these links' receivers together. The result waits for them.

        If the sender's stream broke off meanwhile, which only it can know, the captures are taken again.
        """
        senders = [self.by_role.get(sender) for sender in {link.sender for link in links}]

        def interruptions() -> int:
            return sum(getattr(sender, "interruptions", int)() for sender in senders)

        def start() -> list[Callable[[], Capture]]:
            return [
                self.receivers[link.receiver].capture(link, count, patterns, dwell_s, settle_s, self._clock.now_s())
                for link in links
            ]

        def finish(before: int, waits: list[Callable[[], Capture]]) -> list[Capture]:
            for _ in range(UNDERFLOW_ATTEMPTS):
                waits = waits or start()
                captures = [wait() for wait in waits]
                if (after := interruptions()) == before:
                    return captures
                before, waits = after, []
            raise RadioError(
                f"the {links[0].sender} radio ran out of samples (underflow) in {UNDERFLOW_ATTEMPTS} captures in a "
                "row; lower waveform.sample_rate_hz, give it a USB port of its own, or stop other programs"
            )

        return partial(finish, interruptions(), start())

    def adjust(self, samples: int = 0) -> bool:
        """The AGC's step, and then a new noise floor if a gain moved or the last is old. Whether a gain moved.

        A radio is slow to change its capture's length, so pass the one that comes next.
        """
        if self._may_be_sending:
            for role in self._senders.values():
                self.by_role[role].mute()
            self._may_be_sending = False
        moved = sum(receiver.adjust_gain() for receiver in self.receivers.values())
        if moved or self._clock.now_s() > self._floor_s + FLOOR_AGE_S:
            self.measure_floors(samples)
        return bool(moved)

    def measure_floors(self, count: int = 0) -> None:
        """Each receiver's DC spur, noise and tones, with every transmitter muted. A rise must last to be believed."""
        self.forget_floors()
        doubtful = list(self.receivers.values())
        for attempt in range(1, BURST_ATTEMPTS + 1):
            for receiver, wait in [(receiver, receiver.measure_floor(count)) for receiver in doubtful]:
                if receiver.is_plausible(noise := wait()) or attempt == BURST_ATTEMPTS:
                    receiver.adopt(noise)
                    doubtful.remove(receiver)
        self._floor_s = self._clock.now_s()

    def forget_floors(self) -> None:
        """Has `adjust` measure them again, as when a new tone may be spoiling every capture."""
        self._floor_s = -math.inf

    def read(self, links: Sequence[Link], samples: int = 0) -> list[Measurement]:
        """The pilots of a sender that is on, under the pattern that is shown. What bursts destroy is taken again."""
        self._clock.sleep(self.settling_wait_s)
        tries: dict[Link, list[Measurement]] = {link: [] for link in links}
        wanted = links
        for _ in range(BURST_ATTEMPTS):
            for capture in self.listen(wanted, samples or MEASURE_SYMBOLS * self.waveform.fft_size)():
                tries[capture.link].append(measurement_of(capture, self.waveform, self._clock.now_s()))
            wanted = [link for link in wanted if tries[link][-1].jammed]
            if not wanted:
                break
        else:
            self.forget_floors()
        return [_best_of(own) for own in tries.values()]

    def heard_focus(self, links: Sequence[Link]) -> None:
        for link in links:
            self.receivers[link.receiver].heard_focus |= link.hop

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
                self.by_role[role].mute()


def _best_of(tries: list[Measurement]) -> Measurement:
    best = min(tries, key=lambda one: (one.jammed, one.variance))
    return replace(best, lost=sum(one.lost for one in tries) / len(tries), time_s=tries[-1].time_s)
