"""A fit's figure: for each link, measured against predicted, and each element's gain and phase."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from testbed.files.atomic import replacing
from testbed.fit.findings import Findings, LinkFindings

if TYPE_CHECKING:
    from matplotlib.axes import Axes

FORMATS = (".png", ".pdf", ".svg")
MOST_POINTS = 4000


def draw_fit(path: Path, findings: Findings, source: str) -> None:
    from matplotlib.figure import Figure

    measurements = findings.measurements
    figure = Figure((12, 3.8 * len(findings.links)), layout="constrained")
    rows = figure.subplots(len(findings.links), 3, squeeze=False)
    for (scatter, gain, phase), (name, link) in zip(rows, findings.links.items(), strict=True):
        _scatter(scatter, link, measurements.unit, f"{name}: " * (len(findings.links) > 1))
        _maps(gain, phase, link, measurements.surface.shape, measurements.unit)
    where = "".join(f", {name} = {value}" for name, value in (measurements.position or {}).items())
    figure.suptitle(f"{source}{where}: {measurements.read_as}"[:160], fontsize=9, parse_math=False)
    with replacing(path) as partial:
        figure.savefig(partial, format=path.suffix[1:].lower(), dpi=130)


def _scatter(axes: "Axes", link: LinkFindings, unit: str, name: str) -> None:
    fit = link.fit
    models = {"without neighbours": (fit.plain, "0.7")} if fit.coupled else {}
    models[fit.model.method.value + " with neighbours" * fit.coupled] = (fit.model, "#0072b2")
    for label, (model, colour) in models.items():
        measured_db, predicted_db = (each.ravel() for each in fit.held_out_db(model))
        shown = np.random.default_rng(0).permutation(len(measured_db))[:MOST_POINTS]
        legend = f"{label}: {fit.error_db(model):.2f} dB RMS"
        axes.plot(predicted_db[shown], measured_db[shown], ".", color=colour, markersize=3, label=legend)
    axes.axline((float(measured_db[0]),) * 2, slope=1, color="black", linewidth=0.6)
    axes.set(xlabel=f"Predicted ({unit})", ylabel=f"Measured ({unit})")
    axes.set_title(f"{name}held-out rows ({fit.verdict.value})".capitalize(), fontsize=10, parse_math=False)
    axes.legend(fontsize=7, loc="lower right", frameon=False)


def _maps(gain: "Axes", phase: "Axes", link: LinkFindings, shape: tuple[int, int], unit: str) -> None:
    """Elements that never switched are left blank."""
    from matplotlib.ticker import MaxNLocator

    links = link.fit.links()
    gains = np.where(link.fit.terms.groups < 0, np.nan, links[:, :-1])
    middle = len(links) // 2
    gains_db = 10 * np.log10(np.mean(np.abs(gains) ** 2, axis=0) + 1e-300)
    phases_deg = np.angle(gains[middle] * links[middle, -1].conj(), deg=True)
    sign = ", up to its sign" * (link.fit.terms.two_states and not link.fit.used_phases)
    shared = ", as its share of a set" * (len(link.fit.terms.leaders) < int(np.sum(link.fit.terms.groups >= 0)))
    at = ", mid-band" * (len(links) > 1)
    panels = (
        (gain, gains_db, f"Each element's gain{shared} ({unit})", {"cmap": "viridis"}),
        (phase, phases_deg, f"Phase to the direct path{sign}{at} (deg)", {"cmap": "twilight", "clim": (-180, 180)}),
    )
    for axes, values, title, style in panels:
        image = axes.imshow(values.reshape(shape), extent=(0.5, shape[1] + 0.5, shape[0] + 0.5, 0.5), aspect="auto")
        image.set(**style)  # type: ignore[arg-type]
        axes.figure.colorbar(image, ax=axes)
        axes.set(xlabel="Column", ylabel="Row")
        axes.set_title(title, fontsize=10)
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
