"""The figures of which subcarriers are paired, and at what SNRs. Each shows the first draw beside all draws."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from testbed.studies.figures.style import PAGE_IN, Rows, label, lead, look, setting
from testbed.studies.monte_carlo import Results
from testbed.studies.trial import Trial

BASE = setting(10, path_loss_exponent=3, with_pairs=True)


@dataclass(frozen=True)
class Outcome:
    """One trial on K draws. Pairs are in the order of the first hop."""

    trial: Trial
    matching: np.ndarray
    """(K, N)"""
    snr_db: np.ndarray
    """(K, 2, N): at the relay, and at the destination."""

    @property
    def name(self) -> str:
        return label(self.trial.method, self.trial.case)


@dataclass(frozen=True)
class Pairs:
    paint: Callable[[list[Axes], list[Outcome]], None]

    def trials(self, methods: list[str]) -> list[Trial]:
        return [BASE.changed(method="relay-only"), *(BASE.changed(method=lead(methods), case=case) for case in (1, 2))]

    def draw(self, figure: Figure, methods: list[str], results: Results) -> Rows:
        outcomes = [
            Outcome(
                trial,
                np.array([result["matching"] for result in results[trial]]),
                10 * np.log10([result["snr"] for result in results[trial]]),
            )
            for trial in self.trials(methods)
        ]
        figure.set_size_inches(PAGE_IN, 2.4)
        panels = list(figure.subplots(1, 4, width_ratios=(1, 1, 1, 1.3)))
        for panel, outcome in zip(panels, outcomes, strict=False):
            panel.set_title(f"{outcome.name}: first draw")
        panels[3].set_title(f"All {len(outcomes[0].matching)} draws")
        self.paint(panels, outcomes)
        return [
            {"method": outcome.trial.method, "case": outcome.trial.case, "draw": draw, "first_hop": p, "second_hop": q}
            | {"relay_snr_db": outcome.snr_db[draw, 0, p], "destination_snr_db": outcome.snr_db[draw, 1, p]}
            for outcome in outcomes
            for (draw, p), q in np.ndenumerate(outcome.matching)
        ]


def paint_balance(panels: list[Axes], outcomes: list[Outcome]) -> None:
    shown_db = np.array([outcome.snr_db[0] for outcome in outcomes])
    methods = [outcome.trial.method for outcome in outcomes]
    for panel, outcome in zip(panels, outcomes, strict=False):
        places = np.arange(outcome.matching.shape[1])
        panel.bar(places - 0.19, outcome.snr_db[0, 0], 0.38, color="0.3", edgecolor="k", label="At the relay")
        panel.bar(
            places + 0.19,
            outcome.snr_db[0, 1],
            0.38,
            color="w",
            edgecolor="k",
            hatch="////",
            label="At the destination",
        )
        panel.set_xticks(places, [f"{p}\u2192{q}" for p, q in enumerate(outcome.matching[0])])
        panel.set(xlabel="Pair of subcarriers", ylim=(0, 1.08 * shown_db.max()))
        gaps_db = np.sort(np.abs(np.diff(outcome.snr_db, axis=1)).ravel())
        shares = np.linspace(0, 100, len(gaps_db) + 1)[1:]
        style = look(outcome.trial.method, outcome.trial.case, methods)
        panels[3].plot(gaps_db, shares, markevery=0.15, **style)
    panels[0].set_ylabel("SNR (dB)")
    panels[0].figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower left", ncols=2)
    panels[3].set(xlabel="Gap within a pair (dB)", ylabel="Pairs within this gap (%)", ylim=(0, 103))
    panels[3].legend(loc="lower right", handlelength=2.2)


def paint_matching(panels: list[Axes], outcomes: list[Outcome]) -> None:
    size = outcomes[0].matching.shape[1]
    for panel, outcome in zip(panels, outcomes, strict=False):
        for p, q in enumerate(outcome.matching[0]):
            panel.plot([0, 1], [p, q], "ko-")
            panel.text(-0.13, p, f"{outcome.snr_db[0, 0, p]:.1f} dB", ha="right", va="center", fontsize=7)
            panel.text(1.13, q, f"{outcome.snr_db[0, 1, p]:.1f} dB", ha="left", va="center", fontsize=7)
        panel.set(xlim=(-1.15, 2.15), ylim=(size - 0.5, -0.5), yticks=range(size))
        panel.set_xticks([0, 1], ["Hop 1", "Hop 2"])
        panel.grid(False)
    panels[0].set_ylabel("Subcarrier")
    for outcome, shift, colour in zip(outcomes[1:], (-0.19, 0.19), ("0.3", "w"), strict=True):
        moved = (outcome.matching != outcomes[0].matching).sum(axis=1)
        shares = 100 * np.bincount(moved, minlength=size + 1) / len(moved)
        panels[3].bar(np.arange(size + 1) + shift, shares, 0.38, color=colour, edgecolor="k", label=outcome.name)
    panels[3].set(xlabel="Pairs that differ from relay-only", ylabel="Draws (%)", xticks=range(size + 1))
    panels[3].set_ylim(top=1.35 * panels[3].get_ylim()[1])
    panels[3].legend(loc="upper left", handlelength=1.5)
