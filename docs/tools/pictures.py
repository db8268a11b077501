"""Draws the manual's diagrams: `python -m docs.tools.pictures`. The signals in them come from the simulated bench."""

import itertools
from pathlib import Path
from typing import Any, cast

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from controller.estimation.sweep.sequence import find_start, layout_of
from controller.estimation.sweep.switching import dwell_symbols, find_switches
from controller.ofdm.pilots import receive_windows
from controller.states import ideal_table
from testbed import Bench, open_lab
from testbed.lab.opening import open_parts
from testbed.lab.settings import to_waveform

BLUE, ORANGE, GREEN, GREY = "#0072b2", "#d55e00", "#009e73", "#777777"
STYLE: dict[Any, Any] = {
    "font.size": 10,
    "axes.titlesize": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "figure.constrained_layout.use": True,
    "svg.hashsalt": "",  # with no date either, the same picture is the same file
}
STILL = Bench().changed({"surface.rows": 4, "surface.columns": 4, "scene.coherence_ms": float("inf")})


def relay() -> Figure:
    """Who sends and who listens in each slot."""
    figure = Figure(figsize=(8, 2.7))
    places = {"source": (0.6, 0), "relay": (5, 0), "destination": (9.2, 0), "surface": (5, 3.6)}
    slots = [  # each path is its stops, its colour, its label and the label's place
        [
            (("source", "relay"), BLUE, r"$g^\mathrm{sr}$", (2.9, 0.4)),
            (("source", "surface", "relay"), BLUE, r"$h^\mathrm{sir}$", (4.35, 1.6)),
            (("surface", "destination"), GREEN, "$h^\\mathrm{sid}$\ncase 2 only", (8.7, 2.3)),
        ],
        [
            (("relay", "destination"), ORANGE, r"$g^\mathrm{rd}$", (6.9, 0.4)),
            (("relay", "surface", "destination"), ORANGE, r"$h^\mathrm{rid}$", (5.7, 1.6)),
        ],
    ]
    for slot, (axes, paths) in enumerate(zip(figure.subplots(1, 2), slots, strict=True), 1):
        axes.set(xlim=(-0.6, 10.8), ylim=(-0.7, 5.4), aspect="equal")
        axes.set_title(f"Slot {slot}: the {('source', 'relay')[slot - 1]} sends")
        axes.axis("off")
        boxes = {"surface": axes.add_patch(Rectangle((3.4, 3.4), 3.2, 0.8, fill=False))}
        shades = np.random.default_rng(slot).integers(4, size=(2, 8))
        axes.pcolormesh(np.linspace(3.4, 6.6, 9), [3.4, 3.8, 4.2], shades, cmap="Greys", vmax=4)
        axes.text(5, 4.45, f"surface, with pattern $v_{slot}$", ha="center")
        for name in ("source", "relay", "destination"):
            text = axes.text(*places[name], name, ha="center", va="center", bbox={"boxstyle": "round", "fc": "white"})
            boxes[name] = text.get_bbox_patch()
        for stops, colour, label, place in paths:
            for start, end in itertools.pairwise(stops):
                arrow = {"arrowstyle": "-|>", "color": colour, "patchA": boxes[start], "patchB": boxes[end], "lw": 1.4}
                axes.annotate(
                    "", places[end], places[start], arrowprops=arrow | {"ls": "--" if colour == GREEN else "-"}
                )
            axes.text(*place, label, color=colour, ha="center", va="center")
    return figure


def phasors() -> Figure:
    """The paths of one subcarrier, laid end to end."""
    figure = Figure(figsize=(8, 2.4))
    rng, table = np.random.default_rng(11), ideal_table(2)
    gains, direct = rng.normal(size=(16, 2)) @ [1, 1j], 2.5
    patterns = {
        "Random states": rng.choice(table, len(gains)),
        "The best of four states for each element": table[(gains[:, None] * table).real.argmax(axis=1)],
    }
    panels = figure.subplots(1, 2, sharey=True, width_ratios=(1, 2))
    for axes, right, (title, pattern) in zip(panels, (10, 24), patterns.items(), strict=True):
        corners = np.cumsum([0, direct, *(gains * pattern)])
        arrows = [
            (0, corners[-1], ORANGE),
            (0, direct, GREY),
            *((*ends, BLUE) for ends in itertools.pairwise(corners[1:])),
        ]
        for start, end, colour in arrows:
            style = {"arrowstyle": "-|>", "color": colour, "shrinkA": 0, "shrinkB": 0, "mutation_scale": 7}
            axes.annotate("", (end.real, end.imag), (start.real, start.imag), arrowprops=style)
        axes.set(xlim=(right - 13 * (1 + (right > 10)), right), ylim=(-4.5, 4.5), aspect="equal", title=title)
        axes.axis("off")
    for label, colour in ("direct path", GREY), ("one element's path", BLUE), ("what the receiver gets", ORANGE):
        axes.plot([], color=colour, label=label)
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    return figure


def matching() -> Figure:
    """Four subcarriers, forwarded in place and then by rank."""
    figure = Figure(figsize=(8, 2.7))
    first_db, second_db = np.array([24, 9, 18, 13]), np.array([10, 22, 14, 19])
    ranked = np.argsort(second_db)[np.argsort(np.argsort(first_db))]
    choices = {"Each stays on its subcarrier": np.arange(4), "Strongest with strongest": ranked}
    for axes, (title, partners) in zip(figure.subplots(1, 2), choices.items(), strict=True):
        bits = np.log2(1 + 10 ** (np.minimum(first_db, second_db[partners]) / 10)).sum()
        for side, snrs_db, colour, name in (-1, first_db, BLUE, "first hop"), (1, second_db, ORANGE, "second hop"):
            bars = axes.barh(range(4), side * snrs_db, 0.7, left=side * 8, color=colour)
            axes.bar_label(bars, [f"{snr_db} dB" for snr_db in snrs_db], label_type="center", color="white", size=9)
            axes.text(side * 17, -0.65, name, ha="center", color=colour)
        axes.plot([-8, 8], [range(4), partners], color="black", lw=1)
        axes.set(ylim=(3.5, -1.1), xlim=(-35, 35), title=f"{title}: {bits:.1f} bits")
        axes.axis("off")
    return figure


def captures() -> Figure:
    """One pattern in a still room, captured five times."""
    figure = Figure(figsize=(8, 2.7))
    size, angle = figure.subplots(1, 2)
    with open_lab(STILL.changed({"radios.source.tx_gain_db": -10}), seed=2, charge_host=False) as lab:
        bins = to_waveform(STILL.waveform).bins
        for _ in range(5):
            response = lab.measure(lab.links[0]).response[lab.links[0]]
            size.plot(bins, 20 * np.log10(np.abs(response)), ".", ms=4)
            turned = np.angle(response)
            halves = [np.unwrap(half) for half in np.split(turned, 2)]  # nothing is sent near DC
            slope = np.diff(halves[0]).mean()
            gap = halves[0][-1] + slope * (bins[len(bins) // 2] - bins[len(bins) // 2 - 1]) - halves[1][0]
            phases = np.concatenate([halves[0], halves[1] + 2 * np.pi * np.round(gap / (2 * np.pi))])
            angle.plot(bins, phases / (2 * np.pi), ".", ms=4)
    size.set(title="The magnitude repeats", xlabel="subcarrier, from the carrier", ylabel="SNR (dB)")
    size.set_ylim(np.mean(size.get_ylim()) - 10, np.mean(size.get_ylim()) + 10)
    angle.set(title="The phase does not", xlabel="subcarrier, from the carrier", ylabel="phase (turns)")
    return figure


def sweep() -> Figure:
    """One capture of a sweep over 16 elements, beside the patterns that the receiver finds in it."""
    with open_parts(STILL.changed({"radios.source.tx_gain_db": -5}), seed=1, charge_host=False) as (parts, _):
        waveform, table = parts.settings.waveform, parts.settings.surface.table
        capture = parts.sounder.sound_finely().captures[parts.settings.links[0]][0]
    size, per_ms = waveform.fft_size, waveform.sample_rate_hz / 1e3
    dwell, settle = (waveform.sample_rate_hz * cast(float, seconds) for seconds in (capture.dwell_s, capture.settle_s))
    samples, symbols = capture.noise.remove(capture.samples, waveform), dwell_symbols(dwell, waveform, settle)
    switches = find_switches(samples, dwell, waveform)
    starts = switches.windows(symbols * size, settle, len(samples))
    pilots = receive_windows(samples, starts, symbols, waveform, capture.noise)
    first = cast(int, find_start(pilots, layout_of(table[capture.patterns])))
    flips = (capture.patterns != capture.patterns[0])[(first + np.arange(len(starts))) % len(capture.patterns)]
    edges = starts[0] + (symbols * size - switches.dwell) / 2 + switches.dwell * np.arange(len(starts) + 1)

    figure = Figure(figsize=(8, 4.8))
    board, power, change = figure.subplots(3, sharex=True, height_ratios=(3, 2, 2))
    board.pcolormesh(edges / per_ms, np.arange(flips.shape[1] + 1) + 0.5, flips.T, cmap="Blues", vmax=1.4)
    board.set(title="What the board shows. Blue: the element is in its other state", ylabel="element")
    board.set_yticks([1, 8, 16])
    for at in np.flatnonzero(flips.all(axis=1) | ~flips.any(axis=1)):
        middle_ms, marker = edges[at : at + 2].mean() / per_ms, flips[at, 0]
        board.text(middle_ms, 8.5, "RM"[int(marker)], ha="center", va="center", color="white" if marker else "black")
    difference = samples[size:] - samples[:-size] * np.exp(2j * np.pi * pilots.offset * size)
    for axes, signal, colour in (power, samples, BLUE), (change, difference, ORANGE):
        mean = np.convolve(np.abs(signal) ** 2, np.ones(size) / size, "valid") / np.mean(np.abs(samples) ** 2)
        times_ms = (np.arange(len(mean)) + (len(samples) - len(mean)) / 2) / per_ms
        axes.plot(times_ms[::8], mean[::8], color=colour, lw=1)
        axes.set(ylabel="relative power", ylim=(0, None))
    power.set_title("What the relay receives")
    change.set(title="The same, less itself one symbol earlier: a pulse at each switch", xlabel="time (ms)")
    change.set_xlim(edges[0] / per_ms, edges[-1] / per_ms)
    return figure


def draw_all(folder: Path) -> None:
    with matplotlib.rc_context(STYLE):
        for draw in (relay, phasors, matching, captures, sweep):
            draw().savefig(folder / f"{draw.__name__}.svg", metadata={"Date": None, "Creator": None})


if __name__ == "__main__":
    draw_all(Path(__file__).parents[1] / "images")
