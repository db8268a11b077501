"""The layers of the paper's pair, with other inputs, trained on the rate itself. docs/methods.md lists the changes.

Complex values are real pairs on the last axis, since ONNX has no complex type.
"""

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor

from controller.rate import DB_PER_BIT
from testbed.training.network import SLOTS, Batch, Network
from testbed.training.paper import perceptron, widths

# A subcarrier's channel is divided by its power to this exponent. At 1/2 the inputs are the gradient of log SNR, but
# no longer show which hop is the weaker; at 0 the weak subcarriers, which set the rate, are lost among the strong.
LEVELLING = 0.375
SINKHORN_ROUNDS = 5
ENTROPY_BITS = 0.02  # the reward for each nat of doubt, which keeps the matching from settling on one answer early
TINY = 1e-12  # on the scale of the draw's largest gain, squared


class TunedPair(Network):
    """The beamforming network corrects the phases of `align`. The matching network sees the SNRs that result."""

    outputs = ("reflection", "matching_scores")
    learning_rate = 2e-3
    any_size = False
    stored_bits = 8
    noise_axes = None

    def __init__(self, case: int, subcarriers: int, elements: int) -> None:
        super().__init__()
        self.case, self.subcarriers, self.elements = case, subcarriers, elements
        self.matching, self.beamforming = map(perceptron, widths(case, subcarriers, elements))
        for weights in self.beamforming[-1].parameters():  # untrained, it corrects nothing
            weights.data.zero_()

    def forward(self, links: Tensor) -> tuple[Tensor, Tensor]:
        reflection, scores = self._predict(links[None])
        return reflection[0], scores[0]

    def losses(self, batch: Batch) -> tuple[Tensor, dict[str, Tensor]]:
        """The phases learn from the rate under the exact matching, and the scores from the rate that they expect."""
        reflection, scores = self._predict(batch["links"])
        snr = _power(_field(batch["links"], reflection))
        second_hop = snr[:, 1, None, :] + (snr[:, 2, :, None] if self.case == 2 else 0)
        bits = torch.minimum(snr[:, 0, :, None], second_hop).log1p() / np.log(2)  # of every pair (p, q)
        exact, scored = (_matched(bits, by) for by in (bits, scores))
        for _ in range(SINKHORN_ROUNDS):
            scores = scores.log_softmax(-2).log_softmax(-1)
        expected = (scores.exp() * (bits.detach() - ENTROPY_BITS * scores)).sum(-1).mean()
        labelled = batch["sum_bits"].mean() / self.subcarriers
        curves = {"tuned_beamforming_db": labelled - exact, "tuned_matching_db": exact - scored}
        return -DB_PER_BIT * (exact + expected), {name: DB_PER_BIT * value for name, value in curves.items()}

    def _predict(self, links: Tensor) -> tuple[Tensor, Tensor]:
        links = links / (links.abs().amax((1, 2, 3, 4), keepdim=True) + 1e-30)
        start = align(links)
        paths = _times(links[..., :-1, :], start[:, SLOTS[: self.case + 1], None])
        correction = self.beamforming(self._features(paths, _field(links, start))).reshape(-1, 2, self.elements, 2)
        correction = _unit(correction + torch.tensor([1.0, 0.0]))
        reflection = _times(start, correction)
        levels = (_power(_field(links, reflection)) + TINY).log()
        levels = levels - levels[:, :2].mean((1, 2), keepdim=True)
        scores = self.matching(torch.cat([levels.flatten(1), correction.flatten(1)], 1).detach())
        return reflection, scores.reshape(-1, self.subcarriers, self.subcarriers)

    def _features(self, paths: Tensor, field: Tensor) -> Tensor:
        """The paper's outer products, of the aligned paths and their sum, from the weakest subcarrier to the strongest.

        The gradient of each slot's sum of log SNR takes the place of the paper's random start.
        """
        power = _power(field) + _power(paths).mean(-1) + TINY  # with one path's power added, a fade cannot swamp
        level = power.log()
        usual = level[:, :2].mean((1, 2), keepdim=True)
        scale = (-LEVELLING * (level - usual) - usual / 2).exp()
        rows = torch.cat([paths, field[..., None, :]], -2) * scale[..., None, None]
        order = level[:, :2].argsort(-1)[:, SLOTS[: self.case + 1]]
        rows = rows.gather(2, order[..., None, None].expand_as(rows))
        outer = _times(rows[..., None, :], _conjugate(rows)[..., None, :, :])
        gradient = _times(_conjugate(paths), (field / power[..., None])[..., None, :])[:, :2].sum(2)
        return torch.cat([outer.flatten(1), gradient.flatten(1)], 1)


def align(links: Tensor) -> Tensor:
    """(draws, 2, M, 2): turns each element so that its gain times the direct path's conjugate, summed over the
    subcarriers, is real and positive. With no direct path it leaves the element as it is."""
    return _unit(_times(_conjugate(links[:, :2, :, :-1]), links[:, :2, :, -1:]).sum(2) + torch.tensor([TINY, 0.0]))


def _matched(bits: Tensor, scores: Tensor) -> Tensor:
    """The mean bits of a pair, under each draw's permutation of the highest total score."""
    columns = [linear_sum_assignment(one, maximize=True)[1] for one in scores.detach().nan_to_num().numpy()]
    return bits.gather(-1, torch.from_numpy(np.array(columns))[..., None]).mean()


def _field(links: Tensor, reflection: Tensor) -> Tensor:
    return _times(links[..., :-1, :], reflection[:, SLOTS[: int(links.shape[1])], None]).sum(-2) + links[..., -1, :]


def _times(first: Tensor, second: Tensor) -> Tensor:
    (a, b), (c, d) = first.unbind(-1), second.unbind(-1)
    return torch.stack([a * c - b * d, a * d + b * c], -1)


def _conjugate(value: Tensor) -> Tensor:
    return value * torch.tensor([1.0, -1.0])


def _power(value: Tensor) -> Tensor:
    return (value * value).sum(-1)


def _unit(value: Tensor) -> Tensor:
    return value / (_power(value)[..., None] + 1e-30).sqrt()
