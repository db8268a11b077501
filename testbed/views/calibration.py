"""A calibration as a table for the bench file, as text, and as a figure."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from controller import InputError
from controller.estimation.surface.state_table import aligned
from testbed.bench.file import Bench
from testbed.experiments.calibrate.calibration import Calibration
from testbed.experiments.calibrate.states import jackknife
from testbed.files.atomic import replacing
from testbed.files.csv_out import write_csv

COLUMNS = ("frequency_hz", "state", "magnitude_db", "phase_deg", "magnitude_std_db", "phase_std_deg", "origin")
FIGURE_TITLE = "ris-testbed calibration"
MOST_LABELS = 16


def check_writable(path: Path, force: bool) -> None:
    """Before anything is measured. An earlier calibration and its figure may be replaced, but no other file."""
    if path.suffix.lower() != ".csv" or path.is_dir() or not (path.parent.is_dir() and os.access(path.parent, os.W_OK)):
        raise InputError(f"--out {path} must name a CSV file in a folder that exists, and that you may write to")
    for file, mark in ((path, ",".join(COLUMNS)), (figure_path(path), FIGURE_TITLE)):
        if not force and file.is_file():
            with file.open("rb") as opened:
                if (head := opened.read(4096)) and mark.encode() not in head:
                    raise InputError(f"{file} exists, and calibrate did not write it; name another, or pass --force")


def figure_path(path: Path) -> Path:
    return path.with_suffix(".png")


def report(calibration: Calibration, bench: Bench) -> dict[str, Any]:
    """Every figure, as JSON holds it. `states` are the rows of the CSV file."""
    reflections, deviations, settling = calibration.reflections, calibration.deviations, calibration.settling
    origin = "measured over the air" if not bench.simulated else "measured in simulation"
    states = [
        (
            bench.waveform.carrier_hz,
            state,
            round(20 * float(np.log10(max(abs(reflection), 1e-6))), 3) + 0.0,
            round(float(np.angle(reflection, deg=True)), 2) % 360,
            *((round(float(each[state]), 3) for each in deviations) if deviations else (None, None)),
            origin if deviations else "not measured: two states need no calibration",
        )
        for state, reflection in enumerate(reflections)
    ]
    loss_db, loss_std_db = calibration.states.loss_db(calibration.believed) if calibration.states else (0.0, 0.0)
    return {
        "simulated": bench.simulated,
        "states": [dict(zip(COLUMNS, state, strict=True)) for state in states],
        "mirror_known": bool(calibration.states and calibration.states.mirror_known and calibration.sees_phase),
        "contrast_db": calibration.contrast_db,
        "uncalibrated_loss_db": loss_db,
        "uncalibrated_loss_std_db": loss_std_db,
        "time_constant_us": settling and 1e6 * settling.time_constant_s,
        "time_constant_std_us": settling and 1e6 * settling.uncertainty_s,
        "extra_settle_ms": 1e3 * calibration.lag.extra_s,
        "extra_settle_resolution_ms": 1e3 * calibration.lag.reading_s,
        "dead": calibration.places(calibration.elements.dead),
        "unsure": calibration.places(calibration.elements.unsure),
    }


def write_table(calibration: Calibration, bench: Bench, path: Path) -> None:
    write_csv(path, report(calibration, bench)["states"], COLUMNS)


def describe(calibration: Calibration, bench: Bench) -> str:
    found, lines = report(calibration, bench), []
    if calibration.states:
        lines.append(f"States {found['states'][0]['origin']}, with one standard deviation:")
        lines += [
            f"{row['state']:5d} {row['magnitude_db']:7.2f} +/- {row['magnitude_std_db']:.2f} dB "
            f"{row['phase_deg']:7.1f} +/- {row['phase_std_deg']:.1f} degrees"
            for row in found["states"]
        ]
        lines.append(
            f"The bench file's states lose {found['uncalibrated_loss_db']:.2f} +/- "
            f"{found['uncalibrated_loss_std_db']:.2f} dB of a focused beam against these."
        )
        lines.append("Adding one complex number to every state, or scaling them all, would describe the same surface.")
        if not calibration.sees_phase:
            lines.append("The phases may all have the opposite sign. That makes no difference on this bench.")
        elif not found["mirror_known"]:
            lines.append(
                "No sounding told whether the phases have the opposite sign. If `run` then warns, negate them."
            )
    else:
        lines.append("Two states need no calibration, so the file repeats the bench's own.")
    lines.append(f"Settling: {_settling(calibration, bench)}.")
    listed = calibration.places(calibration.listed_dead.ravel())
    if found["dead"]:
        lines.append(f"{len(found['dead'])} more dead; under [surface], write dead = {sorted(listed + found['dead'])}")
    elif not found["unsure"]:
        lines.append(f"Every element{' that is not listed as dead' * bool(listed)} responds.")
    if found["unsure"]:
        lines.append(f"{len(found['unsure'])} elements are too faint to tell whether they work; the figure marks them.")
    return "\n".join(lines)


def _settling(calibration: Calibration, bench: Bench) -> str:
    lag, settling = calibration.lag, calibration.settling
    if lag.readings:
        wait_ms = bench.surface.settle_ms + 1e3 * lag.extra_s
        return f"{wait_ms:.1f} +/- {1e3 * lag.reading_s:.1f} ms; set surface.settle_ms = {np.ceil(wait_ms):g}"
    if settling:
        return f"time constant {1e6 * settling.time_constant_s:.1f} +/- {1e6 * settling.uncertainty_s:.1f} us"
    return f"over before the first reading, within {1e3 * lag.reading_s:.1f} ms"


def draw(calibration: Calibration, bench: Bench, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure((9, 4.2), layout="constrained")
    states, elements = figure.subplots(1, 2)
    kind = "Simulated" if bench.simulated else "Measured"
    figure.suptitle(f"{kind} at {bench.waveform.carrier_hz / 1e6:g} MHz. Settling: {_settling(calibration, bench)}")
    _draw_states(states, calibration)
    _draw_elements(elements, calibration)
    figure.legend(loc="outside lower center", ncols=5, frameon=False)
    with replacing(path) as partial:
        figure.savefig(partial, format="png", dpi=150, metadata={"Title": FIGURE_TITLE})


def _draw_states(axes: Any, calibration: Calibration) -> None:
    from matplotlib.patches import Circle

    reflections, believed = calibration.reflections, calibration.believed
    believed = believed * np.exp(-1j * np.angle(believed[0] / reflections[0])) / np.abs(believed).max()
    axes.add_patch(Circle((0, 0), 1, fill=False, color="0.85"))
    axes.plot(believed.real, believed.imag, "s", color="0.55", fillstyle="none", label="Bench file")
    marked = [(believed, "0.55", (-12, -12))]
    if calibration.states:
        tables = np.array([aligned(table, reflections) for table in calibration.states.replicates])
        errors = {"xerr": 2 * jackknife(tables.real), "yerr": 2 * jackknife(tables.imag)}
        label = "Found, with two standard deviations"
        axes.errorbar(reflections.real, reflections.imag, **errors, fmt="o", markersize=4, color="#0072b2", label=label)
        marked.append((reflections, "#0072b2", (6, 6)))
    for table, colour, offset in marked:
        for state in range(0, len(table), -(-len(table) // MOST_LABELS)):
            place = (table[state].real, table[state].imag)
            axes.annotate(state, place, xytext=offset, textcoords="offset points", color=colour)
    title = "States, up to an offset and a factor" if calibration.states else "Two states: not measured"
    axes.set(xlim=(-1.25, 1.25), ylim=(-1.25, 1.25), aspect=1, xlabel="Real", ylabel="Imaginary", title=title)


def _draw_elements(axes: Any, calibration: Calibration) -> None:
    from matplotlib.ticker import MaxNLocator

    elements, listed = calibration.elements, calibration.listed_dead
    rows, columns = listed.shape
    effects_db = np.ma.masked_where(listed, 10 * np.log10(np.maximum(elements.effects, 1e-6)).reshape(listed.shape))
    image = axes.imshow(effects_db, vmin=-30, vmax=5, extent=(0.5, columns + 0.5, rows + 0.5, 0.5), aspect="auto")
    axes.figure.colorbar(image, label="Effect over a typical element's, roughly (dB)", extend="both")
    marks = (("Dead", elements.dead, "x"), ("Too faint to tell", elements.unsure, "."), ("Listed dead", listed, "+"))
    for label, chosen, marker in marks:
        if places := calibration.places(chosen):
            axes.plot(*np.transpose(places)[::-1], marker, color="#ff5500", markeredgewidth=1.5, label=label)
    axes.set(xlabel="Column", ylabel="Row", title="Elements, seen from the front")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(integer=True))
