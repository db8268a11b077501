"""Solving a recorded run again, with other methods, bit depths or estimators."""

import itertools
import math
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ValidationError

from controller import InputError, Solution
from controller.estimation.estimate import Rejected
from controller.groups import gather, spread
from controller.objective import Objective, objective_for, sum_rate
from controller.optimise import optimise
from controller.solver import METHODS, check_method
from controller.states import ideal_table
from testbed.bench.sections import SolverSettings, WaveformSettings
from testbed.bench.topology import Link
from testbed.devices.surface import Surface
from testbed.experiments.loop.solving import parked
from testbed.lab.capture import Capture
from testbed.lab.estimators import estimate_link, estimators_named
from testbed.lab.planning.plan import NEAR_THE_ANSWER
from testbed.lab.settings import solver_table, to_waveform
from testbed.lab.sounders.few_readings import Refit
from testbed.records import Record, layout
from testbed.records.cycle import SolverInput
from testbed.records.iq import IqReader
from testbed.records.schema import Line, Run, as_complex, first_fault

CONTINUOUS = 0
COLUMNS = (
    *("run", "cycle", "method", "stand_in", "bits", "estimator", "sum_bits", "recorded_sum_bits", "difference_db"),
    *("same_answer", "prediction_error_db", "solve_s", "note", "recorded_stand_in"),
    *("objective", "value", "recorded_value", "verified_by"),
)


@dataclass(frozen=True)
class Variant:
    """None is as recorded. For the method, that includes the stand-in wherever it answered."""

    method: str | None = None
    bits: int | None = None
    estimator: str | None = None


def variants_of(methods: Sequence[str], bits: Sequence[int], estimators: Sequence[str]) -> list[Variant]:
    """Every combination."""
    for method in methods:
        check_method(method)
    for estimator in estimators:
        estimators_named(estimator)
    choices: list[Sequence[Any]] = [given or [None] for given in (methods, bits, estimators)]
    return [Variant(*combination) for combination in dict.fromkeys(itertools.product(*choices))]


def replay(
    record: Record, variants: Sequence[Variant], every: int = 1, model: Path | None = None, trust: Sequence[str] = ()
) -> Iterator[dict[str, Any]]:
    """A row of COLUMNS, `states` and `matching` for each variant, in every `every`th cycle that has an estimate.

    Every answer is valued on the recorded estimate, so the rows of a cycle can be compared. `trust` names the
    user's functions that the run had as its objective or matching, and that may be loaded.
    """
    run = record.header.run
    if run.method not in METHODS and not all(variant.method for variant in variants):
        raise InputError(
            f"this run's method is {run.method!r}, and a record is not allowed to load code; "
            "if you trust it, name it with --method, or choose another, as in --method fast"
        )
    objective = _objective_of(run, trust)
    for variant in variants:
        check_method(variant.method or run.method, objective)
    estimators = {variant.estimator for variant in variants if variant.estimator}
    samples = _Samples(record) if estimators else None
    solvers = [_Solver(run, objective, variant, model or _recorded_model(record)) for variant in variants]
    estimates = None
    lines = record.lines()
    if record.header.channels_every:  # `every` then counts among the cycles whose channels were kept
        kept = set(record.estimates().cycles.tolist())
        lines = (line for line in lines if line.cycle in kept)
    for line in itertools.islice(lines, 0, None, every):
        estimates = estimates or record.estimates()  # a run that was killed as it started has none
        if (given := estimates.of_cycle(line.cycle)) is None:
            continue
        estimated = samples.estimate(line, given.groups, estimators) if samples else {}
        for variant, solver in zip(variants, solvers, strict=True):
            row = dict.fromkeys((*COLUMNS, "states", "matching")) | vars(variant)
            row |= {"run": run.name, "cycle": line.cycle, "method": variant.method or run.method}
            row |= {"objective": run.objective, "verified_by": line.verified_by}
            links = estimated[variant.estimator] if variant.estimator else given.links
            yield row | ({"note": str(links)} if isinstance(links, Rejected) else solver.compare(line, given, links))


def _objective_of(run: Run, trust: Sequence[str]) -> Objective:
    for key, name in (("objective", run.objective), ("matching", run.matching)):
        if ":" in name and name not in trust:
            raise InputError(
                f"this run's {key} is {name!r}, and a record is not allowed to load code; if you trust it, "
                "name it with --trust"
            )
    return objective_for(
        run.topology, run.objective, case=run.case, relay=run.relay, power=run.power, matching=run.matching
    )


class _Solver:
    """One variant. Bits that the board lacks are those of an ideal surface with the board's mean loss."""

    def __init__(self, run: Run, objective: Objective, variant: Variant, model: Path | None) -> None:
        self._run = run
        self._objective = objective
        self._variant = variant
        self._model = model
        self._board = as_complex(run.state_table)
        recorded = as_complex(run.solver_table)
        self._table: np.ndarray | None = recorded
        self._is_ideal = variant.bits == CONTINUOUS or (variant.bits or 0) > (len(self._board) - 1).bit_length()
        if self._is_ideal:
            self._table = ideal_table(variant.bits) if variant.bits else None
        elif variant.bits:
            self._table = solver_table(SolverSettings(bits=variant.bits), _surface(run))
        same_states = self._table is not None and np.array_equal(self._table, recorded)
        self._as_recorded = same_states and variant.method in (None, run.method)

    def compare(self, line: Line, given: SolverInput, links: np.ndarray) -> dict[str, Any]:
        """The answer for `links`, beside the recorded one."""
        run, objective = self._run, self._objective
        stand_in = line.stand_in if self._variant.method is None and line.stand_in in METHODS else None
        started_s = time.perf_counter()
        answer = self._solve(stand_in or self._variant.method or run.method, given, links)
        row: dict[str, Any] = {"solve_s": time.perf_counter() - started_s, "stand_in": stand_in}
        row["recorded_stand_in"] = line.stand_in
        row["states"] = None if answer.states is None else spread(answer.states, given.groups).tolist()
        row["matching"] = answer.matching.tolist()
        snr = objective.snrs(given.links, answer.reflection)
        row["value"] = objective.value(snr, answer.matching, answer.power)
        row["sum_bits"] = row["value"] if objective.name == "sum-rate" else float(sum_rate(snr))
        if line.value_predicted is not None:
            row["recorded_sum_bits"] = line.sum_bits_predicted
            row["recorded_value"] = line.value_predicted
            row["difference_db"] = self._difference_db(row["value"], line.value_predicted, snr)
        if line.status != "held" and line.has_answer(run):
            row["prediction_error_db"] = self._prediction_error_db(line, given.groups, links)
            if not self._is_ideal and line.solver_status != "time-limit":
                row["same_answer"] = (row["states"], row["matching"]) == (line.states, line.matching)
        return row

    def _solve(self, method: str, given: SolverInput, links: np.ndarray) -> Solution:
        """The groups' answer. Its states are the board's, unless the surface is an ideal one."""
        magnitude = np.abs(self._board).mean() if self._is_ideal else 1.0
        solution = optimise(
            np.concatenate([links[..., :-1] * magnitude, links[..., -1:]], axis=2),
            self._objective,
            method,
            state_table=self._table,
            start=given.start if self._as_recorded else None,  # it would lend the recorded method's work to another
            seed=given.seed,
            model=self._model if method == "learned" else None,
        )
        if method == "relay-only":
            solution = parked(solution, links, self._objective, self._board)
            return replace(solution, states=np.zeros(solution.reflection.shape, int))
        if self._is_ideal or self._table is None or len(self._table) == len(self._board):
            return replace(solution, reflection=solution.reflection * magnitude)
        return replace(solution, states=np.abs(self._table[:, None] - self._board).argmin(axis=1)[solution.states])

    def _prediction_error_db(self, line: Line, groups: np.ndarray, links: np.ndarray) -> float | None:
        """What `links` predict for the pushed patterns, over what was later measured under them.

        No estimator saw that measurement. An inferred value is only another estimate, so its line has no error.
        """
        if line.value_measured is None or line.snr_origin != "measured" or line.doubtful:
            return None
        reflection = np.zeros((self._run.slots, links.shape[2] - 1), complex)
        reflection[:, groups[groups >= 0]] = self._board[np.array(line.states)[:, groups >= 0]]
        snr = self._objective.snrs(links, reflection)
        power = np.array(line.power) if line.power else None
        return self._difference_db(self._objective.value(snr, np.array(line.matching), power), line.value_measured, snr)

    def _difference_db(self, value: float, other: float, snr: np.ndarray) -> float | None:
        """None where a user's objective is flat, and so has no scale."""
        difference_db = self._objective.difference_db(value, other, snr)
        return difference_db if math.isfinite(difference_db) else None


class _Samples:
    """Estimates each cycle again from its own captures alone, with no tracking. Few readings build on earlier ones."""

    def __init__(self, record: Record) -> None:
        if not record.header.iq:
            raise InputError(f"--estimator needs raw samples, and {record.directory} has none; record with `run --iq`")
        try:
            self._waveform = to_waveform(WaveformSettings.model_validate(record.header.bench.get("waveform")))
        except ValidationError as error:
            raise InputError(f"{record.directory / layout.HEADER}: waveform: {first_fault(error)}") from None
        self._folder, self._run = record.directory / layout.IQ, record.header.run
        self._reader = IqReader(self._folder, self._run)
        self._refits: dict[Link, Refit] = {}

    def estimate(self, line: Line, groups: np.ndarray, estimators: set[str]) -> dict[str, np.ndarray | Rejected]:
        """Each estimator's links, or why it has none."""
        if line.sounding in NEAR_THE_ANSWER:
            return dict.fromkeys(estimators, Rejected("a cycle that sounded near the pushed pattern keeps no samples"))
        captures = self._reader.captures(line.cycle)
        by_link = [[capture for capture in captures if capture.link == link] for link in self._run.links]
        if not all(by_link):
            raise InputError(f"{self._folder} lacks the samples of cycle {line.cycle}; copy the whole record again")
        found: dict[str, np.ndarray | Rejected] = {}
        for estimator in estimators:
            links: list[np.ndarray] = []
            try:
                for heard in by_link:
                    links.append(self._links(heard, line, groups, estimator))
            except Rejected as error:
                if self._run.links[len(links)].hop:
                    found[estimator] = error
                    continue
                links.append(np.zeros_like(links[0]))  # as in the loop
            found[estimator] = np.array(links, np.complex64).astype(complex)  # the loop's precision
        return found

    def _links(self, captures: list[Capture], line: Line, groups: np.ndarray, estimator: str) -> np.ndarray:
        surface = _surface(self._run)
        if line.sounding != "sequential":
            return estimate_link(captures, self._waveform, surface.table, estimator).links
        if estimator != "auto":
            raise InputError(f"{estimator} needs random patterns, and loop.readings chose these; use --estimator auto")
        states = np.abs(as_complex(self._run.solver_table)[:, None] - surface.table).argmin(axis=1)
        refit = self._refits.setdefault(captures[0].link, Refit(self._waveform, surface, states))
        return gather(refit.estimate(captures).links, groups, surface.table[0])


def _surface(run: Run) -> Surface:
    return Surface((run.rows, run.columns), as_complex(run.state_table), np.isin(np.arange(run.elements), run.dead))


def _recorded_model(record: Record) -> Path | None:
    solver = record.header.bench.get("solver")
    model = solver.get("model") if isinstance(solver, dict) else None
    return Path(model) if isinstance(model, str) and model else None
