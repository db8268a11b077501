"""How much of the disk a record takes, and how much it must leave."""

import json
import shutil
from pathlib import Path

from testbed.records.entry import Entry
from testbed.records.schema import Header

MOST_RESERVE_BYTES, RESERVE_SHARE = 500 * 10**6, 0.1  # for closing the record, its report, and the system's own needs
COMPRESSED_SHARE = 0.25  # of a line's length; 0.23 on the default bench
PLANNED_CYCLES = 2  # the first is always measured by pilots of its own, so its period is not the usual one
FORECAST_CYCLES = 100  # by then the plan has settled
WORTH_REVISING = 1.25  # the factor by which the first forecast must be out


class DiskNearlyFull(OSError):
    """The record is whole, but the run must not go on."""


def room_bytes(directory: Path) -> int:
    """What may still be written. A file system that states no size is taken to have room."""
    total, _, free = shutil.disk_usage(directory)
    return free - min(MOST_RESERVE_BYTES, int(RESERVE_SHARE * total)) if total else 2**62


class Growth:
    """The size of an hour, from the planned period as the run begins, and once more if later cycles differ."""

    def __init__(self, directory: Path, header: Header) -> None:
        self._directory, self._header = directory, header
        self._cycles, self._bytes, self._first_s, self._stated = 0, 0.0, 0.0, 0.0

    def add(self, cycle: Entry) -> str | None:
        """What to tell the user now, if anything. `cycle` has all its arrays, whether or not they are kept."""
        if self._cycles >= FORECAST_CYCLES:
            return None
        header, line = self._header, cycle.line
        rows = line.get("groups", header.run.elements) + 1  # of channels.h5, in single precision
        arrays = rows * 8 * len(header.run.links) * header.run.subcarriers
        arrays += sum(capture.samples.nbytes for capture in cycle.captures)
        self._bytes += len(json.dumps(line)) * (COMPRESSED_SHARE if header.channels_every else 1)
        self._bytes += arrays / (header.channels_every or 1)
        self._cycles += 1
        if self._cycles == PLANNED_CYCLES:
            self._first_s = line["time_s"]
            stage_s = line.get("stage_s", {})
            planned_s = line.get("planned_period_s")  # a failed cycle has none, and the plan leaves out a payload
            period_s = planned_s + stage_s.get("payload", 0) if planned_s else sum(stage_s.values())
        elif self._cycles == FORECAST_CYCLES:
            period_s = (line["time_s"] - self._first_s) / (FORECAST_CYCLES - PLANNED_CYCLES)
        else:
            return None
        hourly = 3600 * self._bytes / self._cycles / period_s if period_s > 0 else 0.0
        if not hourly or self._stated / WORTH_REVISING < hourly < self._stated * WORTH_REVISING:
            return None
        revised, self._stated = "now " * bool(self._stated), hourly
        hours = max(room_bytes(self._directory), 0) / hourly
        return (
            f"The record {revised}grows by about {_size(hourly)} an hour, and the disk has room for "
            f"{hours:,.{0 if hours >= 10 else 1}f} hours."
            + ("" if header.channels_every else " For a long run, add --channels-every 200.")
        )


def _size(count: float) -> str:
    return f"{count / 1e9:.1f} GB" if count >= 1e9 else f"{count / 1e6:.{0 if count >= 1e7 else 1}f} MB"
