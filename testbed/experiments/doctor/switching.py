"""Whether the surface, and each of its columns, changes what the radios hear.

A board's acknowledgement says only that its controller took a pattern. Here a set of elements is switched and
switched back around a random background: A, B, A. Its effect is the mean square of |B| - (|A| + |A|) / 2 over the
subcarriers. Magnitudes need no common phase, and the second difference cancels a steady drift. The same trial with no
element switched gives the floor: noise, gain jitter and what is left of the room's movement.
"""

import numpy as np

from testbed.devices.surface import Surface
from testbed.experiments.doctor.finding import Finding, Findings
from testbed.experiments.doctor.probe import Probe

QUICK_ROUNDS, FULL_ROUNDS = 3, 12
RESPONDS = 3.0  # times the floor, after the full rounds
CLEARLY = 30.0  # times the floor: enough after the quick rounds, and needed of the others to call a column dead
UNSTEADY = 0.01  # a floor above this share of the link's power could hide a working surface
_QUIETER = "raise tx_gain_db, shield the direct path and keep the room still, then try again"
_NO_SWITCH = (
    "the board acknowledges patterns, but the surface does not switch: no link changes with them; check the "
    "elements' supply and the connectors between controller and panel, that the carrier is in the surface's band, "
    "and that the antennas face it and not each other"
)


def check_surface(links: list[tuple[Probe, float]], surface: Surface, rng: np.random.Generator) -> Findings:
    """Each link comes with a receive gain that does not clip."""
    measured = [_effects(link, surface, ~surface.dead[None], FULL_ROUNDS, rng) for link in links]
    whole = [effects[0] / floor for effects, floor in measured]
    if max(whole) < RESPONDS:
        if min(floor for _, floor in measured) > UNSTEADY:
            yield Finding("warning", "surface", "board", f"noise or movement hides whether it switches; {_QUIETER}")
        else:
            yield Finding("fault", "surface", "board", _NO_SWITCH)
        yield Finding("skipped", "columns", "board", "they need a surface that is seen to switch")
        return
    for (probe, _), contrast in zip(links, whole, strict=True):
        if contrast < RESPONDS:
            message = "no effect of the surface shows on this link; turn both antennas to face it"
            yield Finding("warning", "surface", probe.name, message)
        else:
            message = f"switching it changes the channel, {10 * np.log10(contrast):.0f} dB above noise and movement"
            yield Finding("ok", "surface", probe.name, message)
    best_first = [links[index] for index in np.argsort(whole)[::-1] if whole[index] >= RESPONDS]
    yield from _check_columns(best_first, surface, rng)


def _check_columns(links: list[tuple[Probe, float]], surface: Surface, rng: np.random.Generator) -> Findings:
    """A column in a fade of one link may show on another."""
    rows, columns = surface.shape
    masks = np.tile(np.eye(columns, dtype=bool), rows) & ~surface.dead
    live = masks.any(axis=1)
    contrasts = np.zeros(columns)
    contrasts[live] = np.divide(*_effects(links[0], surface, masks[live], QUICK_ROUNDS, rng))
    suspect = live & (contrasts < CLEARLY)
    for link in links:
        if suspect.any():
            contrasts[suspect] = np.divide(*_effects(link, surface, masks[suspect], FULL_ROUNDS, rng))
            suspect &= contrasts < RESPONDS
    others = contrasts[live & ~suspect]
    if not suspect.any():
        listed = "" if live.all() else " that are not listed in surface.dead"
        yield Finding("ok", "columns", "board", f"all {live.sum()} columns{listed} respond")
        return
    numbers = ", ".join(map(str, np.flatnonzero(suspect) + 1))
    named = f"column{'s' * int(suspect.sum() > 1)} {numbers}"
    if len(others) and np.median(others) >= CLEARLY:
        message = (
            f"dead {named} (from the left, seen from the front): no response, while the others switch; "
            "reseat the connectors and check surface.wiring, or list the elements in surface.dead"
        )
        yield Finding("fault", "columns", "board", message)
    else:
        message = f"no response from {named}, but the others are too faint to be sure; {_QUIETER}"
        yield Finding("warning", "columns", "board", message)


def _effects(
    link: tuple[Probe, float], surface: Surface, masks: np.ndarray, rounds: int, rng: np.random.Generator
) -> tuple[np.ndarray, float]:
    """The effect of switching each of (S, M) masks, and the floor, as shares of the link's power."""
    probe, gain_db = link
    probe.set_gain(gain_db)
    opposite = np.abs(surface.table[:, None] - surface.table).argmax(axis=1)
    nothing = np.zeros_like(masks[:1])
    trials = np.vstack([nothing, masks, nothing])
    effects, power = np.zeros(len(trials)), 0.0
    for background in surface.random_patterns(rounds, rng):
        patterns = np.tile(background, (2 * len(trials) + 1, 1))
        patterns[1::2] = np.where(trials, opposite[background], background)
        heard = np.abs(probe.pilots(probe.captures(patterns)).responses)
        effects += np.mean((heard[1::2] - (heard[:-1:2] + heard[2::2]) / 2) ** 2, axis=1)
        power += np.mean(heard**2)
    return effects[1:-1] / power, (effects[0] + effects[-1]) / 2 / power
