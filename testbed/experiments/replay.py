"""Solving a recorded run again, with other methods, bit depths or estimators."""

import itertools
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ValidationError

from controller import Channels, InputError, solve
from controller.estimation.estimate import Rejected
from controller.groups import gather, spread
from controller.problem import Problem
from controller.rate import db_per_subcarrier, snrs, sum_bits
from controller.solver import METHODS, check_method
from testbed.bench.sections import SolverSettings, WaveformSettings
from testbed.bench.topology import Link
from testbed.devices.surface import Surface
from testbed.lab.capture import Capture
from testbed.lab.estimators import ESTIMATORS, estimate_link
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
    if unknown := set(estimators) - set(ESTIMATORS):
        raise InputError(f"unknown estimator {unknown.pop()!r}; choose from {', '.join(ESTIMATORS)}")
    choices: list[Sequence[Any]] = [given or [None] for given in (methods, bits, estimators)]
    return [Variant(*combination) for combination in dict.fromkeys(itertools.product(*choices))]


def replay(
    record: Record, variants: Sequence[Variant], every: int = 1, model: Path | None = None
) -> Iterator[dict[str, Any]]:
    """A row of COLUMNS, `states` and `matching` for each variant, in every `every`th cycle that has an estimate.

    Every answer is valued on the recorded estimate, so the rows of a cycle can be compared.
    """
    run = record.header.run
    if run.method not in METHODS and not all(variant.method for variant in variants):
        raise InputError(
            f"this run's method is {run.method!r}, and a record is not allowed to load code; "
            "if you trust it, name it with --method, or choose another, as in --method fast"
        )
    estimators = {variant.estimator for variant in variants if variant.estimator}
    samples = _Samples(record) if estimators else None
    solvers = [_Solver(run, variant, model or _recorded_model(record)) for variant in variants]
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
            links = estimated[variant.estimator] if variant.estimator else given.links
            yield row | ({"note": str(links)} if isinstance(links, Rejected) else solver.compare(line, given, links))


class _Solver:
    """One variant. Bits that the board lacks are those of an ideal surface with the board's mean loss."""

    def __init__(self, run: Run, variant: Variant, model: Path | None) -> None:
        self._run, self._variant, self._model = run, variant, model
        self._board, recorded = as_complex(run.state_table), as_complex(run.solver_table)
        self._table: np.ndarray | None = recorded
        self._ideal_bits, self._magnitude = None, 1.0
        if variant.bits == CONTINUOUS or (variant.bits or 0) > (len(self._board) - 1).bit_length():
            self._table, self._ideal_bits, self._magnitude = None, variant.bits or None, np.abs(self._board).mean()
        elif variant.bits:
            self._table = solver_table(SolverSettings(bits=variant.bits), _surface(run))
        same_states = self._table is not None and np.array_equal(self._table, recorded)
        self._as_recorded = same_states and variant.method in (None, run.method)

    def compare(self, line: Line, given: SolverInput, links: np.ndarray) -> dict[str, Any]:
        """The answer for `links`, beside the recorded one."""
        run = self._run
        stand_in = line.stand_in if self._variant.method is None and line.stand_in in METHODS else None
        started_s = time.perf_counter()
        reflection, states, matching = self._solve(stand_in or self._variant.method or run.method, given, links)
        row: dict[str, Any] = {"solve_s": time.perf_counter() - started_s, "stand_in": stand_in}
        row["recorded_stand_in"] = line.stand_in
        row["states"] = None if states is None else spread(states, given.groups).tolist()
        row["matching"] = matching.tolist()
        row["sum_bits"] = sum_bits(snrs(given.links, reflection, run.case), matching)
        if (recorded := line.sum_bits_predicted) is not None:
            row["recorded_sum_bits"] = recorded
            row["difference_db"] = db_per_subcarrier(row["sum_bits"] - recorded, run.subcarriers)
        if line.status != "held" and line.has_answer(run):
            row["prediction_error_db"] = self._prediction_error_db(line, given.groups, links)
            if self._table is not None and line.solver_status != "time-limit":
                row["same_answer"] = (row["states"], row["matching"]) == (line.states, line.matching)
        return row

    def _solve(
        self, method: str, given: SolverInput, links: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray | None, np.ndarray]:
        """The groups' reflection, their states and the matching."""
        if method == "relay-only":  # as in the loop, where the surface cannot vanish and rests in state 0
            parked = np.zeros((self._run.slots, links.shape[2] - 1), int)
            return self._board[parked], parked, Problem(links, self._run.case).solution(self._board[parked]).matching
        solution = solve(
            Channels.from_links(np.concatenate([links[..., :-1] * self._magnitude, links[..., -1:]], axis=2)),
            method,
            self._run.case,
            self._ideal_bits,
            state_table=self._table,
            start=given.start if self._as_recorded else None,  # it would lend the recorded method's work to another
            seed=given.seed,
            model=self._model if method == "learned" else None,
        )
        states = solution.states
        if states is not None and self._table is not None and len(self._table) < len(self._board):
            states = np.abs(self._table[:, None] - self._board).argmin(axis=1)[states]
        return solution.reflection * self._magnitude, states, solution.matching

    def _prediction_error_db(self, line: Line, groups: np.ndarray, links: np.ndarray) -> float | None:
        """What `links` predict for the pushed patterns, over what later pilots measured. No estimator saw those."""
        if line.sum_bits_measured is None:
            return None
        reflection = np.zeros((self._run.slots, links.shape[2] - 1), complex)
        reflection[:, groups[groups >= 0]] = self._board[np.array(line.states)[:, groups >= 0]]
        predicted = sum_bits(snrs(links, reflection, self._run.case), np.array(line.matching))
        return db_per_subcarrier(predicted - line.sum_bits_measured, self._run.subcarriers)


class _Samples:
    """Estimates each cycle again from its own captures alone, with no tracking. Few readings build on earlier ones."""

    def __init__(self, record: Record) -> None:
        if not record.header.iq:
            raise InputError(f"--estimator needs raw samples, and {record.directory} has none; record with `run --iq`")
        try:
            self._waveform = WaveformSettings.model_validate(record.header.bench.get("waveform"))
        except ValidationError as error:
            raise InputError(f"{record.directory / layout.HEADER}: waveform: {first_fault(error)}") from None
        self._folder, self._run = record.directory / layout.IQ, record.header.run
        self._reader = IqReader(self._folder, self._run)
        self._refits: dict[Link, Refit] = {}

    def estimate(self, line: Line, groups: np.ndarray, estimators: set[str]) -> dict[str, np.ndarray | Rejected]:
        """Each estimator's links, or why it has none."""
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
        refit = self._refits.setdefault(captures[0].link, Refit(to_waveform(self._waveform), surface, states))
        return gather(refit.estimate(captures).links, groups, surface.table[0])


def _surface(run: Run) -> Surface:
    return Surface((run.rows, run.columns), as_complex(run.state_table), np.isin(np.arange(run.elements), run.dead))


def _recorded_model(record: Record) -> Path | None:
    solver = record.header.bench.get("solver")
    model = solver.get("model") if isinstance(solver, dict) else None
    return Path(model) if isinstance(model, str) and model else None
