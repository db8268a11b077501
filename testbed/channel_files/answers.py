"""Solving stored channels, one answer a draw."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from controller import Channels, InputError, solve


def solve_draws(draws: Sequence[Channels], case: int, bound: bool, **options: Any) -> Iterator[dict[str, Any]]:
    """The lines of `solve --json`. `options` are those of `controller.solve`."""
    if case == 2 and draws[0].h_sid is None:
        raise InputError("case 2 needs h_sid, the source's link to the destination by the RIS; add it, or use --case 1")
    for index, channels in enumerate(draws):
        solution = solve(channels, case=case, **options)
        answer = {
            "draw": index,
            "sum_bits": solution.sum_bits,
            "rate_bps": channels.subcarrier_spacing_hz / 2 * solution.sum_bits,
            "status": solution.status,
            "matching": solution.matching.tolist(),
            "phases_rad": np.angle(solution.reflection).tolist(),
            "magnitudes": np.abs(solution.reflection).tolist(),
            "states": None if solution.states is None else solution.states.tolist(),
        }
        if bound:
            from controller.bound import upper_bound_bits

            answer["upper_bound_bits"] = float(upper_bound_bits(channels, case))
        yield answer
