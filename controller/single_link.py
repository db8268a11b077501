"""A plain link, solved by the relay's methods."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from controller.channels import Channels
from controller.problem import Problem, Solution


def with_wired_hop(link: np.ndarray) -> np.ndarray:
    """A plain link's (N, M + 1) gains as the links of a relay whose second hop is a wire that never limits the rate."""
    links = np.zeros((3, *link.shape), complex)
    links[0] = link
    links[1, :, -1] = 2 * np.abs(link).sum(axis=1).max()  # 6 dB over every path in phase
    return links


def as_relay(channels: Channels) -> Channels:
    """A relay with the same rates as these channels, which may be a plain link's."""
    return channels if channels.slots > 1 else Channels.from_links(with_wired_hop(channels.links[0]))


def solve_single_link(method: Callable[[Problem], Solution], problem: Problem) -> Solution:
    """Maximises the sum of log2(1 + SNR)."""
    links = with_wired_hop(problem.links[0])
    if problem.model:  # the user's network has never met a hop with no elements, and may divide by their gain
        links[1] = 2 * links[0]
    start = None if problem.start is None else np.repeat(problem.start, 2, axis=0)
    relayed = method(replace(problem, links=links, start=start))
    plain = problem.solution(relayed.reflection[:1], None if relayed.states is None else relayed.states[:1])
    return replace(
        relayed, reflection=plain.reflection, states=plain.states, matching=plain.matching, sum_bits=plain.sum_bits
    )
