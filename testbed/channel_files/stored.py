"""A file's variables, sized up before any is loaded."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from controller import InputError

MAX_NUMBERS = 2**26  # in one variable: 1 GB as complex doubles
MAX_SUBCARRIERS = 4096
TEXT = "text"
BOOLEANS = ("an array of bool", "a MATLAB logical array")
SPARSE = "a MATLAB sparse array (full() makes it plain)"
MAX_DRAWS = 10**6


@dataclass(frozen=True)
class Stored:
    """What a file declares about one variable."""

    shape: tuple[int, ...]
    read: Callable[[], np.ndarray]
    unusable: str | None = None
    """What it is, if that is not an array of numbers."""
    gathered: bool = False
    """Whether its first axis counts the elements of a cell array or a struct array."""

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


def gather(name: str, count: int, element: Callable[[int], Mapping[str, Stored]]) -> dict[str, Stored]:
    """The variables in a MATLAB cell array or struct array, each stacked over its `count` elements.

    `element(index)` gives one element's variables by their dotted names, which start with `name`.
    """

    def read(path: str, first: Stored) -> np.ndarray:
        shape = first.shape
        arrays = []
        for index in range(count):
            where, stored = f"element {index + 1} of {path}", element(index).get(path)
            if stored is None or (
                stored.size and stored.unusable == first.unusable and _form(stored.shape) != _form(shape)
            ):
                found = f"has shape {stored.shape}" if stored else "is missing"
                raise InputError(f"{where} {found}, and the first has shape {shape}; every draw must be alike")
            readable = stored.unusable == first.unusable and first.unusable in (TEXT, *BOOLEANS)
            arrays.append((replace(stored, unusable=None) if readable else stored).load(where).reshape(shape))
        return np.stack(arrays)

    if count == 1:
        return dict(element(0))
    if not 0 < count <= MAX_DRAWS:
        return {name: Stored((count,), partial(np.empty, 0), f"a list of over {MAX_DRAWS:,} draws" if count else None)}
    return {
        path: Stored(
            (count, *first.shape),
            partial(read, path, first),
            "a cell array or struct array inside another" if first.gathered else first.unusable,
            gathered=True,
        )
        for path, first in element(0).items()
    }


def _form(shape: tuple[int, ...]) -> list[int]:
    """A row and a column are alike."""
    return [size for size in shape if size != 1]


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
