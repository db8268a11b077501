"""What the tests of every driver's streams share. They wait for events, not for times."""

import time

import numpy as np

RATE_HZ, BLOCK = 1e6, 8192
LOUD = 0.02  # of full scale: far over the noise, and under the message
SETTINGS = (
    "topology=link",
    f"waveform.sample_rate_hz={RATE_HZ}",
    "scene.noise_dbm=-165",
    "scene.taps=1",
    "faults.oscillators_ppm=[0,0]",
    "faults.overflow_share=0",
    "faults.dc_spur_dbfs=-90",
    "radios.destination.rx_gain_db=36",
)


def until(condition, patience_s=30):
    give_up_s = time.monotonic() + patience_s
    while not (found := condition()):
        assert time.monotonic() < give_up_s
        time.sleep(0.005)
    return found


def signs(blocks, seed=0):
    """A message of random bits, each held for 16 samples."""
    return np.random.default_rng(seed).choice([-1, 1], blocks * BLOCK // 16)


def arrives(message, outgoing, incoming, pause_s=0.0, zeros=0):
    """Whether it does so bit for bit, with a pause in its writing. It is sent again if a busy computer overflowed."""
    sent = 0.25 * np.exp(0.6j * np.cumsum(np.repeat(message, 16)))  # each bit is the way that the phase turns
    for _ in range(5):
        until(lambda: not outgoing.backlog_samples())
        overflows = incoming.overflows()
        outgoing.write(sent[: BLOCK + 10])
        time.sleep(pause_s)
        outgoing.write(np.append(sent[BLOCK + 10 :], np.zeros(zeros)))
        if np.array_equal(_bits_in(_hear(incoming, len(sent), overflows)), message):
            return True
        time.sleep(0.3)  # for the flag, and for the rest of the message to pass
        incoming.read()
        if incoming.overflows() == overflows:
            break
    return False


def _hear(incoming, count, overflows):
    """Until so many loud samples have come and then some silence, or until samples are lost."""
    parts, loud = [], []

    def is_over():
        parts.append(incoming.read())
        loud.append(np.count_nonzero(np.abs(parts[-1]) > LOUD))
        return incoming.overflows() > overflows or (sum(loud) > count - 64 and len(parts[-1]) and not loud[-1])

    until(is_over)
    return np.concatenate(parts)


def _bits_in(samples):
    level = np.abs(samples)
    places, bits = np.flatnonzero(level > max(level.max(initial=0) / 2, LOUD)), [[]]
    for run in np.split(places, np.flatnonzero(np.diff(places) > 16) + 1) if len(places) else ():
        middles = run[0] + 8 + 16 * np.arange(int((run[-1] - run[0] + 6) / 16))
        bits.append(np.sign(np.angle(samples[middles + 1] * samples[middles - 1].conj())))
    return np.concatenate(bits)
