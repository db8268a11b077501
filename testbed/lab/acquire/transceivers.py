"""A bench's radios, used slot by slot."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial

import numpy as np

from controller.ofdm.pilots import receive_captures, steady_peak
from controller.ofdm.waveform import MAX_OFFSET, Waveform
from testbed.bench.topology import Link
from testbed.devices.devices import Devices
from testbed.devices.radios.radio import RadioError
from testbed.lab.acquire.meter import Measurement, Meter
from testbed.lab.acquire.receiver import CLIPPED, Receiver
from testbed.lab.capture import Capture
from testbed.lab.settings import Settings

BUFFER_SAMPLES = 1024  # the longest symbol
MEASURE_SYMBOLS = 24  # at an SNR of 20 dB, a subcarrier's reading is then good to 0.13 dB
# A longer capture is read in stretches. Between crystals 50 ppm apart, the sampling drifts by a fifth of a sample in so
# many symbols, which takes 0.1 dB off the outer subcarriers.
COHERENT_SYMBOLS, MOST_STRETCHES = 64, 4
FLOOR_AGE_S = 2.0  # a receiver's DC spur and noise follow its temperature, which takes far longer to change
BURST_ATTEMPTS = 8  # with bursts for a third of the time, all of so many captures are lost once in 5000
UNDERFLOW_ATTEMPTS = 8  # each underflow makes the sender queue half as much again
WIDER_SEARCH = 5  # than the usual one for the carrier's offset, so that an offset beyond that is still measured
OWN_NOISE_SHARE = 0.2  # of a receiver's floor: the SNRs are then 1 dB lower than at its antenna
LOUD_TONE = 0.25  # of the pilots' power: the tone then takes so much of the ADC's range that the gain must fall
NO_PATTERN = np.zeros((1, 0), int)


def measurement_of(capture: Capture, waveform: Waveform, time_s: float) -> Measurement:
    """From a capture of pilots under one pattern."""
    length = min(len(capture.samples), COHERENT_SYMBOLS * waveform.fft_size)
    stretches = min(len(capture.samples) // length, MOST_STRETCHES)
    pilots = receive_captures(capture.samples[: stretches * length].reshape(stretches, -1), waveform, capture.noise)
    weights = 1 / pilots.variances
    sinr = np.average(pilots.sinr, axis=0, weights=weights)
    return Measurement(
        capture.link,
        pilots.responses[weights.argmax()],
        sinr,
        float(1 / weights.sum()),
        time_s,
        clipped=capture.clipped,
        jammed=not (pilots.usable.any() or capture.clipped),
        lost=0.0 if capture.clipped else pilots.lost,
        capture=capture,
        signal_power=float(sinr @ pilots.noise_powers),
    )


class Transceivers(Meter):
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
        self._offset_doubt: str | None = None
        self.guard_s = 0.0
        """What a timed sweep showed that slow elements need, beyond a capture's own latency."""
        self.receivers = {
            role: Receiver(devices.radios[role], role, getattr(settings.radios, role).rx_gain_db, self.waveform)
            for role in dict.fromkeys(link.receiver for link in settings.all_links)
            if role in devices.radios
        }

    @property
    def settling_wait_s(self) -> float:
        """From the board's confirmation of a pattern until a capture may be asked for."""
        return self.guard_s + self.lag.wait_s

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
            asked_s = self._clock.now_s()
            return [partial(arrived, link, self.receivers[link.receiver].take(count), asked_s) for link in links]

        def arrived(link: Link, wait: Callable[[], np.ndarray], asked_s: float) -> Capture:
            receiver = self.receivers[link.receiver]
            samples = wait()
            receiver.heard_peak(peak := steady_peak(samples, self.waveform, receiver.noise))
            return Capture(link, samples, patterns, dwell_s, receiver.noise, peak >= CLIPPED, settle_s, asked_s)

        def finish(before: int, waits: list[Callable[[], Capture]]) -> list[Capture]:
            for _ in range(UNDERFLOW_ATTEMPTS):
                waits = waits or start()
                captures = [wait() for wait in waits]
                if (after := interruptions()) == before:
                    return captures
                before = after
                waits = []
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
        """Each receiver's DC spur, noise and tones, with every transmitter muted."""
        self.forget_floors()
        searches = {role: receiver.search_floor() for role, receiver in self.receivers.items()}
        going = searches
        while going:
            waits = {role: self.receivers[role].take(search.samples(count)) for role, search in going.items()}
            for role, wait in waits.items():
                searches[role].add(wait())
            going = {role: search for role, search in going.items() if not search.is_over}
        self.doubt = self._offset_doubt
        for role, search in searches.items():
            self.receivers[role].adopt(search.noise)
            if not search.is_sure:
                self.doubt = self.doubt or f"interference hides the {role} radio's noise floor; change the carrier"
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

    def check_offset(self, heard: Sequence[Measurement]) -> None:
        """Doubts all readings from now on if these, of one link, were taken at the wrong carrier offset."""
        captures = [one.capture for one in heard if one.capture and not one.spoilt]
        if not captures or np.mean([one.sinr for one in heard]) < 1:  # in noise, a wider search finds any offset
            return
        waveform, link = self.waveform, heard[0].link
        samples = [capture.samples for capture in captures]
        usual = receive_captures(samples, waveform, captures[0].noise).offset
        found = receive_captures(samples, widely_searched(waveform), captures[0].noise).offset
        if abs(found - usual) > 0.5 / waveform.fft_size:
            self.doubt = self._offset_doubt = (
                f"the {link.sender} and {link.receiver} radios' crystals are "
                f"{abs(found) * waveform.sample_rate_hz / waveform.carrier_hz * 1e6:.0f} ppm apart, beyond the "
                f"{MAX_OFFSET * 1e6:g} ppm that are searched, so subcarriers are confused; trim xo_correction on one"
            )

    def heard_focus(self, heard: Measurement) -> Iterator[tuple[str, str]]:
        """Tells the AGC that this reading was of a pushed pattern. Yields a name and a warning for what lowered it."""
        role = heard.link.receiver
        receiver = self.receivers[role]
        receiver.heard_peak(0.0, focused=True)
        if heard.spoilt:
            return
        if receiver.noise.tone_power > LOUD_TONE * heard.signal_power:
            frequency = max(receiver.noise.tones, key=lambda tone: tone[1])[0]
            place_hz = self.waveform.carrier_hz + frequency * self.waveform.sample_rate_hz
            found = (
                f"a steady tone near {place_hz / 1e6:.1f} MHz takes much of the receivers' range, and lowers the SNRs"
            )
            yield "tone", f"{found}; switch it off, or move to the carrier that `ris-testbed doctor` suggests"
        elif receiver.is_centred and receiver.own_noise_share > OWN_NOISE_SHARE:
            share = receiver.own_noise_share
            loss = "10 dB or more" if share > 0.9 else f"about {-10 * math.log10(1 - share):.0f} dB"
            cure = f"raise radios.{role}.rx_gain_db, or leave it out"
            if not receiver.is_fixed:
                cure = f"the signal fills its ADC, so a higher radios.{heard.link.sender}.tx_gain_db gains little"
            found = f"at a gain of {receiver.gain_db:g} dB, the {role} radio's own noise costs {loss} of SNR"
            yield f"{role} noise", f"{found}; {cure}"

    def reload_pilots(self) -> None:
        """Uploads the pilot to every sender, so that no cycle pays for it."""
        for slot in self._senders:
            with self.sending(slot):
                pass

    def silence(self) -> None:
        """Mutes every sender that can be reached. One that cannot goes on sending, so `adjust` mutes again."""
        self._may_be_sending = True
        self._floor_s = -math.inf
        for role in self._senders.values():
            with suppress(OSError):
                self.by_role[role].mute()


def widely_searched(waveform: Waveform) -> Waveform:
    """For `receive_captures`, whose search for the offset is a share of the carrier."""
    return replace(waveform, carrier_hz=waveform.carrier_hz * WIDER_SEARCH)


def _best_of(tries: list[Measurement]) -> Measurement:
    best = min(tries, key=lambda one: (one.jammed, one.variance))
    return replace(best, lost=sum(one.lost for one in tries) / len(tries), time_s=tries[-1].time_s)
