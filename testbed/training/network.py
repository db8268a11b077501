"""What the trainer and the exporter ask of a network."""

from collections.abc import Mapping
from typing import ClassVar

from torch import Tensor, nn

Batch = Mapping[str, Tensor]
"""`data.Draws` as tensors."""


class Network(nn.Module):
    """`forward(links, noise)` is the exported graph: one draw in, `outputs` out."""

    outputs: ClassVar[tuple[str, ...]]
    learning_rate: ClassVar[float]
    any_size: ClassVar[bool]
    noise_axes: tuple[int | str, ...]

    def losses(self, batch: Batch) -> tuple[Tensor, dict[str, Tensor]]:
        """What to minimise, and the learning curves' values by name."""
        raise NotImplementedError
