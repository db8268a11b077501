"""Is this the bench that a folder was started on? Only then may a scan or a comparison go on in it."""

import hashlib
import json
from collections.abc import Collection, Iterator
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pydantic import BaseModel, Field

from testbed.records.schema import Run, bench_values, describe_run

if TYPE_CHECKING:
    from testbed.bench.file import Bench

# A device that was plugged in again may have a new address.
_MAY_CHANGE = ("name", "uri", "port", "key_file", "usb_rate_hz")
_FILE_KEYS = ("calibration", "wiring_map", "channels", "model")


class KeptBench(BaseModel):
    run: Run
    bench: dict[str, Any]
    files_sha256: dict[str, str] = Field(default_factory=dict)
    """By the bench's key, a digest of what the file that it names holds."""

    def difference(self, new: "KeptBench", unused_tables: Collection[str] = ()) -> str | None:
        """In words, the first thing that this bench has and the new one does not."""
        if self.run.simulated != new.run.simulated:
            return "a simulated bench" if self.run.simulated else "real devices"
        if self.run.state_table != new.run.state_table:
            return "another table of states"
        unused = (*unused_tables, *(() if self.run.simulated else ("scene", "faults")))
        before, now = dict(flat_keys(self.bench)), dict(flat_keys(new.bench))
        for key, value in before.items():
            if now.get(key, value) != value and key.partition(".")[0] not in unused:
                return f"{key} = {value}"
        changed = (key for key, digest in self.files_sha256.items() if new.files_sha256.get(key) != digest)
        return next((f"other contents in the file of {key}, {before.get(key)}" for key in changed), None)


def keep_bench(bench: "Bench", charge_host: bool = True) -> dict[str, Any]:
    """The fields of a `KeptBench`."""
    run = describe_run(bench, charge_host=charge_host)
    return {"run": run, "bench": bench_values(bench), "files_sha256": _file_digests(bench)}


def flat_keys(values: Any, key: str = "") -> Iterator[tuple[str, Any]]:
    """By dotted key, what must stay the same. A file's path may change with the folder, so only its name counts."""
    if isinstance(values, list) and values and isinstance(values[0], dict):
        values = {str(number): entry for number, entry in enumerate(values, 1)}
    if isinstance(values, dict):
        for name, value in values.items():
            if name not in _MAY_CHANGE:
                yield from flat_keys(value, f"{key}.{name}".lstrip("."))
    else:
        yield key, Path(values).name if values and key.endswith(_FILE_KEYS) else values


def _file_digests(bench: "Bench") -> dict[str, str]:
    """A wiring map counts by the order that it gives, so that saving it again changes nothing."""
    from testbed.devices.boards import wiring_order

    digests = {}
    if bench.surface.wiring_map:
        boards = [settings for _, settings in bench.surface.boards()] or [bench.surface]
        orders = json.dumps([wiring_order(settings).tolist() for settings in boards])
        digests["surface.wiring_map"] = hashlib.sha256(orders.encode()).hexdigest()
    if bench.simulated and bench.scene.channels:
        room, digest = Path(bench.scene.channels), hashlib.sha256()
        for path in sorted(room.iterdir()) if room.is_dir() else [room]:
            with suppress(OSError), path.open("rb") as file:  # opening the room reports what cannot be read
                digest.update(hashlib.file_digest(file, "sha256").digest())
        digests["scene.channels"] = digest.hexdigest()
    return digests
