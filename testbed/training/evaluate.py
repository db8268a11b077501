"""How far an exported model falls behind the labels on held-out draws."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from controller import Channels, solve
from controller.problem import Problem
from controller.rate import db_per_subcarrier
from testbed.training.data import Draws


def held_out_losses(trained: Path, untrained: Path, groups: Sequence[Draws], case: int) -> dict[str, float]:
    """Mean losses in dB per subcarrier, through `solve` as a user would call it."""
    losses: list[list[float]] = []
    for group in groups:
        for links, label_bits in zip(group["links"].view(np.complex64)[..., 0], group["sum_bits"], strict=True):
            channels, seed = Channels.from_links(links), len(losses)
            answer, before = (solve(channels, "learned", case, model=one, seed=seed) for one in (trained, untrained))
            problem = Problem(channels.links, case)
            answers = (
                answer,
                problem.solution(answer.reflection),
                before,
                problem.solution(before.reflection),
                solve(channels, "random", case, seed=seed),
            )
            losses.append([db_per_subcarrier(label_bits - one.sum_bits, channels.subcarriers) for one in answers])
    names = (
        "loss_db",
        "exact_matching_loss_db",
        "untrained_loss_db",
        "untrained_exact_matching_loss_db",
        "random_loss_db",
    )
    return dict(zip(names, np.mean(losses, axis=0).round(4).tolist(), strict=True)) | {"held_out_draws": len(losses)}
