"""The flip-and-keep search that labs use, on the loop's own radios and board."""

from collections.abc import Iterator

import numpy as np

from controller.matching.exact import match_exact
from testbed.devices.surface import Surface
from testbed.experiments.loop.verify import Answer
from testbed.lab.air import Air

BLOCK = 8  # elements of one slot, before the other slot has its turn
SYMBOLS = 16


def greedy_search(air: Air, surface: Surface, rng: np.random.Generator) -> Iterator[Answer]:
    """Tries each element's other states, and keeps one if its hop's measured rate rises. Yields after each block.

    The pattern to beat is measured afresh for every element, or on a moving channel a stale record would stand.
    """
    live = np.flatnonzero(~surface.dead)
    states = surface.random_patterns(2, rng)
    snr = np.zeros((3, air.waveform.subcarriers))

    def measure(slot: int, element: int, state: int) -> np.ndarray:
        states[slot, element] = state
        air.devices.board.show(states[slot])
        return air.snr(air.listen(slot, SYMBOLS * air.waveform.fft_size)()[0])

    while True:
        for block in np.array_split(live, -(-len(live) // BLOCK)):
            air.rest()
            for slot in (0, 1):
                with air.sending(slot):
                    for element in block:
                        trials = np.array([measure(slot, element, state) for state in range(len(surface.table))])
                        best = np.argmax(np.log1p(trials).sum(axis=1))
                        states[slot, element], snr[slot] = best, trials[best]
            yield Answer(states.copy(), match_exact(snr))
