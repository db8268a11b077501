"""A comparison's folder, with each cycle on disk as soon as it is measured."""

import json
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import asdict
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from controller import InputError
from testbed.experiments.compare.rounds import Sample
from testbed.experiments.compare.variants import Variant
from testbed.records.schema import bench_values

FORMAT, VERSION = "ris-testbed comparison", 1
HEADER, LINES, SUMMARY, FIGURE = "compare.json", "compare.jsonl", "summary.csv", "compare.png"


@contextmanager
def recording(folder: Path, variants: Sequence[Variant], plan: dict[str, Any]) -> Iterator[Callable[[Sample], None]]:
    """Gives the function that stores a cycle. A comparison that ends before its first leaves no file."""
    if taken := [name for name in (HEADER, LINES, SUMMARY, FIGURE) if (folder / name).exists()]:
        raise InputError(f"{folder} holds {taken[0]} already; name another folder")
    header = {
        "format": FORMAT,
        "version": VERSION,
        "started": datetime.now(UTC).isoformat(timespec="seconds"),
        **plan,
        "times": "modelled" if variants[0].bench.simulated else "measured",
        "variants": [{"label": v.label, "greedy": v.greedy, "bench": bench_values(v.bench)} for v in variants],
    }
    with ExitStack() as stack:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            file = stack.enter_context((folder / LINES).open("x", encoding="utf-8", buffering=1))
            (folder / HEADER).write_text(json.dumps(header, indent=1), encoding="utf-8")
        except OSError as error:
            raise InputError(f"--out {folder}: {error.strerror}; name a new folder that you can write to") from None
        try:
            yield lambda sample: print(json.dumps(asdict(sample)), file=file)
        finally:
            stack.close()
            if not (folder / LINES).stat().st_size:
                (folder / LINES).unlink()
                (folder / HEADER).unlink()
