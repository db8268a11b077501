"""The modem's kernels, which are compiled or loaded when they are first needed."""

from functools import cache
from types import SimpleNamespace


@cache
def kernels() -> SimpleNamespace:
    from controller.kernels.modem import cells, ldpc, polish, tracking, windows

    return SimpleNamespace(cells=cells, ldpc=ldpc, polish=polish, tracking=tracking, windows=windows)
