"""One line of the doctor's report."""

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
