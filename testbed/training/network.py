"""What the trainer and the exporter ask of a network."""

from collections.abc import Mapping
from typing import ClassVar

from torch import Tensor, nn

SLOTS = [0, 1, 0]  # of the relay, forward and overheard links

Batch = Mapping[str, Tensor]
"""`data.Draws` as tensors."""


class Network(nn.Module):
    """`forward(links, noise)` is the exported graph: one draw in, `outputs` out."""

    outputs: ClassVar[tuple[str, ...]]
    learning_rate: ClassVar[float]
    any_size: ClassVar[bool]
    stored_bits: ClassVar[int] = 16
    """Of each weight of a large matrix in the file: 16 for float16, or 8 for integers with a scale for each row."""
    noise_axes: tuple[int | str, ...] | None
    """None: `forward` takes no noise."""

    def losses(self, batch: Batch) -> tuple[Tensor, dict[str, Tensor]]:
        """What to minimise, and the learning curves' values by name."""
        raise NotImplementedError
