"""The paper's pair of fully connected networks (arXiv:2203.01589, section VI), which imitate a solver."""

from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn import functional

from testbed.training.network import SLOTS, Batch, Network


def widths(case: int, subcarriers: int, elements: int) -> tuple[list[int], list[int]]:
    """The layers of the matching network and of the beamforming network.

    The paper feeds case 2 a matrix for each pair (p, q). It depends on p alone, so it is fed once for each p.
    """
    rows, start, area = (case + 1) * subcarriers, 4 * elements, subcarriers * elements
    return (
        [rows + start, *[10 * area] * 3, subcarriers**2],
        [2 * rows * (elements + 1) ** 2 + start, *[15 * area] * 3, 4 * elements],
    )


def weight_count(case: int, subcarriers: int, elements: int) -> int:
    return sum(a * b for layers in widths(case, subcarriers, elements) for a, b in pairwise(layers))


class PaperPair(Network):
    """Both see the solver's random start. One sees the SNRs under it, the other each channel's outer product."""

    outputs = ("reflection", "matching_scores")
    learning_rate = 1e-3
    any_size = False

    def __init__(self, case: int, subcarriers: int, elements: int, amplitude: float) -> None:
        """`amplitude`, the training links' rms, brings the outer products near 1."""
        super().__init__()
        self.case, self.subcarriers, self.elements, self.amplitude = case, subcarriers, elements, amplitude
        self.noise_axes = (2, elements, 2)
        self.matching, self.beamforming = map(perceptron, widths(case, subcarriers, elements))

    def forward(self, links: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        start = noise / (noise * noise).sum(-1, keepdim=True).sqrt()
        reflection, scores = self._predict(links[None], start[None])
        return reflection[0], scores[0].log_softmax(-1)

    def losses(self, batch: Batch) -> tuple[Tensor, dict[str, Tensor]]:
        reflection, scores = self._predict(batch["links"], batch["start"])
        entropy = functional.cross_entropy(scores.flatten(0, 1), batch["matching"].flatten())
        error = 2 * functional.mse_loss(reflection, batch["reflection"])  # of a complex coefficient
        return entropy + error, {"matching_cross_entropy": entropy, "beamforming_mse": error}

    def _predict(self, links: Tensor, start: Tensor) -> tuple[Tensor, Tensor]:
        real, imaginary = (links / self.amplitude).unbind(-1)
        cosine, sine = start[:, SLOTS[: self.case + 1], None].unbind(-1)
        field_real = (real[..., :-1] * cosine - imaginary[..., :-1] * sine).sum(-1) + real[..., -1]
        field_imaginary = (real[..., :-1] * sine + imaginary[..., :-1] * cosine).sum(-1) + imaginary[..., -1]
        levels = (field_real * field_real + field_imaginary * field_imaginary + 1e-12).log()
        outer = [
            real[..., None] * real[..., None, :] + imaginary[..., None] * imaginary[..., None, :],
            imaginary[..., None] * real[..., None, :] - real[..., None] * imaginary[..., None, :],
        ]
        reflection = self.beamforming(torch.cat([part.flatten(1) for part in (*outer, start)], 1))
        scores = self.matching(torch.cat([levels.flatten(1), start.flatten(1)], 1))
        return reflection.reshape(-1, 2, self.elements, 2), scores.reshape(-1, self.subcarriers, self.subcarriers)


def perceptron(layers: list[int]) -> nn.Sequential:
    parts: list[nn.Module] = [nn.BatchNorm1d(layers[0], affine=False)]
    for inputs, outputs in pairwise(layers[:-1]):
        parts += [nn.Linear(inputs, outputs), nn.BatchNorm1d(outputs), nn.LeakyReLU()]
    return nn.Sequential(*parts, nn.Linear(layers[-2], layers[-1]))
