"""Solving stored channels, one answer a draw."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from controller import Channels, InputError, solve
from controller.single_link import as_relay


def solve_draws(
    draws: Sequence[Channels],
    case: int,
    bound: bool,
    bits: int | None = None,
    bench: Path | None = None,
    **options: Any,
) -> Iterator[dict[str, Any]]:
    """The lines of `solve --json`. `options` are those of `controller.solve`."""
    if case == 2 and draws[0].slots == 1:
        raise InputError("--case 2 combines two slots, and these channels are a plain link's, with one; leave it out")
    if case == 2 and draws[0].h_sid is None:
        raise InputError("case 2 needs h_sid, the source's link to the destination by the RIS; add it, or use --case 1")
    numbers, table = _surface_states(bench, bits) if bench else (np.arange(2 ** (bits or 0)), None)
    for index, channels in enumerate(draws):
        solution = solve(channels, case=case, bits=None if bench else bits, state_table=table, **options)
        answer = {
            "draw": index,
            "sum_bits": solution.sum_bits,
            "rate_bps": channels.subcarrier_spacing_hz / channels.slots * solution.sum_bits,
            "status": solution.status,
            "relaxation_gap_db": solution.relaxation_gap_db,
            "matching": solution.matching.tolist(),
            "phases_rad": np.angle(solution.reflection).tolist(),
            "magnitudes": np.abs(solution.reflection).tolist(),
            "states": None if solution.states is None else numbers[solution.states].tolist(),
        }
        if options.get("power") == "optimal":
            answer["power"] = solution.power.tolist()
        if bound:
            from controller.bound import upper_bound_bits

            answer["upper_bound_bits"] = float(upper_bound_bits(as_relay(channels), case))
        yield answer


def _surface_states(path: Path, bits: int | None) -> tuple[np.ndarray, np.ndarray]:
    """The board's states that the loop would use on this bench, and their reflections."""
    from testbed.bench.file import load_bench
    from testbed.devices.surface import load_surface
    from testbed.lab.settings import solver_states

    bench = load_bench(path).changed({"solver.bits": bits})
    surface = load_surface(bench.surface, bench.waveform.carrier_hz)
    numbers = solver_states(bench.solver, surface)
    return numbers, surface.table[numbers]
