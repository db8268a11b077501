"""What the search asks of an objective. A judge is a named tuple, and `JUDGES` holds the two functions of its class."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numba.extending import overload

from controller.kernels.lanes import Lanes

JUDGES: dict[type, tuple[Callable[..., Any], Callable[..., Any]]] = {}
_OPTIONS: Any = {"_nrt": False, "error_model": "numpy"}


def worth(judge: Any, snr: np.ndarray, slope: np.ndarray) -> Lanes:
    """A smooth form of the objective, for the links' SNRs end to end. Fills `slope`, d worth / d snr, unless empty."""
    raise NotImplementedError("only a kernel can call this")


def refit(judge: Any, snr: np.ndarray, progress: float) -> None:
    """Suits the judge to these SNRs. As `progress` goes from 0 to 1, `worth` comes to be the objective itself."""
    raise NotImplementedError("only a kernel can call this")


@overload(worth, jit_options=_OPTIONS, strict=False)
def _choose_worth(judge: Any, snr: Any, slope: Any) -> Any:
    return JUDGES[judge.instance_class][0]


@overload(refit, jit_options=_OPTIONS, strict=False)
def _choose_refit(judge: Any, snr: Any, progress: Any) -> Any:
    return JUDGES[judge.instance_class][1]
