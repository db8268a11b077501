"""The flip-and-keep search that labs use, on the loop's own radios and board."""

from collections.abc import Iterator
from itertools import count, islice

import numpy as np

from testbed.bench.topology import Link
from testbed.lab.parts import Parts
from testbed.lab.settings import solver_states
from testbed.records.cycle import TIMED_STAGES, Cause, Cycle

BLOCK = 8  # elements of one slot, before the other slot has its turn
SYMBOLS = 16


def blocks_a_pass(parts: Parts) -> int:
    return -(-int(np.count_nonzero(~parts.settings.surface.dead)) // BLOCK)


def greedy_search(parts: Parts, rng: np.random.Generator) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Tries each element's other states, and keeps one if the objective rises, by what its slot's links measure.

    It yields the states and the matching after each block. The pattern to beat is measured afresh for every element,
    or on a moving channel a stale record would stand. The sender stays on through a block, so that the search is as
    quick as a lab's own script would be.
    """
    settings, acquirer = parts.settings, parts.acquirer
    dead = settings.surface.dead
    samples = SYMBOLS * settings.waveform.fft_size
    allowed = solver_states(settings.solver, settings.surface)
    states = allowed[rng.integers(len(allowed), size=(len(settings.slots), len(dead)))] * ~dead
    snrs: dict[Link, np.ndarray] = {}

    def improve(pattern: np.ndarray, element: int, hops: list[Link]) -> None:
        trials = np.tile(pattern, (len(allowed), 1))
        trials[:, element] = allowed
        heard = np.array([[one.sinr for one in own] for own in acquirer.read_each(trials, hops, samples)])
        worth = settings.objective.worth  # on a relay, that is the rate of this hop
        best = np.argmax(worth(heard.swapaxes(0, 1)))
        pattern[element] = allowed[best]
        snrs.update(zip(hops, heard[:, best], strict=True))

    while True:
        for block in np.array_split(np.flatnonzero(~dead), blocks_a_pass(parts)):
            acquirer.meter.adjust()
            for pattern, links in zip(states, settings.slots, strict=True):
                with acquirer.sending(links[0].slot):
                    for element in block:
                        improve(pattern, element, [link for link in links if link.hop])
            yield states.copy(), settings.objective.match(settings.snr_rows(snrs))


def greedy_cycles(parts: Parts, rng: np.random.Generator) -> Iterator[Cycle]:
    """The search as the loop's cycles, for `compare`. A cycle is one pass over all the elements."""
    search = greedy_search(parts, rng)
    settings = parts.settings
    for number in count():
        start_s = parts.clock.now_s()
        *_, (states, matching) = islice(search, blocks_a_pass(parts))
        parts.acquirer.push(states, matching)
        stage_s = dict.fromkeys(TIMED_STAGES, 0.0) | {"sound": parts.clock.now_s() - start_s}
        reading = parts.acquirer.measure(settings.links)
        snr = settings.snr_rows({link: 10 ** (reading.snr_db[link.name] / 10) for link in settings.links})
        spoilers = {Cause.CLIPPED: reading.clipped, Cause.JAMMED: reading.jammed, Cause.SUSPECT_READING: reading.doubt}
        yield Cycle(
            number=number,
            time_s=start_s,
            stage_s=stage_s,
            deadline_s=settings.deadline_s,
            method="greedy",
            groups=int(np.count_nonzero(~settings.surface.dead)),
            sounding="stepped",
            states=states,
            objective=settings.objective.name,
            value_measured=settings.objective.value(snr, matching),
            sum_bits_measured=reading.sum_bits,
            verified_by="pilots" if parts.costs.reading == "pilots" else "instrument",
            causes=tuple(cause for cause, is_so in spoilers.items() if is_so),
        )
