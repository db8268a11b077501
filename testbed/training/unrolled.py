"""The default network: a few steps of an ascent whose gains are learned, run from several starts at once.

At an optimum each slot's phases are those of a weighted sum of its subcarriers' conjugate channels. So the state is
one complex weight for each link, subcarrier and start, and a step is:

    phases  <- unit modulus of (sum over subcarriers of weight * conjugate channel)
    field   <- channel @ phases
    weight  <- keep * weight + pull * field / |field|

A small perceptron, shared by all subcarriers and starts, chooses the real `keep` and `pull` from quantities that no
link's phase can change. No weight belongs to an element or a subcarrier, so any size fits.

Axes are (..., link, channel, subcarrier, start), with a leading batch axis in training only. The code works with
conjugates throughout, which lets one real matrix serve both products. Each tensor operation is a node that costs about
a microsecond to run, which at small sizes is the whole cost.
"""

import math

import torch
from torch import Tensor, nn

from controller.rate import DB_PER_BIT
from testbed.training.network import SLOTS, Batch, Network

STARTS = 16
STEPS = {1: 5, 2: 7}  # by case
HIDDEN = 24
SHARPNESS_PER_DB = 3.0  # of the soft maximum over starts in training
TINY = 1e-30


class Step(nn.Module):
    """Features to (keep, pull, memory). Untrained, it gives the fixed gains of a plain damped ascent."""

    def __init__(self, case: int) -> None:
        super().__init__()
        kinds = 1 if case == 1 else 3  # case 1 treats its two links alike
        self.first = nn.Parameter(0.3 * torch.randn(kinds, HIDDEN, 7 + case))
        self.second = nn.Parameter(0.01 * torch.randn(kinds, 3, HIDDEN))
        self.bias = nn.Parameter(torch.tensor([[0.3, 0.2, 0], [0.3, 0.2, 0], [0.3, 0.05, 0]])[:kinds, :, None])

    def forward(self, features: Tensor) -> Tensor:
        # The first two features arrive as two terms each, which their repeated weights add up.
        first = torch.cat([self.first[..., :1], self.first[..., :2], self.first[..., 1:]], -1)
        return 2 * (self.second @ (first @ features).relu() + self.bias).tanh()


class Unrolled(Network):
    outputs = ("reflection",)
    learning_rate = 1e-2
    any_size = True

    def __init__(self, case: int) -> None:
        super().__init__()
        self.case = case
        self.noise_axes = (case + 1, 2, "subcarriers", STARTS)
        self.steps = nn.ModuleList(Step(case) for _ in range(STEPS[case]))

    def forward(self, links: Tensor, noise: Tensor) -> Tensor:
        phases, hops, _ = self._ascend(links, noise, ())
        best = phases.index_select(-1, hops.amin(0).log().sum((0, 1)).argmax(keepdim=True))
        real, imaginary = best[:, :, :-1].unbind(1)
        direct_real, direct_imaginary = (best[:, :, -1:] + 1e-6).unbind(1)  # with no direct path, any phase will do
        return torch.cat(
            [real * direct_real + imaginary * direct_imaginary, real * direct_imaginary - imaginary * direct_real], -1
        )

    def losses(self, batch: Batch) -> tuple[Tensor, dict[str, Tensor]]:
        draws, links, subcarriers = batch["links"].shape[:3]
        _, hops, floor = self._ascend(batch["links"], torch.randn(draws, links, 2, subcarriers, STARTS), (draws,))
        weaker = hops.amin(1, keepdim=True)
        rate_db = 10 / math.log(10) * (weaker - floor).log1p().mean((1, 2, 3))
        behind_db = DB_PER_BIT * batch["sum_bits"] / subcarriers - rate_db.amax(-1)
        objective = 10 * weaker.log10().mean((1, 2, 3))
        return -(SHARPNESS_PER_DB * objective).logsumexp(-1).mean() / SHARPNESS_PER_DB, {"loss_db": behind_db.mean()}

    def _ascend(self, links: Tensor, noise: Tensor, batch: tuple[int, ...]) -> tuple[Tensor, Tensor, Tensor]:
        """Every start's conjugate phases, its pairs' two hops as SNR + floor, and the floor."""
        rows = (*batch, self.case + 1)
        real, imaginary = links.unbind(-1)
        focused = (real * real + imaginary * imaginary).sqrt().sum(-1, keepdim=True).unsqueeze(-3)
        focused = focused * focused  # each subcarrier's SNR if the surface served it alone
        # The 1 of log(1 + SNR), lowered with the weaker hop so that faint channels keep float32's digits.
        reach = focused.mean(-2, keepdim=True)
        floor = self._by_hop(reach).amin(-4, keepdim=True).clamp(TINY, 1)
        ceiling = focused + floor
        scale, scaled_floor = ceiling.sqrt().squeeze(-3), floor / ceiling
        real, imaginary = real / scale, imaginary / scale
        matrix = torch.cat([torch.cat([real, imaginary], -1), torch.cat([-imaginary, real], -1)], -2)
        weight = noise * 0.5**0.5
        if self.case == 2:  # starts that mixed two links would depend on the phase between them
            weight = weight * torch.tensor([1.0, 1.0, 0.0]).reshape(3, 1, 1, 1)
        memory = 0 * noise[..., :1, :, :]
        constants = torch.cat([memory + 1, memory + 4 / (1 + (1 + reach / floor).sqrt())], -3)
        for step in self.steps:
            _, field, share = self._focus(matrix, weight, scaled_floor, rows)
            power = share * ceiling
            level, direction = power.log(), field / share.sqrt()
            features = [
                weight * direction,
                weight * weight,
                (self._pair_levels(power, level, floor) - level).tanh(),
                level - level.mean(-2, keepdim=True),
                share.log(),
                constants,
                memory,
            ]
            gains = step(torch.cat(features, -3).reshape(*rows, 9 + self.case, -1))
            keep, pull, memory = gains.reshape(*rows, 3, -1, STARTS).split([1, 1, 1], -3)
            weight = keep * weight + pull * direction
        phases, _, share = self._focus(matrix, weight, scaled_floor, rows)
        return phases, self._paired(share * ceiling, floor)[0], floor

    def _focus(self, matrix: Tensor, weight: Tensor, floor: Tensor, rows: tuple[int, ...]) -> tuple[Tensor, ...]:
        """The phases that the weights ask for, the fields they give, and those fields' power + floor."""
        slots = (*rows[:-1], 2)
        sums = matrix.transpose(-1, -2) @ weight.reshape(*rows, -1, STARTS)
        if self.case == 2:
            relay, forward, overheard = sums.split([1, 1, 1], -3)
            sums = torch.cat([relay + overheard, forward], -3)
        sums = sums.reshape(*slots, 2, -1, STARTS)
        phases = sums / ((sums * sums).sum(-3, keepdim=True) + TINY).sqrt()
        applied = phases.reshape(*slots, -1, STARTS)
        if self.case == 2:
            applied = applied.index_select(-3, torch.tensor(SLOTS))
        field = (matrix @ applied).reshape(*rows, 2, -1, STARTS)
        return phases, field, (field * field).sum(-3, keepdim=True) + floor

    def _by_hop(self, power: Tensor, floor: Tensor | float = 0.0) -> Tensor:
        """From the links' powers to those at the relay and at the destination."""
        if self.case == 1:
            return power
        relay, forward, overheard = power.split([1, 1, 1], -4)
        return torch.cat([relay, forward + (overheard - floor)], -4)

    def _paired(self, power: Tensor, floor: Tensor) -> tuple[Tensor, Tensor]:
        """Pairs the neediest first hop with the strongest second, and so on: the hops' powers, each link's order."""
        if self.case == 1:
            return power.sort(-2)
        relay, forward, overheard = power.split([1, 1, 1], -4)
        order = torch.cat([relay - overheard, forward], -4).argsort(-2).index_select(-4, torch.tensor(SLOTS))
        return self._by_hop(power.gather(-2, order), floor), order

    def _pair_levels(self, power: Tensor, level: Tensor, floor: Tensor) -> Tensor:
        """For each link and subcarrier, the log power of its pair's other hop, and in case 2 of its own hop too."""
        if self.case == 1:
            levels, order = level.sort(-2)
            return level.scatter(-2, order, levels.index_select(-4, torch.tensor([1, 0])))
        hops, order = self._paired(power, floor)
        levels, picks = hops.log(), ([1, 0, 0], [0, 1, 1])
        return torch.cat([level.scatter(-2, order, levels.index_select(-4, torch.tensor(pick))) for pick in picks], -3)
