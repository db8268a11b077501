"""Generate, split, train, export, check."""

import json
import shutil
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import asdict
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure

from controller import Channels, InputError
from testbed.studies.parallel import parallel_map
from testbed.training import curves, data
from testbed.training.checkpoint import Checkpoint
from testbed.training.evaluate import held_out_losses
from testbed.training.export import check_export, export
from testbed.training.fit import fit
from testbed.training.limits import check_fits_memory
from testbed.training.network import Network
from testbed.training.paper import PaperPair
from testbed.training.paper_tuned import TunedPair
from testbed.training.plan import Plan
from testbed.training.unrolled import Unrolled

Progress = Callable[[str, int, int], None]
"""Called with a stage's name, how much of it is done, and its total."""

SCORED_DRAWS = 2000
COMPARED_DRAWS = 50


def train(
    plan: Plan,
    out: Path,
    stored: Sequence[Channels] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress = lambda *_: None,
) -> dict[str, float]:
    """Writes `out` once it has passed its check, with its curves beside it as .csv and .png. Returns its results."""
    check_fits_memory(plan)
    for beside in (out.with_suffix(".csv"), out.with_suffix(".png")):
        if beside.exists() and not out.exists():
            raise InputError(f"the learning curves would replace {beside}; move it, or choose another --out")
    checkpoint = Checkpoint(out.with_suffix(".checkpoint"), plan, stored)
    training, held_out = data.split(_generate(plan, stored, checkpoint, workers, scheduler, progress))
    trained, untrained = checkpoint.folder / "trained.onnx", checkpoint.folder / "untrained.onnx"
    with _repeatable(plan):
        network = _build(plan, training[0])
        untrained.write_bytes(export(network, training[0], {}))
        points = fit(network, training, held_out, plan, checkpoint, lambda step: progress("train", step, plan.steps))
        progress("check", 0, 1)
        trained.write_bytes(export(network, training[0], {}))
        difference = check_export(network, trained, data.thinned(held_out, COMPARED_DRAWS))
        results = held_out_losses(trained, untrained, data.thinned(held_out, SCORED_DRAWS), plan.case)
        results |= {"weights": sum(map(torch.numel, network.parameters())), "export_difference": difference}
        scene = "stored channels" if stored else plan.scene.model_dump_json() if plan.scene else "mixed"
        notes = {"training": json.dumps(asdict(plan) | {"scene": scene}), "results": json.dumps(results)}
        trained.write_bytes(export(network, training[0], notes))
    trained.replace(out)
    curves.write_curves(out.with_suffix(".csv"), points)
    figure = Figure((7, 5))
    curves.draw(figure, {plan.case: points})
    figure.savefig(out.with_suffix(".png"), dpi=150)
    shutil.rmtree(checkpoint.folder)
    progress("check", 1, 1)
    return results


def _generate(
    plan: Plan,
    stored: Sequence[Channels] | None,
    checkpoint: Checkpoint,
    workers: int | None,
    scheduler: str | None,
    progress: Progress,
) -> list[data.Draws]:
    generated: list[data.Draws] = []
    while (draws := checkpoint.load(f"draws-{len(generated)}")) is not None:
        generated.append(draws)
    progress("generate", len(generated), data.block_count(plan))
    with closing(parallel_map(data.generate, data.blocks(plan, stored, len(generated)), workers, scheduler)) as results:
        for draws in results:
            checkpoint.save(f"draws-{len(generated)}", draws)
            generated.append(draws)
            progress("generate", len(generated), data.block_count(plan))
    return generated


def _build(plan: Plan, training: data.Draws) -> Network:
    if plan.arch == "unrolled":
        return Unrolled(plan.case)
    _, _, subcarriers, columns, _ = training["links"].shape
    if plan.arch == "paper-tuned":
        return TunedPair(plan.case, subcarriers, columns - 1)
    amplitude = float(np.sqrt(np.mean(np.square(training["links"][:1000], dtype=float))))
    return PaperPair(plan.case, subcarriers, columns - 1, amplitude or 1.0)


@contextmanager
def _repeatable(plan: Plan) -> Iterator[None]:
    """Seeds torch for the block, and keeps the unrolled network's tiny tensors to one thread."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1 if plan.arch == "unrolled" else threads)
    torch.set_flush_denormal(True)  # many times slower otherwise
    try:
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(plan.seed)
            yield
    finally:
        torch.set_flush_denormal(False)
        torch.set_num_threads(threads)
