"""One line of the doctor's report."""

import math
from collections.abc import Generator
from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Finding:
    status: Literal["ok", "warning", "fault", "skipped"]
    check: str
    subject: str
    """A role, a link such as source-destination, "board" or "bench"."""
    message: str
    """What was found, and after a warning or a fault its cure."""


Findings = Generator[Finding, None, None]


def db(power: float) -> float:
    """For a finding. It stays finite where a receiver returns nothing."""
    return 10 * math.log10(max(power, 1e-15))
