"""What are these SNRs worth? The verifier, the scorer and the views ask an `Objective`, and know nothing else of it.

SNRs are linear, as (..., links, N). A relay's rows are relay, forward and overheard. Otherwise each receiver has a row.
A new objective is one function here and one line of `NAMED`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from controller.errors import InputError
from controller.matching.rules import MatchingRule, check_rule, match_by_rule
from controller.plugins import call_guarded, load_function, name_of
from controller.rate import DB_PER_BIT, RELAYS, pair_snr, snrs

Worth = Callable[[np.ndarray], np.ndarray]
"""(..., K, N) SNRs -> (...) values. Greater is better."""

POWERS = ("equal", "optimal")
DEEPEST_NULL = 1e-30  # 300 dB under the noise, so that a perfect null has a finite value


def sum_rate(snr: np.ndarray) -> np.ndarray:
    """The sum over receivers and subcarriers of log2(1 + SNR)."""
    return np.log2(1 + snr).sum(axis=(-2, -1))


def min_rate(snr: np.ndarray) -> np.ndarray:
    """The least, over the receivers, of the sum over subcarriers of log2(1 + SNR)."""
    return np.log2(1 + snr).sum(axis=-1).min(axis=-1)


def secrecy(snr: np.ndarray) -> np.ndarray:
    """The sum over subcarriers of the bits by which the first receiver leads all the others, where it does."""
    bits = np.log2(1 + snr)
    overheard_bits = bits[..., 1:, :].max(axis=-2, initial=0.0)
    return np.maximum(bits[..., 0, :] - overheard_bits, 0.0).sum(axis=-1)


def null(snr: np.ndarray) -> np.ndarray:
    """How far the mean SNR, over receivers and subcarriers, is under 0 dB."""
    return -10 * np.log10(np.maximum(snr.mean(axis=(-2, -1)), DEEPEST_NULL))


NAMED: dict[str, tuple[Worth, str]] = {
    "sum-rate": (sum_rate, "bits"),
    "min-rate": (min_rate, "bits"),
    "secrecy": (secrecy, "bits"),
    "null": (null, "dB"),
}


@dataclass(frozen=True)
class Objective:
    """The worth of what one sender's receivers hear. Make one with `objective_for`. It can be pickled."""

    name: str
    """As the bench file has it: `sum-rate`, `secrecy`, `mine:worth` and so on."""
    unit: str
    """`bits` for a bound on the bits per OFDM symbol, `dB`, or empty for the user's function."""
    worth: Worth
    power: str = "equal"
    """`optimal` if the solver is to share out each sender's power over its subcarriers."""
    slots: int = 1
    """The patterns in an answer."""
    topology: str = "broadcast"

    def snrs(self, links: np.ndarray, reflection: np.ndarray) -> np.ndarray:
        """(links, N) SNRs at equal powers, of (links, N, M + 1) gains under a (slots, M) reflection."""
        return np.abs(links[..., :-1] @ reflection[0] + links[..., -1]) ** 2

    def match(self, snr: np.ndarray) -> np.ndarray:
        """(..., N): the subcarrier on which each is forwarded. Without a relay, that is itself."""
        return np.broadcast_to(np.arange(snr.shape[-1]), snr[..., 0, :].shape).copy()

    def value(self, snr: np.ndarray, matching: np.ndarray | None = None, power: np.ndarray | None = None) -> float:
        """The worth of (links, N) SNRs that were heard at equal powers, had the senders used the (slots, N) `power`.

        Without a `matching`, a relay uses that of `match`.
        """
        return float(self.values(snr, matching, power))

    def values(
        self, snr: np.ndarray, matching: np.ndarray | None = None, power: np.ndarray | None = None
    ) -> np.ndarray:
        """(...) as `value`, for (..., links, N) SNRs."""
        return self.worth(snr if power is None else snr * power)

    def db_per_unit(self, subcarriers: int) -> float | None:
        """What turns a difference of two values into dB per subcarrier. None for the user's function."""
        return {"bits": DB_PER_BIT / subcarriers, "dB": 1.0}.get(self.unit)

    def difference_db(self, value: float, other: float, snr: np.ndarray) -> float:
        """`value` less `other`, in dB per subcarrier. `snr` is (links, N), and gave one of the two.

        The user's function has no known unit. Its scale is then the most that 1 dB at one receiver changes it near
        `snr`. Where it is flat there, any difference is infinite.
        """
        difference = value - other
        if (scale := self.db_per_unit(snr.shape[-1])) is not None:
            return difference * scale
        half_db = 10 ** (0.05 * np.eye(len(snr)))[..., None]
        per_db = float(np.abs(self.worth(snr * half_db) - self.worth(snr / half_db)).max())
        if per_db == 0:
            return float(np.copysign(np.inf, difference)) if difference else 0.0
        return difference / per_db


@dataclass(frozen=True)
class RelayRate(Objective):
    """The sum of log2(1 + SNR) over a relay's pairs of subcarriers. The overheard row may be left out in case 1."""

    slots: int = 2
    topology: str = "relay"
    case: int = 1
    relay: str = "decode"
    matching: MatchingRule = "best"

    def snrs(self, links: np.ndarray, reflection: np.ndarray) -> np.ndarray:
        return snrs(links, reflection, self.case)

    def match(self, snr: np.ndarray) -> np.ndarray:
        """By the rule in `matching`. For many sets of SNRs at once, `best` pairs by rank: exact in case 1 only."""
        return match_by_rule(self.matching, self.heard(snr), self.relay)

    def values(
        self, snr: np.ndarray, matching: np.ndarray | None = None, power: np.ndarray | None = None
    ) -> np.ndarray:
        snr = self.heard(snr, power)
        matching = self.match(snr) if matching is None else np.broadcast_to(matching, snr[..., 0, :].shape)
        forward = np.take_along_axis(snr[..., 1, :], matching, axis=-1)
        return self.worth(pair_snr(snr[..., 0, :], forward, snr[..., 2, :], self.relay)[..., None, :])

    def heard(self, snr: np.ndarray, power: np.ndarray | None = None) -> np.ndarray:
        """(..., 3, N) SNRs under the senders' powers, with nothing overheard in case 1."""
        rows = np.zeros((*snr.shape[:-2], 3, snr.shape[-1]))
        rows[..., : self.case + 1, :] = snr[..., : self.case + 1, :]
        return rows if power is None else rows * power[..., [0, 1, 0], :]


def objective_for(
    topology: str,
    objective: str | Worth = "sum-rate",
    *,
    case: int = 1,
    relay: str = "decode",
    power: str = "equal",
    matching: MatchingRule = "best",
) -> Objective:
    """The objective of a `relay`, `link` or `broadcast`. Raises InputError for choices that do not go together."""
    _check_choice("relay", relay, RELAYS)
    _check_choice("power", power, POWERS)
    check_rule(matching)
    name, worth, unit = _named_or_own(objective)
    if topology == "relay":
        if worth is not sum_rate:
            raise InputError(
                f"a relay serves only the objective sum-rate, not {name}; use the topology link or broadcast"
            )
        return RelayRate(name, unit, sum_rate, power, case=case, relay=relay, matching=matching)
    if relay != "decode" or matching not in ("best", "none"):
        key, choice = ("relay", relay) if relay != "decode" else ("matching", name_of(matching))
        raise InputError(f"{key} {choice} needs a relay, and a {topology} has none; leave {key} out")
    if power != "equal" and (topology != "link" or worth is not sum_rate):
        raise InputError(
            f"power {power} serves the sum-rate of a relay or a plain link, not the {name} of a {topology}; "
            "leave power out"
        )
    return Objective(name, unit, worth, power, topology=topology)


def _check_choice(name: str, value: object, choices: tuple[str, ...]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be {' or '.join(choices)}, not {value!r}")


def _named_or_own(objective: str | Worth) -> tuple[str, Worth, str]:
    if isinstance(objective, str) and objective in NAMED:
        return objective, *NAMED[objective]
    if isinstance(objective, str) and ":" in objective:
        load_function(objective, "objective")
    elif not callable(objective):
        raise InputError(f"unknown objective {objective!r}; choose from {', '.join(NAMED)}, or give module:function")
    name = name_of(objective)
    return f"{name}()" if name in NAMED else name, partial(_own_worth, objective), ""


def _own_worth(function: str | Worth, snr: np.ndarray) -> np.ndarray:
    """The user's function on a copy of the SNRs, with its answer checked."""
    answer = call_guarded("objective", function, snr.copy())
    name = name_of(function)
    try:
        values = np.asarray(answer)
    except ValueError:
        raise InputError(f"objective {name} returned rows of different lengths") from None
    if values.dtype.kind not in "biuf":
        raise InputError(f"objective {name} must return real numbers, not {answer!r:.60}")
    if values.shape != snr.shape[:-2]:
        raise InputError(
            f"objective {name} returned shape {values.shape} for SNRs of shape {snr.shape}; it must take (..., K, N) "
            "and return (...), so index as snr[..., k, :] and reduce with axis=-1"
        )
    if not np.isfinite(values).all():
        raise InputError(f"objective {name} returned NaN or infinity; it must be finite for any SNRs from 0 up")
    return values.astype(float)
