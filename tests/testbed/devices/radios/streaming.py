"""What the tests of every driver's streams share. They wait for events, not for times."""

import time

import numpy as np

RATE_HZ, BLOCK = 1e6, 8192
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


def modulated(message):
    """Each bit is the direction in which the phase turns."""
    return 0.25 * np.exp(0.6j * np.cumsum(np.repeat(message, 16)))


def message_in(incoming, message):
    """Listens until as many loud samples have come as the message has. Returns its bits, and the silence within it."""
    heard, wanted = [np.zeros(0, np.complex64)], 16 * len(message)

    def loud():
        heard.append(incoming.read())
        level = np.abs(np.concatenate(heard))
        places = np.flatnonzero(level > max(level.max(initial=0) / 2, 0.02))
        return [places] if len(places) > wanted - 64 and len(level) > places[-1] + 64 else None

    (places,) = until(loud)
    samples, bits = np.concatenate(heard), []
    for run in np.split(places, np.flatnonzero(np.diff(places) > 16) + 1):
        middles = run[0] + 8 + 16 * np.arange(round((run[-1] - run[0]) / 16))
        bits.append(np.sign(np.angle(samples[middles + 1] / samples[middles - 1])))
    return np.concatenate(bits), places[-1] - places[0] - wanted
