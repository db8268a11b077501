"""A bench's radios, used slot by slot."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial

import numpy as np

from controller.ofdm.pilots import Pilots, receive_captures
from testbed.bench.topology import Link
from testbed.devices.devices import Devices
from testbed.devices.radios.radio import RadioError
from testbed.lab.capture import Capture
from testbed.lab.receiver import Receiver
from testbed.lab.settings import Settings

BUFFER_SAMPLES = 1024  # the longest symbol
MEASURE_SYMBOLS = 24  # at an SNR of 20 dB, a subcarrier's reading is then good to 0.13 dB
FLOOR_AGE_S = 2.0  # a receiver's DC spur and noise follow its temperature, which takes far longer to change
GAIN_ATTEMPTS = 4  # each takes at least 10 dB off a clipping receiver: more than any surface can add
BURST_ATTEMPTS = 8  # with bursts for a third of the time, all of so many captures are lost once in 5000
UNDERFLOW_ATTEMPTS = 8  # each underflow makes the sender queue half as much again
NO_PATTERN = np.zeros((1, 0), int)


@dataclass(frozen=True, eq=False)
class Heard:
    """One link's pilots under one pattern: the best of the captures that it took."""

    capture: Capture
    pilots: Pilots
    lost: float
    """The share of all those captures that bursts destroyed."""

    @property
    def link(self) -> Link:
        return self.capture.link

    @property
    def clipped(self) -> bool:
        return self.capture.clipped

    @property
    def variance(self) -> float:
        return float(self.pilots.variances[0])

    @property
    def sinr(self) -> np.ndarray:
        """(N,) over the noise and the steady interference."""
        return self.pilots.sinr[0]

    @property
    def jammed(self) -> bool:
        """Whether even the best capture was destroyed, so that `sinr` is not to be trusted."""
        return not (self.pilots.usable[0] or self.capture.clipped)


class Transceivers:
    """One radio sends at a time, and only inside `sending`: the relay is half-duplex."""

    def __init__(self, devices: Devices, settings: Settings) -> None:
        self.waveform, self.radios, self._clock = settings.waveform, devices.radios, devices.clock
        self._senders = {link.slot: link.sender for link in settings.links}
        symbol = self.waveform.modulate(self.waveform.pilot)
        self._pilot = np.tile(symbol, BUFFER_SAMPLES // len(symbol)).astype(np.complex64)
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
        senders = [self.radios.get(sender) for sender in {link.sender for link in links}]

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

    def read(self, links: Sequence[Link], count: int = 0, patterns: np.ndarray = NO_PATTERN) -> list[Heard]:
        """The pilots of a sender that is on, under the pattern that is shown. What bursts destroy is taken again."""
        self._clock.sleep(self.settling_wait_s)
        tries: dict[Link, list[Heard]] = {link: [] for link in links}
        for _ in range(BURST_ATTEMPTS):
            wanted = [link for link, own in tries.items() if not own or own[-1].jammed]
            for capture in self.listen(wanted, count or MEASURE_SYMBOLS * self.waveform.fft_size, patterns)():
                pilots = receive_captures([capture.samples], self.waveform, capture.noise)
                tries[capture.link].append(Heard(capture, pilots, 0.0 if capture.clipped else pilots.lost))
        heard = []
        for own in tries.values():
            best = min(own, key=lambda one: (one.jammed, one.pilots.variances[0]))
            heard.append(Heard(best.capture, best.pilots, sum(one.lost for one in own) / len(own)))
            if best.jammed:
                self.forget_floors()
        return heard

    def measure(self, links: Sequence[Link]) -> list[Heard]:
        """Sends pilots over one slot's links, and again at another gain or floor if they clipped or were jammed."""
        for attempt in range(GAIN_ATTEMPTS):
            with self.sending(links[0].slot):
                heard = self.read(links)
            jammed = not attempt and any(one.jammed for one in heard)
            if not (jammed or any(one.capture.clipped for one in heard)) or not (self.adjust() or jammed):
                break
        for link in links:
            self.receivers[link.receiver].heard_focus |= link.hop
        return heard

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
