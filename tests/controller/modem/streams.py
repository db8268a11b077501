import numpy as np

from controller.modem import MCS, FrameReceiver, capacity_bytes, modulate_frame
from testbed.benchmark.modem_air import WAVEFORM

SCHEMES = {str(mcs): mcs for mcs in MCS}
FRAME_SAMPLES = 6000


def frames_of(scheme, count, waveform=WAVEFORM, samples=FRAME_SAMPLES, **options):
    """Random payloads that fill their frames, and each one's samples."""
    mcs, rng = SCHEMES[scheme], np.random.default_rng(count)
    payloads = [rng.bytes(capacity_bytes(mcs, waveform, samples)) for _ in range(count)]
    return payloads, [modulate_frame(i, payload, mcs, waveform, **options) for i, payload in enumerate(payloads)]


def padded(*parts):
    return np.concatenate([np.zeros(400), *parts, np.zeros(400)])


def receive(air, heard, piece=4096, decode=True, **options):
    receiver = FrameReceiver(air.waveform, air.noise, decode)
    return [frame for at in range(0, len(heard), piece) for frame in receiver.feed(heard[at : at + piece], **options)]


def cross(air, sent, **options):
    return receive(air, air.carry(padded(*sent)), **options)


def arrived(frames, payloads):
    """How many came whole. None may come wrong."""
    assert all(frame.payload in (None, payloads[frame.number]) for frame in frames)
    return sum(frame.payload is not None for frame in frames)


def decibels(values):
    return 10 * np.log10(values)
