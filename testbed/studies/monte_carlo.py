"""Running trials on common draws, and the confidence intervals of their means."""

import hashlib
import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import stdtrit

from controller import Channels, InputError
from controller.rate import DB_PER_BIT
from testbed.studies.journal import Journal, digest, trial_digest
from testbed.studies.parallel import parallel_map
from testbed.studies.trial import Trial

QUICK_METHODS = ("fast", "learned", "random", "relay-only")
MAX_RESULTS = 2_000_000
BATCH_GAINS = 2**14  # a task of a quick method holds draws with about this many gains in all

Results = dict[Trial, list[dict[str, Any]]]
"""For each trial, what `Trial.run` returned on each draw."""


@dataclass(frozen=True)
class Plan:
    """How many draws a study takes, and where it runs and writes."""

    out: Path
    draws: int
    seed: int = 0
    workers: int | None = None
    scheduler: str | None = None
    progress: Callable[[int, int], None] = lambda done, total: None
    """Called with the results in hand, and the number wanted."""


@dataclass(frozen=True)
class _Task:
    trial: Trial
    seed: int
    draws: dict[str, tuple[int, Channels | None]]
    """By the key of the result: the draw's number, and its channels if they are stored ones."""


def measure(trials: Sequence[Trial], plan: Plan, stored: Sequence[Channels] | None = None) -> Results:
    """Runs every trial on the same draws: the scene's, or the first of `stored`. Only what the journal lacks is run."""
    trials = list(dict.fromkeys(trials))
    total = len(trials) * plan.draws
    if total > MAX_RESULTS:
        raise InputError(f"{total:,} solves are over the limit of {MAX_RESULTS:,}; take fewer --draws, or split them")
    journal = Journal(plan.out)
    marks = [_mark(stored[draw]) if stored else "" for draw in range(plan.draws)]
    keys = {
        trial: [digest(own, plan.seed, *draw) for draw in enumerate(marks)]
        for trial, own in zip(trials, map(trial_digest, trials), strict=True)
    }
    missing = {trial: [draw for draw, key in enumerate(keys[trial]) if key not in journal.results] for trial in trials}
    done = total - sum(map(len, missing.values()))
    if done:
        logging.getLogger(__name__).warning("%d of %d results are in the journal already", done, total)
    if total:
        plan.progress(done, total)
    tasks = (
        _Task(trial, plan.seed, {keys[trial][draw]: (draw, stored[draw] if stored else None) for draw in draws})
        for trial, draws in _batches(missing)
    )
    with closing(parallel_map(_run, tasks, plan.workers, plan.scheduler)) as batches:
        for batch in batches:
            journal.add(batch)
            done += len(batch)
            plan.progress(done, total)
    return {trial: [journal.results[key] for key in keys[trial]] for trial in trials}


def summarise(results: Results, trial: Trial, baseline: Trial) -> dict[str, Any]:
    """The trial's mean rate, and its mean gain over `baseline` draw by draw, each with its 95% interval."""
    bits = _bits(results, trial)
    return {
        "draws": len(bits),
        "unfinished": sum(result["status"] != "done" for result in results[trial]),
        **interval("sum_bits", bits),
        **interval("rate_bps", trial.rate_bps(bits)),
        "baseline": baseline.method,
        **interval("gain_db", gains_db(results, trial, baseline)),
    }


def gains_db(results: Results, trial: Trial, baseline: Trial) -> np.ndarray:
    """Per subcarrier, on each draw."""
    return (_bits(results, trial) - _bits(results, baseline)) * DB_PER_BIT / trial.subcarriers


def interval(name: str, values: np.ndarray) -> dict[str, float | None]:
    """The mean as `name`, and Student's 95% interval as `name`_low and `name`_high. One value has no interval."""
    mean, count = float(values.mean()), len(values)
    if count == 1:
        return {name: mean, f"{name}_low": None, f"{name}_high": None}
    half = float(stdtrit(count - 1, 0.975) * values.std(ddof=1) / np.sqrt(count))
    return {name: mean, f"{name}_low": mean - half, f"{name}_high": mean + half}


def _bits(results: Results, trial: Trial) -> np.ndarray:
    return np.array([result["sum_bits"] for result in results[trial]])


def _mark(channels: Channels) -> str:
    powers = channels.source_power_w, channels.relay_power_w, channels.noise_power_w
    return digest(hashlib.sha256(channels.links.tobytes()).hexdigest(), powers)


def _batches(missing: dict[Trial, list[int]]) -> Iterator[tuple[Trial, list[int]]]:
    """One draw of every trial comes first, so that a setting which a method refuses stops the study at its start."""
    yield from ((trial, draws[:1]) for trial, draws in missing.items() if draws)
    for trial, draws in missing.items():
        size = 1 + (trial.method in QUICK_METHODS) * (BATCH_GAINS // (trial.elements * trial.subcarriers + 256))
        yield from ((trial, draws[first : first + size]) for first in range(1, len(draws), size))


def _run(task: _Task) -> dict[str, dict[str, Any]]:
    trial, seed = task.trial, task.seed
    return {
        key: trial.run(trial.channels(seed, draw, stored), seed, draw) for key, (draw, stored) in task.draws.items()
    }
