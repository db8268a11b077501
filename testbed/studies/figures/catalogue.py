"""Each figure's name and the paper's settings for it, and writing the chosen ones."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from matplotlib import rc_context
from matplotlib.figure import Figure

from controller import InputError
from testbed.files.csv_out import write_csv
from testbed.studies.figures.beyond import RELAYING, SURFACES, Alternatives
from testbed.studies.figures.curves import Curves
from testbed.studies.figures.loop import LOOP_FIGURES
from testbed.studies.figures.pairs import Pairs, paint_balance, paint_matching
from testbed.studies.figures.runtime import draw_runtime
from testbed.studies.figures.style import COLUMN_IN, RC, setting
from testbed.studies.monte_carlo import QUICK_METHODS, Plan, measure
from testbed.studies.trial import Trial
from testbed.training.curves import draw_shipped

_POWER = "power_dbm", (10, 15, 20, 25, 30, 35, 40), "Transmit power per subcarrier (dBm)"
STUDIES: dict[str, Curves | Pairs | Alternatives] = {
    "power-blocked": Curves("20 dB of blockage: M = 64, N = 4, d = 8 m", setting(8, blockage_db=20), *_POWER, "cases"),
    "power-clear": Curves("No blockage: M = 64, N = 4, d = 8 m", setting(8), *_POWER, "cases"),
    "height": Curves(
        "M = 64, N = 4, d = 10 m, 1 W",
        setting(10, surface_m=(0, 1, 1)),
        "surface_m.z",
        (1, 2, 4, 6, 8, 10),
        "Height of the surface (m)",
    ),
    "elements": Curves("N = 4, d = 15 m, 1 W", setting(15), "elements", (16, 32, 64, 96, 128), "Elements, M"),
    "subcarriers": Curves(
        "M = 64, d = 10 m, 1 W", setting(10), "subcarriers", (2, 4, 8, 12, 16), "Subcarriers, N", extra="bits"
    ),
    "fading": Curves(
        "M = 64, N = 4, d = 10 m, 1 W",
        setting(10),
        "path_loss_exponent",
        (2, 2.5, 3, 3.5, 4),
        "Fading factor (path-loss exponent)",
    ),
    "snr-balance": Pairs(paint_balance),
    "matching": Pairs(paint_matching),
    "relaying": RELAYING,
    "surfaces": SURFACES,
}
NAMES = (*STUDIES, "runtime", "training")


def write_figures(names: Sequence[str], added_methods: Sequence[str], plan: Plan) -> Iterator[Path]:
    """Writes NAME.png, NAME.pdf and NAME.csv for each name, or for all of NAMES, and yields each PNG's path."""
    known = (*NAMES, *LOOP_FIGURES)
    if unknown := [name for name in names if name not in known]:
        raise InputError(f"there is no figure {unknown[0]!r}; choose from {', '.join(known)}")
    names = [name for name in known if name in (names or NAMES)]
    added = [Trial().changed(method=method).method for method in added_methods if method not in QUICK_METHODS]
    methods = [*dict.fromkeys(added), *QUICK_METHODS]
    results = measure([trial for name in names if name in STUDIES for trial in STUDIES[name].trials(methods)], plan)
    for name in names:
        with rc_context(RC):
            figure = Figure()
            if name in STUDIES:
                rows = STUDIES[name].draw(figure, methods, results)
            elif name in LOOP_FIGURES:
                rows = LOOP_FIGURES[name].draw(figure, plan)
            elif name == "runtime":
                rows = draw_runtime(figure, methods, plan)
            else:
                figure.set_size_inches(COLUMN_IN, 8)
                rows = draw_shipped(figure)
            write_csv(plan.out / f"{name}.csv", rows)
            figure.savefig(plan.out / f"{name}.pdf", metadata={"CreationDate": None})
            figure.savefig(plan.out / f"{name}.png")
        yield plan.out / f"{name}.png"
