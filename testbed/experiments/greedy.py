"""The flip-and-keep search that labs use, on the loop's own radios and board."""

from collections.abc import Iterator

import numpy as np

from controller.matching.exact import match_exact
from testbed.bench.topology import Link
from testbed.lab.lab import Lab
from testbed.lab.settings import solver_states

BLOCK = 8  # elements of one slot, before the other slot has its turn
SYMBOLS = 16


def blocks_a_pass(lab: Lab) -> int:
    return -(-int(np.count_nonzero(~lab.settings.surface.dead)) // BLOCK)


def greedy_search(lab: Lab, rng: np.random.Generator) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Tries each element's other states, and keeps one if its hop's measured rate rises.

    It yields the states and the matching after each block. The pattern to beat is measured afresh for every element,
    or on a moving channel a stale record would stand. The sender stays on through a block, so that the search is as
    quick as a lab's own script would be.
    """
    surface, hops, meter = lab.settings.surface, lab.settings.hops, lab.meter
    allowed = solver_states(lab.settings.solver, surface)
    states = allowed[rng.integers(len(allowed), size=(len(hops), len(surface.dead)))] * ~surface.dead
    snrs = {}

    def measure(hop: Link, element: int, state: int) -> np.ndarray:
        states[hop.slot, element] = state
        lab.show(states[hop.slot])
        if meter is lab.transceivers:
            return lab.transceivers.read([hop], SYMBOLS * lab.settings.waveform.fft_size)[0].sinr
        return meter.read([hop])[0].sinr

    while True:
        for block in np.array_split(np.flatnonzero(~surface.dead), blocks_a_pass(lab)):
            meter.adjust()
            for hop in hops:
                with meter.sending(hop.slot):
                    for element in block:
                        trials = np.array([measure(hop, element, state) for state in allowed])
                        best = np.argmax(np.log1p(trials).sum(axis=1))
                        states[hop.slot, element], snrs[hop] = allowed[best], trials[best]
            yield states.copy(), match_exact(lab.settings.snr_rows(snrs))
