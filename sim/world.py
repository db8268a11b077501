"""Radios and a surface in one room: what each receiver hears, and the truth for the scorer."""

import math
import threading
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from controller import InputError
from firmware_iface.clock import Clock
from sim.channel import Channel, Tracer, fixed_channel
from sim.faults import Faults
from sim.frontend import NOMINAL_RMS, NOMINAL_TX_GAIN_DB, Carrier, Frontend, amplifier_gain, filter_gain
from sim.interference import Interference
from sim.legs import Path, Propagation, response
from sim.panel import Panel
from sim.passage import Passage
from sim.scene import Scene
from sim.usb import UsbLink

PIECE_SAMPLES = 16_384  # a stream is rendered so many at a time, which stay in the processor's cache
SELF_LEAK = 10 ** (45 / 20)  # a radio's own transmitter over its own noise, at the nominal gain
INAUDIBLE = 1e-3  # of the noise's power

Listener = Callable[[int, int], np.ndarray]
"""Gives the 12-bit samples that a radio took, from the number of the first on its clock and their count.

Ask for them in order, and once they are in the past.
"""


class World:
    """`occupied` is the share of the FFT's bins that carry pilots: it turns the scene's powers into sample levels.

    A lone path may be one radio's own transmitter and receiver, so there each radio hears itself over that path.
    """

    def __init__(
        self,
        scene: Scene,
        room: Propagation,
        faults: Faults,
        panel: Panel,
        paths: Sequence[Path],
        carrier_hz: float,
        sample_rate_hz: float,
        occupied: float,
        clock: Clock,
        rng: np.random.Generator,
    ) -> None:
        radio_rng, self._rng, interference_rng = rng.spawn(3)
        self.panel, self.faults, self.clock, self.paths = panel, faults, clock, tuple(paths)
        roles = list(dict.fromkeys(role for path in paths for role in path))
        ppms = _crystal_errors_ppm(faults, roles, radio_rng)
        for role, _, _ in faults.radio_outages:
            if role not in roles:
                raise InputError(f"faults.radio_outages names {role!r}; choose from {', '.join(roles)}")
        self.radios = {
            role: Frontend(carrier_hz, sample_rate_hz, ppms[role], faults, clock, radio_rng) for role in roles
        }
        self.interference = Interference(faults, carrier_hz, interference_rng)
        origin_s = clock.now_s()
        self._tracers = {path: Tracer(room, path, panel, scene.amplitude(path[0]), origin_s) for path in paths}
        if len(paths) == 1:
            self._tracers |= {(role, role): self._tracers[paths[0]] for role in self.radios}
        self._level = math.sqrt(occupied) / NOMINAL_RMS
        self._pilots_rms = {role: self._training_rms(role, occupied) for role in self.radios}
        # With every tap of every element in phase: no pattern is louder, unless the room has changed much.
        self._loudest = {path: float(np.abs(tracer.first_columns).sum()) for path, tracer in self._tracers.items()}
        self._lock = threading.Lock()
        self.usb = {role: UsbLink(role, faults, origin_s, rng.spawn(1)[0]) for role in roles}
        self.feeders: list[Callable[[], None]] = []
        """Each brings a radio's tape up to the present. They are called before anything is heard."""

    def redraw_noise(self, rng: np.random.Generator) -> None:
        """For a room that is built again from its seed, which would otherwise repeat its noise too."""
        self._rng = rng

    def latch(self, patterns: np.ndarray, dwell_s: float | None = None) -> None:
        """A virtual board's output: (P, M) states, repeated if P is over 1."""
        self.panel.latch(self.clock.now_s(), patterns, dwell_s)

    def receive(self, role: str, start_s: float, count: int, gain_db: float | None = None) -> np.ndarray:
        """The 12-bit samples that a radio took from `start_s` on. Call it once they are in the past.

        `gain_db` is the receive gain that it had then, if that has changed since.
        """
        self._feed()
        with self._lock:
            radio, signal = self.radios[role], np.zeros(count, np.complex64)
            for sender in self._senders(role):
                self._add_arrival(signal, sender, role, start_s)
            self.interference.add(signal, radio, start_s, self._pilots_rms[role])
            return radio.digitise(signal, start_s, radio.rx_gain_db if gain_db is None else gain_db, self._rng)

    def listen(self, role: str) -> Listener:
        """For a stream, in which timing and phase go on from block to block."""
        radio, carriers = self.radios[role], dict[str | int, Carrier]()

        def carrier(origin: str | int, first: int) -> Carrier:
            """Of a sender, by its role, or of a tone, by its number."""
            if origin not in carriers:
                oscillators = (self.radios[origin], radio) if isinstance(origin, str) else (radio,)
                carriers[origin] = Carrier(oscillators, first, self._rng)
            return carriers[origin]

        def render(signal: np.ndarray, first: int) -> None:
            def tone(number: int, frequency: float) -> np.ndarray:
                return carrier(number, first).take(frequency, first, len(signal))

            for sender in self._senders(role):
                self._add_stream(signal, (sender, role), first, carrier(sender, first))
            self.interference.add(signal, radio, radio.time_of(first), self._pilots_rms[role], tone)
            radio.digitise_from(signal, first, self._rng)

        def hear(first: int, count: int) -> np.ndarray:
            self._feed()
            samples = np.zeros(count, np.complex64)
            for begin in range(0, count, PIECE_SAMPLES):
                with self._lock:
                    render(samples[begin : begin + PIECE_SAMPLES], first + begin)
            return samples

        return hear

    def channel(self, path: Path, start_s: float, count: int, rate_hz: float) -> Channel:
        """For an instrument, which has a front end of its own: a path's taps over thermal noise, from `start_s` on."""
        with self._lock:
            return self._tracers[path].channel(start_s, count, rate_hz, 0.0)

    def true_links(
        self,
        frequencies: np.ndarray,
        time_s: float | np.ndarray,
        tx_gains_db: Mapping[str, float],
        paths: Sequence[Path] = (),
        around: Sequence[np.ndarray] = (),
    ) -> np.ndarray:
        """For the scorer alone: (paths, N, M + 1) gains over thermal noise, with the radios' gains and filters.

        With (T,) times there is a first axis of T. `paths` are the world's unless given; on a plain link,
        ("source", "source") is that of a single radio. `around` is each path's in `Tracer.columns`.
        """
        times_s, links = np.atleast_1d(time_s), []
        for index, (sender, receiver) in enumerate(paths or self.paths):
            tracer = self._tracers[sender, receiver]
            columns = tracer.columns(times_s, around[index] if len(around) else None)
            link = response(columns, tracer.delays_samples, frequencies)
            link[..., -1] += SELF_LEAK * (sender == receiver)
            filters = filter_gain(frequencies) * filter_gain(frequencies + self._offset(sender, receiver, times_s[0]))
            drive = replace(self.radios[sender].emissions.latest, gain_db=tx_gains_db[sender]).drive
            gain = 10 ** ((tx_gains_db[sender] - NOMINAL_TX_GAIN_DB) / 20) * abs(amplifier_gain(np.array(drive)))
            links.append(link * (gain * filters[:, None]))
        return np.stack(links, axis=1).reshape(*np.shape(time_s), len(links), len(frequencies), -1)

    def true_interference(
        self, frequencies: np.ndarray, fft_size: int, time_s: float, paths: Sequence[Path] = (), notched: bool = False
    ) -> np.ndarray:
        """For the scorer alone: (paths, N) power of the steady tones over thermal noise, in each sender's subcarriers.

        It is what a plain FFT lets in, leakage included; `notched`, only what falls on the two subcarriers beside
        a tone, as for a receiver that cancels the rest. Bursts are not counted.
        """
        powers = np.zeros((len(paths or self.paths), len(frequencies)))
        for power, (sender, receiver) in zip(powers, paths or self.paths, strict=True):
            for frequency, amplitude in self.interference.tones(self.radios[receiver], time_s):
                apart = (frequency - self._offset(sender, receiver, time_s) - frequencies + 0.5) % 1 - 0.5
                window = np.sinc(fft_size * apart) / np.sinc(apart)
                window *= np.abs(fft_size * apart) < 1 if notched else 1
                power += fft_size * (self._pilots_rms[receiver] * amplitude * window) ** 2
        return powers

    def _training_rms(self, role: str, occupied: float) -> float:
        """Of the pilots of a radio's own hop over its noise, under random patterns of ideal states at time 0."""
        tracer = self._tracers[next((path for path in self.paths if path[1] == role), self.paths[0])]
        gains = response(tracer.first_columns, tracer.delays_samples, np.linspace(-0.5, 0.5, 17) * occupied)
        return math.sqrt(occupied * np.sum(np.abs(gains) ** 2, axis=1).mean())

    def _offset(self, sender: str, receiver: str, time_s: float) -> float:
        """The carrier offset in cycles per sample."""
        tx, rx = self.radios[sender], self.radios[receiver]
        return (tx.tx_lo_hz * tx.clock_ratio(time_s) - rx.rx_lo_hz * rx.clock_ratio(time_s)) / rx.sample_rate_hz

    def _feed(self) -> None:
        for feeder in self.feeders:
            feeder()

    def _senders(self, role: str) -> tuple[str, ...]:
        """All that a radio can hear, itself included."""
        return (role, *(sender for sender, receiver in self.paths if receiver == role))

    def _add_stream(self, signal: np.ndarray, path: Path, first: int, carrier: Carrier) -> None:
        """Adds what the receiver hears of the sender from its own sample number `first` on, true to both clocks."""
        tx, rx, count = self.radios[path[0]], self.radios[path[1]], len(signal)
        start_s, end_s = rx.time_of(first), rx.time_of(first + count)
        offset, leak = self._offset(*path, start_s), SELF_LEAK * (path[0] == path[1])
        loudest = (self._level * (self._loudest.get(path, 0) + leak)) ** 2 * max(
            (1 if emission.tape else emission.power) * 10 ** ((emission.gain_db - NOMINAL_TX_GAIN_DB) / 10)
            for _, _, emission in tx.emissions.spans(start_s, end_s)
        )
        if abs(offset) > 1 or loudest < INAUDIBLE:
            return
        rate_hz, tracer = rx.sample_rate_hz * rx.clock_ratio(start_s), self._tracers.get(path)
        channel = tracer.channel(start_s, count, rate_hz, leak, ahead=True) if tracer else fixed_channel(leak)
        step = tx.sample_rate_hz * tx.clock_ratio(start_s) / rate_hz
        passage = Passage(tx.sample_at(start_s), step, count, offset, channel.delays_samples)
        copies = passage.delayed(tx.sent(passage.first, passage.size), self.faults.compression_point_db)
        arrival = np.zeros(count, np.complex64)
        for gains, copy in zip(channel.taps(0, count), copies, strict=True):
            arrival += gains * copy
        arrival *= carrier.take(offset / rx.clock_ratio(start_s), first, count)
        signal += np.float32(self._level) * arrival

    def _add_arrival(self, signal: np.ndarray, sender: str, receiver: str, start_s: float) -> None:
        tx, rx, path = self.radios[sender], self.radios[receiver], (sender, receiver)
        offset, rate_hz = self._offset(sender, receiver, start_s), rx.sample_rate_hz * rx.clock_ratio(start_s)
        if abs(offset) > 1:
            return
        leak = SELF_LEAK * (sender == receiver)
        channel: Channel | None = None
        spans = tx.emissions.spans(start_s, start_s + len(signal) / rate_hz)
        # A long buffer, such as a burst of data, is heard once. Working out its whole period would not pay.
        if any(emission.tape or len(emission.period) > PIECE_SAMPLES for _, _, emission in spans):
            first = round(rx.sample_at(start_s))
            lasting = Carrier((tx, rx), first, self._rng)
            for begin in range(0, len(signal), PIECE_SAMPLES):
                self._add_stream(signal[begin : begin + PIECE_SAMPLES], path, first + begin, lasting)
            return
        for since_s, until_s, emission in spans:
            gain = self._level * 10 ** ((emission.gain_db - NOMINAL_TX_GAIN_DB) / 20)
            first, last = (min(math.ceil(max(t - start_s, 0) * rate_hz), len(signal)) for t in (since_s, until_s))
            if last <= first or (gain * (self._loudest.get(path, 0) + leak)) ** 2 * emission.power < INAUDIBLE:
                continue
            if channel is None:
                tracer = self._tracers.get(path)
                channel = tracer.channel(start_s, len(signal), rate_hz, leak) if tracer else fixed_channel(leak)
            if gain**2 * emission.power * np.sum(np.abs(channel.settled) ** 2, axis=0).max() < INAUDIBLE:
                continue
            # Neither the buffer's position nor the carrier's phase carries over from one capture to the next.
            positions = np.arange(first, last) * (tx.sample_rate_hz * tx.clock_ratio(start_s) / rate_hz)
            positions += self._rng.random() * len(emission.period)
            carrier = rx.mixer(offset, self._rng.random(), last - first, self._rng, tx)
            carrier *= gain
            periods = emission.heard(offset, channel.delays_samples)
            signal[first:last] += carrier * channel.convolve(periods, positions, first)


def _crystal_errors_ppm(faults: Faults, roles: Sequence[str], rng: np.random.Generator) -> dict[str, float]:
    """The last radio takes the last value, so that a plain link has the crystals of the relay bench's two ends."""
    given = faults.oscillators_ppm or tuple(rng.uniform(-25, 25, max(len(roles), 3)))
    if len(given) < len(roles):
        raise InputError(f"faults.oscillators_ppm needs a value for each of {', '.join(roles)}")
    return dict(zip(roles, (*given[: len(roles) - 1], given[-1]), strict=True))
