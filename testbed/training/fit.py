"""The training loop."""

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch

from testbed.training import data
from testbed.training.checkpoint import Checkpoint
from testbed.training.curves import Point
from testbed.training.network import Batch, Network
from testbed.training.plan import Plan

POINTS = 20  # on a learning curve, each with a checkpoint
CURVE_DRAWS = 600
WARM_UP = 0.03
MAX_GRADIENT = 0.5


def fit(
    network: Network,
    training: Sequence[data.Draws],
    held_out: Sequence[data.Draws],
    plan: Plan,
    checkpoint: Checkpoint,
    progress: Callable[[int], None],
) -> list[Point]:
    """Adam under a cosine schedule. Each step has its own seed, so a resumed training ends on the same weights."""
    optimiser = torch.optim.Adam(network.parameters(), betas=(0.9, 0.98), fused=True)
    stops = sorted({round(plan.steps * point / POINTS) for point in range(POINTS + 1)})
    done, points = _restore(network, optimiser, checkpoint)
    watched = [data.thinned(groups, CURVE_DRAWS) for groups in (training, held_out)]
    for stop in stops[stops.index(done) + 1 if points else 0 :]:
        network.train()
        for step in range(done, stop):
            rng = np.random.default_rng([plan.seed, 1, step])
            torch.default_generator.manual_seed(int(rng.integers(2**63)))
            share = (step + 1) / (plan.steps + 1)
            rate = network.learning_rate * min(1, share / WARM_UP) * math.cos(math.pi / 2 * share) ** 2
            optimiser.param_groups[0]["lr"] = rate
            optimiser.zero_grad()
            network.losses(_tensors(data.sample(training, plan.batch, rng)))[0].backward()
            if not torch.nn.utils.clip_grad_norm_(network.parameters(), MAX_GRADIENT).isfinite():
                raise OSError(f"the training diverged at step {step}; check the channels' units and powers")
            optimiser.step()
            progress(step + 1)
        done, epoch = stop, stop * plan.batch / sum(map(data.count, training))
        on_training, on_held_out = (_measure(network, groups, plan.batch) for groups in watched)
        points += [Point(name, stop, epoch, on_training[name], on_held_out[name]) for name in on_training]
        _save(network, optimiser, points, checkpoint)
    return points


def _tensors(draws: data.Draws) -> Batch:
    return {name: torch.from_numpy(values) for name, values in draws.items()}


@torch.no_grad()
def _measure(network: Network, groups: Sequence[data.Draws], size: int) -> dict[str, float]:
    network.eval()
    torch.default_generator.manual_seed(0)
    batches = [data.take(group, slice(at, at + size)) for group in groups for at in range(0, data.count(group), size)]
    values = [network.losses(_tensors(batch))[1] for batch in batches]
    counts = [data.count(batch) for batch in batches]
    return {name: float(np.average([value[name].item() for value in values], weights=counts)) for name in values[0]}


def _save(network: Network, optimiser: torch.optim.Adam, points: list[Point], checkpoint: Checkpoint) -> None:
    tensors = {f"network/{name}": value for name, value in network.state_dict().items()}
    for index, state in optimiser.state_dict()["state"].items():
        tensors |= {f"{index}/{name}": value for name, value in state.items()}
    arrays = {name: value.numpy() for name, value in tensors.items()}
    checkpoint.save("state", arrays | {"points": np.array(points, str)})


def _restore(network: Network, optimiser: torch.optim.Adam, checkpoint: Checkpoint) -> tuple[int, list[Point]]:
    arrays = checkpoint.load("state")
    if arrays is None:
        return 0, []
    points = [Point.from_text(row) for row in arrays.pop("points").tolist()]
    owners: dict[str, dict[str, torch.Tensor]] = {}
    for key, value in arrays.items():
        owner, name = key.split("/")
        owners.setdefault(owner, {})[name] = torch.tensor(value)
    network.load_state_dict(owners.pop("network"))
    optimiser.load_state_dict(optimiser.state_dict() | {"state": {int(key): state for key, state in owners.items()}})
    return points[-1].step, points
