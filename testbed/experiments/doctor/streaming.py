"""What the radios can stream at the bench's sample rate. All stream at once, since they may share one USB bus."""

from collections.abc import Callable, Mapping
from contextlib import ExitStack, closing
from dataclasses import dataclass, field

import numpy as np

from firmware_iface.clock import Clock
from testbed.bench.file import Bench
from testbed.devices.radios.radio import Incoming, Outgoing, Radio, StreamingRadio
from testbed.experiments.doctor.finding import Finding, Findings

BLOCK_S = 0.008  # so long that a round trip for each block costs under a tenth of the rate
AHEAD_BLOCKS = 8  # kept waiting on the host, so that only the link can make the radio run dry
FILL_S, MEASURE_S = 0.15, 0.4  # the queues fill first, and the radios' flags are read every 0.1 s
POLL_S = 0.004
HELD_SHARE = 0.97  # of the sample rate: a block that is a few ms late at either end costs up to the rest
ROUND_HZ = 1e5


@dataclass
class _Flow:
    """One direction of one radio."""

    verb: str
    serve: Callable[[], tuple[int, int]]
    """Feeds or empties the stream. Returns the samples that have moved since, and the radio's count of gaps."""
    moved: int = 0
    marks: list[tuple[float, int, int]] = field(default_factory=list)
    """Each time that samples had moved: when, how many in all, and the count of gaps."""

    @property
    def rate_hz(self) -> float:
        if len(self.marks) < 2:
            return 0.0
        (first_s, first, _), (last_s, last, _) = self.marks[0], self.marks[-1]
        return (last - first) / (last_s - first_s)

    @property
    def gaps(self) -> int:
        return self.marks[-1][2] - self.marks[0][2] if self.marks else 0


def check_streams(bench: Bench, radios: Mapping[str, Radio], clock: Clock) -> Findings:
    """The transmitters send zeros, muted. One radio that has two roles is reported under the first."""
    flows: dict[str, list[_Flow]] = {}
    limits_hz = {}
    with ExitStack() as stack:
        for role, radio in radios.items():
            roles = [other for other in radios if radios[other] is radio]
            if role != roles[0]:
                continue
            if not (isinstance(radio, StreamingRadio) and radio.stream_limit_hz()):
                yield Finding("ok", "streaming", role, "it only loops a buffer, so data would go in bursts")
                continue
            limits_hz[role] = radio.stream_limit_hz()
            try:
                flows[role] = _start(bench, roles, radio, radios[role].mute, stack)
            except OSError as error:
                yield Finding("fault", "streaming", role, str(error))
        if flows:
            _run([flow for own in flows.values() for flow in own], clock)
    for role, own in flows.items():
        yield _judge(bench, role, own, limits_hz[role])


def _start(
    bench: Bench, roles: list[str], radio: StreamingRadio, mute: Callable[[], None], stack: ExitStack
) -> list[_Flow]:
    block = np.zeros(2 * round(BLOCK_S * bench.waveform.sample_rate_hz / 2), np.complex64)
    flows = []
    if any(link.sender in roles for link in bench.links):
        flows.append(_sending(stack.enter_context(closing(radio.start_sending(len(block)))), block))
        mute()
    if any(link.receiver in roles for link in bench.links):
        flows.append(_receiving(stack.enter_context(closing(radio.start_listening(len(block))))))
    return flows


def _sending(outgoing: Outgoing, block: np.ndarray) -> _Flow:
    waiting = 0

    def serve() -> tuple[int, int]:
        nonlocal waiting
        accepted = waiting - outgoing.backlog_samples()
        waiting -= accepted
        while waiting < AHEAD_BLOCKS * len(block):
            outgoing.write(block)
            waiting += len(block)
        return accepted, outgoing.underflows()

    return _Flow("sends", serve)


def _receiving(incoming: Incoming) -> _Flow:
    return _Flow("receives", lambda: (len(incoming.read()), incoming.overflows()))


def _run(flows: list[_Flow], clock: Clock) -> None:
    start_s = clock.now_s()
    while clock.now_s() - start_s < FILL_S + MEASURE_S:
        for flow in flows:
            moved, gaps = flow.serve()
            flow.moved += moved
            if moved > 0 and clock.now_s() - start_s > FILL_S:
                flow.marks.append((clock.now_s(), flow.moved, gaps))
        clock.sleep(POLL_S)


def _judge(bench: Bench, role: str, flows: list[_Flow], limit_hz: float) -> Finding:
    """Only a radio that holds less than is expected of it earns a warning: data would be streamed, and suffer."""
    rate_hz, key = bench.waveform.sample_rate_hz, f"radios.{role}.stream_limit_hz"
    needed_hz = rate_hz * len(flows)
    rates = " and ".join(f"{flow.verb} {flow.rate_hz / 1e6:.1f}" for flow in flows)
    gaps = sum(flow.gaps for flow in flows)
    found = f"{rates} MS/s of {rate_hz / 1e6:g}{', with gaps' if gaps else ''} ({bench.times})"
    if not gaps and all(flow.rate_hz > HELD_SHARE * rate_hz for flow in flows):
        hint = f"; to let it stream data, set {key} = {needed_hz / 1e6:g}e6" if limit_hz < needed_hz else ""
        return Finding("ok", "streaming", role, f"{rates} MS/s without gaps ({bench.times}){hint}")
    held_hz = HELD_SHARE * sum(min(flow.rate_hz, rate_hz) for flow in flows) // ROUND_HZ * ROUND_HZ
    at_once = 1 if role == "relay" else len(flows)  # a relay can take turns
    lower = f"lower waveform.sample_rate_hz to {held_hz / at_once // ROUND_HZ / 10:g}e6 or less"
    if limit_hz < needed_hz and role == "relay" and held_hz > rate_hz:
        return Finding("ok", "streaming", role, f"{found}, so with data it does not listen while it sends")
    if limit_hz < needed_hz:
        return Finding("ok", "streaming", role, f"{found}; to stream data, not send it in bursts, {lower}")
    cure = f"give it a USB bus of its own, {lower}, or set {key} = {held_hz / 1e6:g}e6"
    return Finding("warning", "streaming", role, f"{found}; {cure}")
