"""Completes a user's own driver, which needs only `show`."""

from typing import Any

import numpy as np


class OwnBoard:
    """Keeps the two slots on the host, unless the driver has `load` and `select` itself."""

    def __init__(self, driver: Any) -> None:
        self._driver = driver
        self._has_slots = hasattr(driver, "load") and hasattr(driver, "select")
        self._slots = np.empty((0, 0), int)

    def show(self, pattern: np.ndarray) -> None:
        self._driver.show(pattern)

    def load(self, patterns: np.ndarray) -> None:
        self._slots = patterns
        if self._has_slots:
            self._driver.load(patterns)
        else:
            self.show(patterns[0])

    def select(self, slot: int) -> None:
        if self._has_slots:
            self._driver.select(slot)
        else:
            self.show(self._slots[slot])

    def close(self) -> None:
        if hasattr(self._driver, "close"):
            self._driver.close()
