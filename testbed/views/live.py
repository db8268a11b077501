"""A run in the terminal while it goes on: a panel, or a row for each cycle if the output is a file or a pipe."""

import sys
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from testbed.records.cycle import TIMED_STAGES, Cycle
from testbed.records.summary import Tally
from testbed.views import summary as words

BARS = "▁▂▃▄▅▆▇█"
WIDTH = 50
REFRESH_S = 0.25
Figures = dict[str, float]


@contextmanager
def live_view(tally: Tally) -> Iterator[Callable[[Cycle, Figures], None]]:
    """Shows each cycle, once the tally has given its figures. It draws between cycles, never beside one."""
    if not sys.stdout.isatty():
        yield lambda cycle, figures: print(_row(tally, cycle, figures), flush=True)
        return
    from rich.live import Live
    from rich.text import Text

    recent: deque[Figures] = deque(maxlen=WIDTH)
    due_s = 0.0

    def show(cycle: Cycle, figures: Figures) -> None:
        nonlocal due_s
        recent.append(figures)
        if time.monotonic() >= due_s:
            due_s = time.monotonic() + REFRESH_S
            panel.update(Text(_panel(tally, cycle, recent), no_wrap=True, overflow="crop"), refresh=True)

    with Live(auto_refresh=False, transient=True) as panel:
        yield show


def _row(tally: Tally, cycle: Cycle, figures: Figures) -> str:
    quantity, unit = tally.run.quantity
    parts = []
    if "delivered_bps" in figures:
        parts.append(f"delivered {words.amount(figures['delivered_bps'], 'bit/s')}")
    if "all_cycles_value" in figures:
        parts.append(f"{quantity} {words.amount(figures['all_cycles_value'], unit)} ({cycle.snr_origin})")
    if "gain_db" in figures:
        parts.append(words.gain(figures["gain_db"], unit))
    if cycle.stand_in:
        parts.append(f"by the stand-in {cycle.stand_in}")
    if cycle.doubtful:
        parts.append("doubtful")
    return (
        f"{cycle.number:>5} {cycle.status:<6} {cycle.cycle_s * 1e3:7.1f} ms  {', '.join(parts)}  {cycle.note}".rstrip()
    )


def _panel(tally: Tally, cycle: Cycle, recent: Sequence[Figures]) -> str:
    quantity, unit = tally.run.quantity
    method = f"{cycle.stand_in} standing in for " * bool(cycle.stand_in) + cycle.method
    rows = [f"cycle {cycle.number}, {cycle.groups} groups, {method}: {words.tally(tally.summary())}", ""]
    curves = {"delivered_bps": "delivered", "value": quantity, "baseline_value": "baseline"}
    values = [figures[key] for figures in recent for key in curves if key in figures]
    bottom = min([0, *values])
    span = max([0, *values]) - bottom or 1.0
    for key, name in curves.items():
        if known := [figures[key] for figures in recent if key in figures]:
            bars = "".join(BARS[round((each[key] - bottom) / span * 7)] if key in each else " " for each in recent)
            rows.append(f"{name:<14.14} {bars:<{WIDTH}} {words.amount(known[-1], unit):>13}")
    rows.append(f"{'SNRs':<15}{cycle.snr_origin or 'none'}{', doubtful' * cycle.doubtful}\n")
    times_s = {stage: cycle.stage_s[stage] for stage in TIMED_STAGES}
    times_s |= {"cycle": cycle.cycle_s, "deadline": cycle.deadline_s}
    for name, seconds in times_s.items():
        filled = round(WIDTH * seconds / max(times_s.values()))
        rows.append(f"{name:<15}{'█' * filled:·<{WIDTH}} {seconds * 1e3:10.1f} ms")
    return "\n".join([*rows, "", cycle.note])
