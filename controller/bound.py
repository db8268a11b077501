"""An upper bound on sum_bits over all matchings and all reflections of magnitude 1 or less.

Put any prices a[p], b[q], c[p] >= 0 on the relay, forward and overheard SNRs. Then, in nats, a pair (p, q) earns at
most its bill plus the surplus

    max over t >= 0 of log(1 + t) - (a[p] + min(b[q], c[p])) t,

and each slot's bill is a quadratic form in its reflections, which has a certified ceiling. Every choice of prices so
bounds every matching. The searches here only choose prices: an inexact search loosens the bound and cannot break it.
At the best prices for a matching, its bound is the value of the paper's relaxation P5.
"""

import itertools
from collections.abc import Callable

import numpy as np
from scipy.optimize import minimize

from controller.channels import Channels
from controller.errors import InputError
from controller.matching.exact import match_exact
from controller.rate import sum_bits

MAX_LISTED_SUBCARRIERS = 6  # up to here, each matching has a bound of its own
MAX_SEARCHES = 48
MAX_EVALUATIONS = 60
RANK = 12
SHARPNESS = 16.0  # of the soft minimum and maximum that a search uses
ROUNDING = 1e-9


def upper_bound_bits(channels: Channels, case: int = 1) -> float:
    """No answer for these channels, with continuous or discrete phases, has a higher sum_bits."""
    if case not in (1, 2):
        raise InputError(f"case is {case!r}; it must be 1 or 2")
    market = _Market(channels.links[: case + 1])
    bits = sum_bits(market.peaks, match_exact(market.peaks))  # every subcarrier served as if it were alone
    if bits > 0:
        bits = min(bits, _least_nats(market) / np.log(2))
    return float(bits * (1 + ROUNDING))


def _least_nats(market: "_Market") -> float:
    size = market.peaks.shape[1]
    prices, rents = _prices_for_all(market)
    if size > MAX_LISTED_SUBCARRIERS:
        # The rents cancel over any matching, and each first-hop subcarrier is given its favourite partner.
        return (_pair_surplus(prices) - rents).max(axis=1).sum() + rents.sum() + market.ceiling(prices)
    matchings = np.array(list(itertools.permutations(range(size))))
    bounds = np.full(len(matchings), np.inf)
    searched: set[int] = set()
    while True:
        surplus = _pair_surplus(prices)[np.arange(size), matchings].sum(axis=1)
        bounds = np.minimum(bounds, surplus + market.ceiling(prices))
        highest = int(bounds.argmax())
        if highest in searched or len(searched) == MAX_SEARCHES:
            return bounds[highest]
        searched.add(highest)
        prices = _prices_for_one(market, matchings[highest])


class _Slot:
    """The bill sum(prices * |links @ v|^2), at its highest over v whose entries are unit vectors of length RANK."""

    def __init__(self, links: np.ndarray) -> None:
        self._links, self._adjoint = links, links.conj().T.copy()
        shape = (links.shape[1], 2 * min(RANK, *links.shape))
        self._nudge = np.random.default_rng(0).normal(size=shape).view(complex)
        self._vectors = self._nudge

    def powers(self, prices: np.ndarray, steps: int = 25) -> np.ndarray:
        """Each row's power near the highest bill, by power iteration from the last answer."""
        pull = self._vectors + 0.02 * self._nudge  # or a rank that was lost could never come back
        priced = self._adjoint * prices
        for _ in range(steps):
            self._vectors = pull / np.maximum(np.linalg.norm(pull, axis=1, keepdims=True), 1e-300)
            fields = self._links @ self._vectors
            pull = priced @ fields
        self._shares = np.linalg.norm(pull, axis=1)
        return (np.abs(fields) ** 2).sum(axis=1)

    def ceiling(self, prices: np.ndarray) -> float:
        """For any shares y > 0 and |v| <= 1: |G v|^2 <= |G / sqrt(y)|^2 * sum(y), in the spectral norm."""
        self.powers(prices, steps=150)
        shares = self._shares + 1e-12 * self._shares.max() + 1e-200
        return np.linalg.norm(np.sqrt(prices)[:, None] * self._links / np.sqrt(shares), 2) ** 2 * shares.sum()


class _Market:
    """Both slots. Prices and SNRs are (3, N): relay, forward, overheard."""

    def __init__(self, links: np.ndarray) -> None:
        links = np.concatenate([links, np.zeros_like(links[:1])])[:3]
        self.peaks = np.abs(links).sum(axis=2) ** 2
        self.overhears = bool(links[2].any())
        self._slots = [(rows, _Slot(np.vstack([*links[rows]]))) for rows in ([0, 2] if self.overhears else [0], [1])]

    def snrs(self, prices: np.ndarray) -> np.ndarray:
        result = np.zeros_like(prices)
        for rows, slot in self._slots:
            result[rows] = slot.powers(prices[rows].ravel()).reshape(len(rows), -1)
        return result

    def ceiling(self, prices: np.ndarray) -> float:
        return sum(slot.ceiling(prices[rows].ravel()) for rows, slot in self._slots)


def _surplus(price: np.ndarray) -> np.ndarray:
    price = np.minimum(price, 1)
    return price - 1 - np.log(price)


def _surplus_slope(price: np.ndarray) -> np.ndarray:
    return np.minimum(1 - 1 / price, 0)


def _pair_surplus(prices: np.ndarray) -> np.ndarray:
    return _surplus(prices[0, :, None] + np.minimum(prices[1], prices[2, :, None]))


def _prices_for_one(market: _Market, matching: np.ndarray) -> np.ndarray:
    """Good prices for one matching, under which a pair's forward and overheard SNRs cost the same."""

    def unpack(logs: np.ndarray) -> np.ndarray:
        first, second = np.exp(logs.reshape(2, -1))
        return np.array([first, second[np.argsort(matching)], second])

    def dual(logs: np.ndarray) -> tuple[float, np.ndarray]:
        prices = unpack(logs)
        snr, price = market.snrs(prices), prices[0] + prices[2]
        slopes = np.array([snr[0], snr[2] + snr[1, matching]]) + _surplus_slope(price)
        return _surplus(price).sum() + (prices * snr).sum(), (slopes * prices[::2]).ravel()

    peaks = market.peaks
    return unpack(_search(dual, -np.log(2 + np.r_[peaks[0], peaks[2] + peaks[1, matching]])))


def _prices_for_all(market: _Market) -> tuple[np.ndarray, np.ndarray]:
    """Good prices for all matchings at once, and a rent on each second-hop subcarrier that spreads the partners."""

    def unpack(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        *logs, rents = values.reshape(4, -1)
        return np.exp(logs), rents

    def dual(values: np.ndarray) -> tuple[float, np.ndarray]:
        prices, rents = unpack(values)
        second, by_forward = prices[1], np.ones(1)
        if market.overhears:
            gap = SHARPNESS * np.log(prices[1] / prices[2, :, None])
            softness = np.logaddexp(0, gap)
            second, by_forward = prices[1] * np.exp(-softness / SHARPNESS), np.exp(-softness)
        price = prices[0, :, None] + second
        scores = SHARPNESS * (_surplus(price) - rents)
        top = scores.max(axis=1, keepdims=True)
        shares = np.exp(scores - top)
        totals = shares.sum(axis=1, keepdims=True)
        shares /= totals
        slopes = shares * _surplus_slope(price)
        bills = prices * market.snrs(prices)
        gradient = bills + np.array(
            [
                slopes.sum(axis=1) * prices[0],
                (slopes * second * by_forward).sum(axis=0),
                (slopes * second * (1 - by_forward)).sum(axis=1),
            ]
        )
        value = (top + np.log(totals)).sum() / SHARPNESS + rents.sum() + bills.sum()
        return value, np.r_[gradient.ravel(), 1 - shares.sum(axis=0)]

    peaks = market.peaks
    start = -np.log(2 + np.array([peaks[0], peaks[1] + peaks[2].mean(), peaks[2] + peaks[1].mean()]))
    prices, rents = unpack(_search(dual, np.r_[start.ravel(), np.zeros(peaks.shape[1])]))
    if not market.overhears:
        prices[2] = prices[1].max()
    return prices, rents


def _search(dual: Callable[[np.ndarray], tuple[float, np.ndarray]], start: np.ndarray) -> np.ndarray:
    limits = np.c_[start - 30, start + 30]
    options = {"maxfun": MAX_EVALUATIONS, "ftol": 1e-7, "maxls": 6}
    return minimize(dual, start, jac=True, method="L-BFGS-B", bounds=limits, options=options).x
