"""A file's variables, sized up before any is loaded."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from controller import InputError

MAX_NUMBERS = 2**26  # in one variable: 1 GB as complex doubles
MAX_SUBCARRIERS = 4096
TEXT = "text"
STRUCT_ARRAY = "a MATLAB struct array, or a field of one"


@dataclass(frozen=True)
class Stored:
    """What a file declares about one variable."""

    shape: tuple[int, ...]
    read: Callable[[], np.ndarray]
    unusable: str | None = None
    """What it is, if that is not an array of numbers."""

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def load(self, name: str) -> np.ndarray:
        if self.unusable:
            raise InputError(
                f"{name} is {self.unusable}; save it as one plain array of numbers, with an axis for draws"
            )
        if self.size > MAX_NUMBERS:
            raise InputError(
                f"{name} declares the shape {self.shape}, over the limit of {MAX_NUMBERS:,} numbers; "
                "split the draws over several files"
            )
        if not self.size:
            raise InputError(f"{name} is empty; give it values or leave it out")
        return self.read()


def locate(name: str, variables: Mapping[str, Stored]) -> str | None:
    """The dotted path of `name`: the least deeply nested, and spelt in the same case if there is a choice."""
    found = {
        path: (path.count("."), not path.endswith(name))
        for path in variables
        if f".{path}".lower().endswith(f".{name}".lower())
    }
    best = [path for path, rank in found.items() if rank == min(found.values())]
    if len(best) > 1:
        raise InputError(f"{name} could be {' or '.join(best[:6])}; choose with --var {name}={best[0]}")
    return best[0] if best else None
