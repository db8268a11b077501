"""How hard the search tries, and for how long."""

import numpy as np

from controller.kernels.cache import kernel
from controller.kernels.lanes import call_address

LEAPS, STAGES, STEPS, TOLERANCE, PATIENCE, STATE_STEPS, SWEEPS, HOT, COLD = range(9)  # the fields of an `Effort`
WORK, CLOCK, DEADLINE, EXPIRED = range(4)  # the fields of a timer
WORK_PER_CLOCK_READING = 500_000  # complex multiplications in lanes, under 1 ms; reading the clock takes the GIL


@kernel
def is_late(timer: np.ndarray, work: int) -> bool:
    """Counts the work just done, and now and then reads the clock whose address the timer holds."""
    timer[WORK] += work
    if timer[WORK] > WORK_PER_CLOCK_READING and timer[DEADLINE] < np.inf and not timer[EXPIRED]:
        timer[WORK] = 0.0
        timer[EXPIRED] = call_address(int(timer[CLOCK])) >= timer[DEADLINE]
    return timer[EXPIRED] > 0
