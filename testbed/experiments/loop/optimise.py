"""`solve`, for an objective."""

from typing import Any

import numpy as np

from controller import Channels, Solution, solve
from controller.objective import Objective


def optimise(links: np.ndarray, objective: Objective, method: Any = "fast", **arguments: Any) -> Solution:
    return solve(Channels.from_links(links), method, getattr(objective, "case", 1), **arguments)
