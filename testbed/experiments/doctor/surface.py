"""Whether the surface switches, which of its parts do not, how fast it settles, and whether its states are right."""

from collections.abc import Generator, Mapping, Sequence

import numpy as np

from testbed.bench.file import Bench
from testbed.bench.topology import Link
from testbed.devices.boards import panel_elements
from testbed.devices.surface import Surface
from testbed.experiments.calibrate.contrast import FAINTEST_DB, NOISY, measure_contrast
from testbed.experiments.calibrate.dead_elements import find_dead
from testbed.experiments.calibrate.powers import Read, reader
from testbed.experiments.calibrate.settling import measure_time_constant
from testbed.experiments.calibrate.states import measure_states
from testbed.experiments.doctor.finding import Finding, Findings
from testbed.lab.acquire.acquirer import Acquirer
from testbed.lab.parts import Parts

UNSTEADY = 0.03  # a floor above this share of the link's power could hide a working surface
MOST_ELEMENTS, MOST_STATES = 1024, 16  # more take minutes, and are left to `calibrate`
MOST_LISTED = 32
SLOW_S = 5e-6  # such a time constant begins to reach the pilots of the shortest dwell
ROUGH = 0.04  # of the states' size: enough to tell a loss of WRONG_DB
WRONG_DB, BROKEN_DB = 0.3, 1.0
SIGMAS = 3.0
_QUIETER = "raise the transmit power, shield the direct path and keep the room still, then try again"
_NO_SWITCH = (
    "the board acknowledges patterns, but the surface does not switch: no link changes with them; check that a surface "
    "is connected, the elements' supply and the connectors between controller and panel, that the carrier is in the "
    "surface's band, and that the antennas face it and not each other"
)
_COUNTED = {
    "panel": "in the order of surface.panels",
    "column": "from the left, seen from the front",
    "element": "row and column, seen from the front",
}
_DEAD_CURE = "reseat the connectors and check surface.wiring, or list the elements in surface.dead"


def check_switching(
    bench: Bench, acquirer: Acquirer, reads: Mapping[Link, Read], rng: np.random.Generator
) -> Generator[Finding, None, bool]:
    """Returns whether it switches clearly enough for its states to be measured."""
    surface = acquirer.settings.surface
    yield from _check_lag(bench, acquirer, reads, rng)
    contrasts = {link: measure_contrast(read, surface, rng) for link, read in reads.items()}
    if not any(contrast.responds for contrast in contrasts.values()):
        if min(contrast.floor for contrast in contrasts.values()) > (UNSTEADY if acquirer.radios.receivers else NOISY):
            yield Finding("warning", "surface", "board", f"noise or movement hides whether it switches; {_QUIETER}")
        else:
            yield Finding("fault", "surface", "board", _NO_SWITCH)
        yield Finding("skipped", "columns", "board", "they need a surface that is seen to switch")
        return False
    for link, contrast in contrasts.items():
        name = f"{link.sender}-{link.receiver}"
        if contrast.responds:
            message = f"switching it changes the channel, {contrast.db:.0f} dB above noise and movement"
            yield Finding("ok", "surface", name, message)
        elif link.hop:
            message = "no effect of the surface shows on this link; turn both antennas to face it"
            yield Finding("warning", "surface", name, message)
        else:
            yield Finding("ok", "surface", name, "no effect of the surface shows on this link, which is only overheard")
    best_first = sorted((link for link in reads if contrasts[link].responds), key=lambda link: -contrasts[link].db)
    yield from _check_parts(bench, surface, [reads[link] for link in best_first[:2]], rng)
    return contrasts[best_first[0]].db >= FAINTEST_DB


def _check_lag(bench: Bench, acquirer: Acquirer, reads: Mapping[Link, Read], rng: np.random.Generator) -> Findings:
    """Every later check waits it out."""
    link, read = next(iter(reads.items()))
    read(acquirer.settings.surface.random_patterns(1, rng))  # which gives the receiver this link's gain
    lag = acquirer.learn_lag(link, rng)
    wait_ms = np.ceil(bench.surface.settle_ms + 1e3 * lag.extra_s)
    if not lag.cured:
        message = "readings show the patterns before their own, however long the wait; check the receiver's driver"
        yield Finding("fault", "settling", "board", message)
    elif lag.readings:
        found = "slow elements: they are still settling when a pattern is read"
        if not acquirer.radios.receivers:
            found = "slow elements, or a meter that lags: a reading still shows the pattern before, so runs wait for it"
        yield Finding("warning", "settling", "board", f"{found}; set surface.settle_ms = {wait_ms:g}")


def check_settling(parts: Parts, rng: np.random.Generator) -> Findings:
    if parts.acquirer.meter.lag.readings:  # `check_switching` has said so
        return
    if settling := measure_time_constant(parts, rng):
        found = f"a time constant of {1e6 * settling.time_constant_s:.1f} +/- {1e6 * settling.uncertainty_s:.1f} us"
        if settling.time_constant_s - SIGMAS * settling.uncertainty_s > SLOW_S:
            cost = "the loop waits for them after each switch, so its soundings take longer"
            yield Finding("warning", "settling", "board", f"slow elements, with {found}; {cost}")
        else:
            yield Finding("ok", "settling", "board", found)
    else:
        yield Finding("ok", "settling", "board", "the elements have settled by the time that a pattern is read")


def check_states(parts: Parts, rng: np.random.Generator) -> Findings:
    """Any two states serve as well as the bench file's, so they cannot be wrong."""
    believed = parts.settings.surface.table
    if len(believed) == 2:
        return
    if len(believed) > MOST_STATES or np.count_nonzero(~parts.settings.surface.dead) < 2:
        yield Finding("skipped", "states", "board", f"only `ris-testbed calibrate` measures {len(believed)} of them")
        return
    reads = {hop: reader(parts.acquirer, hop) for hop in parts.settings.hops}
    states = measure_states(parts, reads, rng, ROUGH)
    if not states.usable:
        yield Finding("skipped", "states", "board", f"the surface is too faint to measure them; {_QUIETER}")
        return
    loss_db, deviation_db = states.loss_db(believed)
    if loss_db - SIGMAS * deviation_db <= WRONG_DB:
        yield Finding("ok", "states", "board", f"over the air they agree with the bench file's to {loss_db:.1f} dB")
        return
    message = (
        f"wrong states: they do not reflect as the bench file says, which costs about {loss_db:.1f} dB; run "
        "`ris-testbed calibrate BENCH.toml --out states.csv`, and name that file in surface.calibration"
    )
    yield Finding("fault" if loss_db > BROKEN_DB else "warning", "states", "board", message)


def _check_parts(bench: Bench, surface: Surface, reads: list[Read], rng: np.random.Generator) -> Findings:
    """From the largest parts to the smallest. What is dead is named once, and left out of the tests that follow."""
    rows, columns = surface.shape
    elements = len(surface.dead)
    panels = panel_elements(bench.surface) if bench.surface.panels else {}
    kinds: dict[str, tuple[np.ndarray, Sequence[object]]] = {
        "panel": (np.array([np.isin(np.arange(elements), own) for own in panels.values()]), range(1, len(panels) + 1)),
        "column": (np.tile(np.eye(columns, dtype=bool), rows), range(1, columns + 1)),
    }
    if elements <= MOST_ELEMENTS:
        places = [[row + 1, column + 1] for row in range(rows) for column in range(columns)]
        kinds["element"] = (np.eye(elements, dtype=bool), places)
    found_dead = np.zeros(elements, bool)
    for kind, (masks, names) in kinds.items():
        if len(masks) < 2:
            continue
        masks = masks & ~surface.dead & ~found_dead
        responses = find_dead(reads, surface, masks, rng)
        dead, unsure = (
            _listed(kind, [names[at] for at in np.flatnonzero(each).tolist()])
            for each in (responses.dead, responses.unsure)
        )
        found_dead |= masks[responses.dead].any(axis=0)
        if responses.dead.any():
            message = f"dead {dead} ({_COUNTED[kind]}): no response, while the others switch; {_DEAD_CURE}"
            yield Finding("fault", f"{kind}s", "board", message)
        elif not responses.unsure.any():
            others = " not known to be dead" * (not masks.any(axis=1).all())
            yield Finding("ok", f"{kind}s", "board", f"all {masks.any(axis=1).sum()} {kind}s{others} respond")
        else:
            message = f"no response from {unsure}, but noise or a fade may be hiding it; {_QUIETER}"
            yield Finding("skipped", f"{kind}s", "board", message)
    if elements > MOST_ELEMENTS:
        yield Finding("skipped", "elements", "board", f"only `ris-testbed calibrate` tests {elements} one by one")


def _listed(kind: str, names: list[object]) -> str:
    more = f" and {len(names) - MOST_LISTED} more" * (len(names) > MOST_LISTED)
    return f"{kind}{'s' * (len(names) > 1)} {', '.join(map(str, names[:MOST_LISTED]))}{more}"
