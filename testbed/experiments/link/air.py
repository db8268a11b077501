"""Moving samples from one slot's sender to its receivers: in streams, or else in bursts."""

import math
from collections.abc import Sequence
from typing import Protocol, cast

import numpy as np

from testbed.bench.topology import Link
from testbed.devices.radios.radio import Incoming, Outgoing, StreamingRadio
from testbed.experiments.link.traffic import Counts
from testbed.lab.parts import Parts

POLL_S = 2e-3  # about a block's length
BLOCK_S = 2e-3  # the shortest block: each costs a round trip of 0.5 ms or more
USABLE = 0.9  # of a link's stated limit, which leaves room for the round trips
MOST_BLOCK_SAMPLES = 2**16
# A host or a link that keeps falling behind gets longer blocks. They need fewer calls, and several frames then lie
# between two gaps. One overflow, or two underflows, may be a passing stall.
LONGER_BLOCKS_S, MOST_OVERFLOWS, MOST_UNDERFLOWS = (0.008, 0.016), 1, 2
BURST_SAMPLES = 2**16  # a radio's calls then take a fifth of a burst's time, and the rest goes into moving samples
BURST_GRAIN = 2048  # a burst is padded to a multiple of this, so that the radios' buffers seldom change their length


class Air(Protocol):
    mode: str
    most_samples: float
    """In one turn."""
    latency_samples: int
    """The most that `read` may be behind the antenna."""

    @property
    def is_strained(self) -> bool:
        """Whether it should be closed, so that it can open again in a way that the host keeps up with."""

    def begin(self, links: Sequence[Link]) -> None:
        """Starts a turn of these links' sender."""

    def write(self, samples: np.ndarray) -> None: ...

    def flush(self) -> None:
        """After the turn's last `write`."""

    def read(self) -> dict[Link, np.ndarray] | None:
        """Lets a little time pass, and returns what arrived. None if nothing more can come."""

    def end(self) -> None:
        """Mutes the sender."""

    def close(self) -> None:
        """Mutes, and leaves the radios free for a sounding. It raises nothing."""


class Streams:
    """The senders keep their streams open, and take turns by muting."""

    mode = "stream"
    most_samples = math.inf

    def __init__(self, parts: Parts, block_samples: int) -> None:
        self._radios = parts.acquirer.radios.by_role
        self._clock = parts.clock
        self._rate_hz = parts.settings.waveform.sample_rate_hz
        self._block_samples = block_samples
        self.latency_samples = 2 * block_samples  # one is being filled, and one is crossing the USB
        longer = {_block_samples(block_s * self._rate_hz) for block_s in LONGER_BLOCKS_S}
        self._longer_blocks = sorted(samples for samples in longer if samples > block_samples)
        self._outgoing: dict[str, Outgoing] = {}
        self._incoming: dict[str, Incoming] = {}
        self._links: Sequence[Link] = ()
        self._counted: dict[Outgoing | Incoming, int] = {}
        self._overflows = self._underflows = 0  # since the streams opened

    @property
    def is_strained(self) -> bool:
        return bool(self._longer_blocks) and (self._overflows > MOST_OVERFLOWS or self._underflows > MOST_UNDERFLOWS)

    def begin(self, links: Sequence[Link]) -> None:
        self._links = links
        sender = links[0].sender
        if sender in self._incoming and self._streaming(sender).stream_limit_hz() * USABLE < 2 * self._rate_hz:
            self._incoming.pop(sender).close()  # its USB link cannot hold both directions
        if sender in self._outgoing:
            self._outgoing[sender].unmute()
        else:
            self._outgoing[sender] = self._streaming(sender).start_sending(self._block_samples)
        for link in links:
            if link.receiver in self._incoming:
                self._incoming[link.receiver].read()  # it belongs to the last turn
            else:
                self._incoming[link.receiver] = self._streaming(link.receiver).start_listening(self._block_samples)

    def write(self, samples: np.ndarray) -> None:
        self._outgoing[self._links[0].sender].write(samples)

    @property
    def is_backed_up(self) -> bool:
        """Whether the radio has stopped taking what is written."""
        return self._outgoing[self._links[0].sender].backlog_samples() > self._rate_hz / 4

    def flush(self) -> None:
        self.write(np.zeros(self._block_samples, np.complex64))

    def read(self) -> dict[Link, np.ndarray]:
        self._clock.sleep(POLL_S)
        return {link: self._incoming[link.receiver].read() for link in self._links}

    def count_gaps(self, counts: Counts, underflows: bool) -> None:
        """Adds the radios' new flags. A sender that takes turns runs dry after each, so its flag says nothing."""
        overflowed = sum(self._new(stream, stream.overflows()) for stream in self._incoming.values())
        ran_dry = sum(self._new(stream, stream.underflows()) for stream in self._outgoing.values() if underflows)
        counts.overflows += overflowed
        counts.underflows += ran_dry
        self._overflows += overflowed
        self._underflows += ran_dry

    def end(self) -> None:
        self._radios[self._links[0].sender].mute()

    def close(self) -> None:
        for outgoing in self._outgoing.values():
            outgoing.close()
        for incoming in self._incoming.values():
            incoming.close()
        self._outgoing.clear()
        self._incoming.clear()
        self._counted.clear()
        if self.is_strained:
            self._block_samples = self._longer_blocks.pop(0)
            self.latency_samples = 2 * self._block_samples
        self._overflows = self._underflows = 0

    def _new(self, stream: Outgoing | Incoming, count: int) -> int:
        before = self._counted.get(stream, 0)
        self._counted[stream] = count
        return count - before

    def _streaming(self, role: str) -> StreamingRadio:
        return cast(StreamingRadio, self._radios[role])


class Bursts:
    """A turn's frames loop in the sender's buffer, while each receiver captures one round and one frame more."""

    mode = "bursts"
    most_samples: float = BURST_SAMPLES
    latency_samples = 0
    is_strained = False

    def __init__(self, parts: Parts) -> None:
        self._acquirer = parts.acquirer
        self._links: Sequence[Link] = ()
        self._frames: list[np.ndarray] = []

    def begin(self, links: Sequence[Link]) -> None:
        self._links = links

    def write(self, samples: np.ndarray) -> None:
        self._frames.append(samples)

    def flush(self) -> None:
        """A burst goes out when it is read."""

    def read(self) -> dict[Link, np.ndarray] | None:
        frames, self._frames = self._frames, []
        if not frames:
            return None
        burst = np.concatenate(frames)
        burst = np.pad(burst, (0, -len(burst) % BURST_GRAIN))
        count = len(burst) + BURST_GRAIN * (max(map(len, frames)) // BURST_GRAIN + 2)
        radios = self._acquirer.radios
        with self._acquirer.sending(self._links[0].slot, burst):
            waits = {link: radios.receivers[link.receiver].take(count) for link in self._links}
            return {link: wait() for link, wait in waits.items()}

    def end(self) -> None:
        """The sender is on only within `read`."""

    def close(self) -> None:
        self._frames = []


def air_of(parts: Parts) -> tuple[Air, str]:
    """Streams if every radio can hold them. Otherwise bursts, with the reason."""
    settings, radios = parts.settings, parts.acquirer.radios.by_role
    rate_hz = settings.waveform.sample_rate_hz
    roles = {role for link in settings.links for role in (link.sender, link.receiver)}
    block_samples = BLOCK_S * rate_hz
    for role in sorted(roles):
        radio = radios[role]
        limit_hz = radio.stream_limit_hz() if isinstance(radio, StreamingRadio) else 0.0
        if not limit_hz:
            return Bursts(parts), f"the {role} radio can only loop a buffer"
        limit_hz /= sum(radios[other] is radio for other in roles)
        if rate_hz > USABLE * limit_hz:
            most = f"waveform.sample_rate_hz = {math.floor(USABLE * limit_hz / 1e5) / 10:g}e6"
            return Bursts(parts), f"the {role} radio's link cannot stream at this sample rate; it would at {most}"
        # A block must last as long as its round trip and its transfer take.
        block_samples = max(block_samples, 0.75 * parts.costs.switch_s / (1 / rate_hz - 1 / limit_hz))
    return Streams(parts, _block_samples(block_samples)), ""


def _block_samples(least: float) -> int:
    return min(2 ** math.ceil(math.log2(least)), MOST_BLOCK_SAMPLES)
