"""Time and memory of one solver on one kind of problem, in a process of its own."""

import re
import sys
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from controller import Channels, solve
from controller.beamforming import fast, sdr
from controller.solver import RELAXED
from sim.propagation import draw_channels
from sim.scene import Scene
from testbed.studies.parallel import parallel_map

CLOCK = "wall" if sys.platform == "win32" else "cpu"  # Windows counts CPU time in steps of 16 ms
WARM_CALLS = 20
BATCH_GAINS = 2**16  # small draws are made many at a time, so that making them does not cool the caches between solves


@dataclass(frozen=True)
class Workload:
    scene: Scene
    subcarriers: int
    elements: int
    case: int
    bits: int | None
    draws: int
    seed: int


@dataclass(frozen=True)
class Trial:
    values: np.ndarray
    """The objective, such as sum_bits, for each draw."""
    time_s: float
    """The median over the draws."""
    memory_mb: float | None
    """The process's peak, with the interpreter, the libraries and the channels."""


def run_trial(method: str, workload: Workload) -> Trial:
    if workload.case == 2 or not fast.is_compiled():  # here, so that the compiler's memory is not counted
        fast.load_kernels(workload.case)
    if method in RELAXED and not sdr.is_compiled():
        sdr.load_kernels()
    (trial,) = parallel_map(_measure, [(method, workload)], workers=2)  # with 1 it would run in this process
    return trial


def _measure(task: tuple[str, Workload]) -> Trial:
    """Each draw is solved once, after a spare one has loaded and warmed the solver."""
    method, work = task
    now = time.process_time if CLOCK == "cpu" else time.perf_counter
    batch = max(1, BATCH_GAINS // (work.subcarriers * work.elements))
    sum_bits, times_s = [], []
    spare = _draw(work, work.draws)
    for call in range(WARM_CALLS):
        began_s = now()
        solve(spare, method, work.case, work.bits)
        if call and now() - began_s > 0.005:
            break
    del spare
    for first in range(0, work.draws, batch):
        for channels in [_draw(work, index) for index in range(first, min(first + batch, work.draws))]:
            began_s = now()
            sum_bits.append(solve(channels, method, work.case, work.bits).sum_bits)
            times_s.append(now() - began_s)
        del channels
    return Trial(np.array(sum_bits), float(np.median(times_s)), peak_memory_mb())


def _draw(work: Workload, index: int) -> Channels:
    return draw_channels(work.scene, work.elements, work.subcarriers, np.random.default_rng([work.seed, index]))


def peak_memory_mb() -> float | None:
    if sys.platform == "linux":  # where getrusage would include the parent's peak
        peak = re.search(r"VmHWM:\s*(\d+) kB", Path("/proc/self/status").read_text())
        return int(peak[1]) * 1024 / 1e6 if peak else None
    if sys.platform == "darwin":
        import resource

        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    return None
