"""The choices for `matching`: the best, none, or the user's function."""

from collections.abc import Callable

import numpy as np
import scipy

from controller.errors import InputError
from controller.matching.exact import match_exact
from controller.plugins import call_guarded, load_function, name_of
from controller.rate import pair_snr

MatchingRule = str | Callable[[np.ndarray], np.ndarray]
"""`best`, `none`, or a function from (3, N) relay, forward and overheard SNRs to a permutation, or its name."""


def check_rule(rule: object) -> None:
    if isinstance(rule, str) and ":" in rule:
        load_function(rule, "matching")
    elif not callable(rule) and not (isinstance(rule, str) and rule in ("best", "none")):
        raise InputError(f"matching must be best, none or module:function, not {rule!r}")


def match_by_rule(rule: MatchingRule, snr: np.ndarray, relay: str) -> np.ndarray:
    """(..., N) matchings for (..., 3, N) SNRs. With leading axes, `best` pairs by rank."""
    shape = snr[..., 0, :].shape
    if rule == "none":
        return np.broadcast_to(np.arange(shape[-1]), shape).copy()
    if rule != "best":
        return np.reshape([_match_own(rule, one) for one in snr.reshape(-1, *snr.shape[-2:])], shape)
    if snr.ndim > 2 or not snr[2].any():
        return match_by_rank(snr, relay)
    if relay == "decode":
        return match_exact(snr)
    bits = np.log2(1 + pair_snr(snr[0, :, None], snr[1], snr[2, :, None], relay))
    return scipy.optimize.linear_sum_assignment(bits, maximize=True)[1]


def match_by_rank(snr: np.ndarray, relay: str) -> np.ndarray:
    """Gives the strongest forward subcarrier to the one that has most use for it. Exact if nothing is overheard."""
    first, forward, overheard = np.moveaxis(snr, -2, 0)
    need = first - overheard if relay == "decode" else first / (1 + overheard)
    matching = np.empty(need.shape, np.int64)
    np.put_along_axis(matching, np.argsort(need), np.argsort(forward), axis=-1)
    return matching


def _match_own(function: MatchingRule, snr: np.ndarray) -> np.ndarray:
    answer = call_guarded("matching", function, snr.copy())
    count = snr.shape[1]
    try:
        matching = np.asarray(answer, float)
    except (TypeError, ValueError):
        matching = np.empty(0)
    if matching.shape != (count,) or not np.array_equal(np.sort(matching), np.arange(count)):
        raise InputError(
            f"matching {name_of(function)} must return each of the subcarriers 0 to {count - 1} once, "
            f"not {answer!r:.60}"
        )
    return matching.astype(np.int64)
