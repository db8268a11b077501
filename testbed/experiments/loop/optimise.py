"""`solve`, for an objective."""

from typing import Any

import numpy as np

from controller import Channels, InputError, Solution, solve
from controller.objective import Objective


def optimise(links: np.ndarray, objective: Objective, method: Any = "fast", **arguments: Any) -> Solution:
    if objective.name != "sum-rate" or objective.power != "equal" or getattr(objective, "relay", "decode") != "decode":
        raise InputError("the loop serves only the sum-rate, with equal powers and a decoding relay")
    return solve(Channels.from_links(links), method, getattr(objective, "case", 1), **arguments)
