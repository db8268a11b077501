"""What the loop loses through the real SoapySDR and PyVISA libraries, on virtual devices in a still room.

    python -m testbed.benchmark.other_gear

Each line is one set-up's mean and worst loss in dB per subcarrier, against `fast` with perfect channel knowledge.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from controller.rate import db_per_subcarrier
from testbed.devices.emulate import bench_to_emulate, emulate
from testbed.devices.surface import load_surface
from testbed.experiments.run import run_cycles
from testbed.experiments.scorer import Scorer
from testbed.lab.settings import settings_of

SEEDS, CYCLES = 5, 2
SET_UPS = {
    "SoapySDR relay": ("soapy", ()),
    "SoapySDR relay, a quarter of the captures overflow": ("soapy", ("faults.overflow_share=0.25",)),
    "Network analyser, keysight": ("analyser", ("instrument.dialect=keysight",)),
    "Network analyser, rohde-schwarz": ("analyser", ("instrument.dialect=rohde-schwarz",)),
    "Spectrum analyser, flat channel": ("analyser", ("instrument.kind=spectrum-analyser", "scene.taps=1")),
    "Power meter, flat channel": ("analyser", ("instrument.kind=power-meter", "scene.taps=1")),
    "Power meter, three taps": ("analyser", ("instrument.kind=power-meter",)),
}


def losses_db(gear: str, settings: Sequence[str], seed: int, cycles: int = CYCLES) -> Iterator[float]:
    """Of each cycle. One that pushed nothing loses infinitely much."""
    bench = bench_to_emulate(settings=[*settings, "loop.deadline_ms=60000"], gear=gear)
    with emulate(bench, seed, gear=gear) as emulation:
        lines, world = run_cycles(emulation.bench, cycles, seed), emulation.world
        scorer = Scorer(world, settings_of(bench, load_surface(bench.surface, bench.waveform.carrier_hz)))
        for line in lines:
            if line["states"] is None:
                yield np.inf
                continue
            reflections = world.panel.reflect(np.array(line["states"]))
            truth = scorer.score(world.clock.now_s(), reflections, np.array(line["matching"]))
            yield db_per_subcarrier(truth.perfect_csi - truth.applied, bench.waveform.subcarriers)


if __name__ == "__main__":
    for title, (gear, settings) in SET_UPS.items():
        found = [loss_db for seed in range(SEEDS) for loss_db in losses_db(gear, settings, seed)]
        print(f"{title:<52}{np.mean(found):6.2f}{np.max(found):6.2f}", flush=True)
