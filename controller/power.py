"""The matching and the powers that go with fixed patterns."""

import numpy as np

from controller.objective import Objective, RelayRate
from controller.rate import pair_snr

NEGLIGIBLE = 1e-6  # a weight under this is switched off
REMATCHES = 3


def settle(objective: Objective, snr: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The (N,) matching and (slots, N) powers that the objective asks for, given (links, N) SNRs at equal powers."""
    matching = objective.match(snr)
    if objective.power == "equal":
        return matching, np.ones((objective.slots, snr.shape[1]))
    power = allocate_power(objective, snr, matching)
    if isinstance(objective, RelayRate) and objective.case == 2 and objective.matching == "best":
        for _ in range(REMATCHES):  # in case 1, pairing by rank is the best under the best powers too
            rematched = objective.match(objective.heard(snr, power))
            shared = allocate_power(objective, snr, rematched)
            if objective.value(snr, rematched, shared) <= objective.value(snr, matching, power):
                break
            matching, power = rematched, shared
    return matching, power


def allocate_power(objective: Objective, snr: np.ndarray, matching: np.ndarray) -> np.ndarray:
    """(slots, N) weights on each sender's own subcarriers, with a mean of at most 1. Never worse than equal ones."""
    from controller.kernels.power.allocate import allocate

    if isinstance(objective, RelayRate):
        pairs, relay = objective.heard(snr), objective.relay
        pairs[1] = pairs[1, matching]
    else:  # as if the destination overheard all that a relay hears, which leaves plain water-filling
        pairs, relay = snr[[0, 0, 0]].astype(float), "decode"
    first, forward, overheard = pairs
    gain = pair_snr(first, forward, np.zeros_like(first), relay) / (1 + overheard)
    by_pair = np.zeros((2, len(matching)))
    allocate(pairs, relay == "amplify", np.argsort(np.argsort(-gain)), by_pair)
    by_pair[by_pair < NEGLIGIBLE] = 0
    power = np.array([by_pair[0], by_pair[1, np.argsort(matching)]])[: objective.slots]
    # The sender that limits nothing spends its whole budget too, as a margin. The last factor absorbs rounding.
    power *= (1 - 1e-14) / np.maximum(power.mean(axis=1, keepdims=True), NEGLIGIBLE)
    is_better = objective.value(snr, matching, power) > objective.value(snr, matching)
    return power if is_better else np.ones_like(power)
