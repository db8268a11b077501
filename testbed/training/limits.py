"""Refusing a training that memory could not hold, before it starts."""

import os
from contextlib import suppress
from pathlib import Path

from controller import InputError
from testbed.training import data, paper, unrolled
from testbed.training.plan import Plan

MAX_WEIGHTS = 500_000_000  # the exporter's float32 file must stay under 2 GB
BYTES_PER_WEIGHT = 48  # itself, its gradient, Adam's two moments, and the exporter's and the runtime's copies
ASSUMED_BYTES = 16e9  # where the system does not say


def check_fits_memory(plan: Plan) -> None:
    subcarriers = plan.subcarriers or max(data.MIXED_SUBCARRIERS)
    elements = plan.elements or max(data.MIXED_ELEMENTS)
    memory = memory_bytes()
    links = (plan.case + 1) * subcarriers * (elements + 1)
    if plan.arch != "unrolled":
        weights = paper.weight_count(plan.case, subcarriers, elements)
        most = min(MAX_WEIGHTS, memory / BYTES_PER_WEIGHT)
        if weights > most:
            raise InputError(
                f"the paper's pair has {weights:,} weights at {subcarriers} subcarriers and {elements} elements, "
                f"and this machine can train {most:,.0f}; choose a smaller size, or --arch unrolled"
            )
        per_sample = 32 * sum(map(sum, paper.widths(plan.case, subcarriers, elements)))
    else:
        per_sample = 64 * links + unrolled.STEPS[plan.case] * unrolled.STARTS * (1000 * subcarriers + 100 * elements)
    mean_links = links if plan.subcarriers and plan.elements else links // 3
    for option, needed in (
        ("--draws", plan.draws * 16 * (mean_links + 4 * elements)),
        ("--batch", plan.batch * per_sample),
    ):
        if needed > memory:
            raise InputError(
                f"this training needs about {needed / 1e9:,.0f} GB and the machine has {memory / 1e9:,.0f}; "
                f"lower {option}, or the size"
            )


def memory_bytes() -> float:
    memory = ASSUMED_BYTES
    with suppress(AttributeError, ValueError, OSError):
        memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    with suppress(ValueError, OSError):  # a container's limit
        memory = min(memory, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return memory
