"""Noticing that the measured SNR keeps falling short of the prediction, and naming the likely cause."""

from collections import deque
from statistics import median
from typing import Literal

Blame = Literal["surface", "motion", "board"]
CYCLES = 5  # their median is judged, so that one fade or one burst says nothing
SHORT_DB = 1.5  # a healthy bench is within 0.3 dB, and ordinary coupling between elements within 1 dB
GROSS_DB = 3.0  # so far short is reported before three cycles have shown it
_SHORT = "the measured SNR falls short of the prediction, likely because "
EXPLANATIONS = {
    "surface": _SHORT + "the surface does not reflect as its table of states says; measure the states with "
    "`ris-testbed calibrate`, and if that is done, suspect coupling between its elements",
    "motion": _SHORT + "the channel changes too much within a cycle; keep the room stiller, or lower loop.groups",
    "board": _SHORT + "the board has stopped showing what it confirms; restart it, and check its cables",
}


class ShortfallMonitor:
    def __init__(self) -> None:
        self._shortfalls_db: deque[float] = deque(maxlen=CYCLES)
        self._model_errors_db: deque[float] = deque(maxlen=CYCLES)
        self.has_changed = False
        """Whether measurements have contradicted soundings that they agreed with before. A wrong table never agreed."""

    def add_model_error(self, error_db: float) -> None:
        """How much more a later sounding promised for an answer than its pilots gave. Motion cannot cause that."""
        self._model_errors_db.append(error_db)

    def add(self, shortfall_db: float) -> Blame | None:
        """Takes in a cycle's predicted less its measured SNR. Returns the cause if that keeps being large."""
        self._shortfalls_db.append(shortfall_db)
        usual_db = median(self._shortfalls_db)
        if usual_db < (SHORT_DB if len(self._shortfalls_db) >= 3 else GROSS_DB) or not self._model_errors_db:
            return None
        if median(self._model_errors_db) < min(usual_db / 2, GROSS_DB):
            return "motion"
        return "board" if self.has_changed else "surface"
