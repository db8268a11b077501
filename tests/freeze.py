"""A net for changes that must alter no result.

    python -m tests.freeze FOLDER [CASE ...]

The first run writes the JSON lines of each seeded case into FOLDER. A later run compares with them, names the fields
that differ, and then exits with 1. Rounding depends on the processor, so compare on one machine, and commit no FOLDER.
"""

import contextlib
import io
import json
import sys
import time
from pathlib import Path

from testbed.cli.main import main as ris_testbed

SMALL = "--set surface.rows=4 --set surface.columns=4"
# Each case's preset, and its command.
CASES = {
    "relay": ("lab", "run --cycles 6"),
    "relay-case-2": ("lab", "run --cycles 4 --case 2"),
    "link": ("link", "run --cycles 6 --coherence-ms 100"),
    "groups": ("link", "run --cycles 3 --set loop.groups=16"),
    "stepped": ("lab", f"run --cycles 2 --case 2 --set loop.sounding=stepped --set loop.groups=4 {SMALL}"),
    "few-readings": ("stock-board", "run --cycles 2 --set loop.readings=24"),
    "panels": ("panels", "run --cycles 1 --set topology=link --set loop.groups=4"),
    "analyser": ("analyser", f"run --cycles 2 {SMALL}"),
    "power-meter": ("power-meter", f"run --cycles 2 {SMALL}"),
    "bursts": ("lab", "run --cycles 4 --set faults.burst_duty=0.3 --set faults.settle_us=15"),
    "scan": ("lab", "scan --codebook random --count 20"),
    "scan-stepped": ("link", "scan --codebook random --count 6 --set loop.sounding=stepped"),
}


def lines_of(case, folder):
    preset, command = CASES[case]
    bench = folder / f"{preset}.toml"
    if not bench.exists():
        _output_of(["init", str(bench), "--preset", preset])
    verb, *options = command.split()
    return _output_of([verb, str(bench), *options, "--seed", "1", "--repeatable", "--json"]).splitlines()


def _output_of(arguments):
    output, messages = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(output), contextlib.redirect_stderr(messages):
        try:
            ris_testbed(arguments)
        except SystemExit as ending:
            status = ending.code
    if status:
        sys.exit(f"ris-testbed {' '.join(arguments)} exited with {status}:\n{messages.getvalue()}")
    return output.getvalue()


def differences(frozen, lines):
    """What differs between two lists of JSON lines, in words. Empty if nothing does."""
    if len(frozen) != len(lines):
        return f"{len(lines)} lines, and not {len(frozen)}"
    first_line = {}
    for number, (old, new) in enumerate(zip(map(json.loads, frozen), map(json.loads, lines), strict=True)):
        for field in {*old, *new}:
            if old.get(field, ...) != new.get(field, ...):
                first_line.setdefault(field, number)
    return ", ".join(f"{field} (from line {number})" for field, number in sorted(first_line.items()))


def main(folder, *cases):
    if unknown := set(cases) - set(CASES):
        sys.exit(f"there is no case {min(unknown)}; choose from {', '.join(CASES)}")
    folder = Path(folder)
    folder.mkdir(parents=True, exist_ok=True)
    changed = False
    for case in cases or CASES:
        started_s = time.process_time()
        lines = lines_of(case, folder)
        path = folder / f"{case}.jsonl"
        if not path.exists():
            path.write_text("\n".join(lines))
            verdict = "written"
        elif found := differences(path.read_text().splitlines(), lines):
            changed = True
            verdict = f"DIFFERS in {found}"
        else:
            verdict = "same"
        print(f"{case:<14}{time.process_time() - started_s:5.1f} s  {verdict}", flush=True)
    sys.exit(changed)


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    main(*sys.argv[1:])
