"""What a fit found, as one value that the terminal, the JSON, the figure and the files all show."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from controller import Channels, InputError
from controller.fitting.best import BestPattern, best_pattern, mean_db
from controller.fitting.fit import Method, SurfaceFit, Verdict, fit_surface
from testbed.channel_files.scan_channels import to_draws
from testbed.fit.measurements import Measurements


@dataclass(frozen=True, eq=False)
class LinkFindings:
    fit: SurfaceFit
    best: BestPattern
    measured_db: np.ndarray
    """(P,) each row's mean power over the frequencies."""

    def line(self, predict: np.ndarray | None) -> dict[str, Any]:
        fit = self.fit
        measured_db, predicted_db = fit.held_out_db(fit.model)
        line = {
            "held_out_db": round(fit.error_db(fit.model), 3),
            "worst_held_out_db": round(float(np.abs(predicted_db - measured_db).max()), 3),
            "held_out_rows": len(measured_db),
            "mean_held_out_db": round(fit.spread_db(), 3),
            "channels_held_out_db": round(fit.error_db(fit.plain), 3),
            "verdict": fit.verdict.value,
            "method": fit.model.method.value,
            "coupled": fit.coupled,
            "states": self.best.states.tolist(),
            "best_predicted_db": round(self.best.predicted_db, 3),
            "best_was_measured": self.best.measured,
            "best_measured_db": round(float(self.measured_db.max()), 3),
        }
        if predict is not None:
            powers_db = fit.predict_db(predict)
            line["predicted_db"] = mean_db(powers_db).round(3).tolist()
            if powers_db.shape[1] > 1:
                line["predicted_by_frequency_db"] = powers_db.round(3).tolist()
        return line


@dataclass(frozen=True, eq=False)
class Findings:
    """One position's."""

    measurements: Measurements
    links: dict[str, LinkFindings]
    """The first is the one whose best pattern is written."""

    @property
    def first(self) -> LinkFindings:
        return next(iter(self.links.values()))

    @property
    def fixed(self) -> list[int]:
        """The elements that never switch, from 0."""
        return np.flatnonzero(self.first.fit.terms.groups < 0).tolist()

    @property
    def together(self) -> list[list[int]]:
        """Each set of elements that always had the same state."""
        groups = self.first.fit.terms.groups
        return [np.flatnonzero(groups == group).tolist() for group in np.flatnonzero(np.bincount(groups + 1)[1:] > 1)]

    def line(self, predict: np.ndarray | None = None) -> dict[str, Any]:
        """The line of `fit --json`, with the powers that are predicted for (P, M) patterns."""
        measurements = self.measurements
        line = self.first.line(predict) | {
            "unit": measurements.unit,
            "rows": len(measurements.states),
            "shape": list(measurements.surface.shape),
            "fixed_elements": self.fixed,
            "elements_together": self.together,
            "read_as": measurements.read_as,
            "warnings": self.warnings(predict),
        }
        if measurements.position is not None:
            line["position"] = measurements.position
        if len(self.links) > 1:
            line["links"] = {name: each.line(predict) for name, each in self.links.items()}
        return line

    def warnings(self, predict: np.ndarray | None = None) -> list[str]:
        found = []
        for name, each in self.links.items():
            found += [f"on `{name}`, " * (len(self.links) > 1) + text for text in self._doubts(each.fit)]
        terms, rank = self.first.fit.terms, self.first.fit.rank
        if rank < terms.plain - 1:
            found.append(
                f"the patterns tell apart only {rank} of the {terms.plain - 1} gains, so single elements' gains are "
                "uncertain, and the best pattern stays near those measured; add some random patterns"
            )
        if predict is not None and (new := int(terms.is_new(predict).sum())):
            found.append(
                f"{new} of the patterns to predict switch an element that never switched, or part elements that "
                "always switched together, so their powers are guesses"
            )
        return found

    def channels(self, noise_power: float) -> list[Channels]:
        """The plain model, as `to_draws` gives it. Raises InputError if a hop has none."""
        measurements = self.measurements
        learnt = {name: each.fit.links() for name, each in self.links.items() if each.fit.verdict != Verdict.NOTHING}
        draws = to_draws(learnt, measurements.links, measurements.spacing_hz or Channels.subcarrier_spacing_hz)
        return [replace(draw, noise_power_w=noise_power) for draw in draws]

    def _doubts(self, fit: SurfaceFit) -> list[str]:
        found = []
        errors = (
            f"its error on held-out rows is {fit.error_db(fit.model):.2f} dB, and always guessing the mean gives "
            f"{fit.spread_db():.2f} dB"
        )
        if fit.verdict == Verdict.UNCHECKED:
            found.append(
                f"{fit.folds.distinct} different patterns are too few to check a fit of {fit.terms.plain - 1} gains: "
                f"every row is needed, so the held-out error says nothing. Measure {fit.patterns_advised} random ones"
            )
        elif fit.verdict == Verdict.NOTHING:
            found.append(
                f"the fit has learnt nothing: {errors}. The model does not explain the data. {self._causes(fit)}"
            )
        elif fit.verdict == Verdict.POOR:
            found.append(f"the model does not explain the data well: {errors}. {self._causes(fit)}")
        if np.iscomplexobj(next(iter(self.measurements.readings.values()))) and not fit.used_phases:
            found.append("the measured phases do not follow the patterns, so only the magnitudes were fitted")
        if fit.model.method == Method.REGRESSION and fit.verdict != Verdict.NOTHING:
            found.append(
                "the gains come from a linear regression on the magnitude, since phase retrieval did not predict "
                "better. They hold only the part of each gain that is in phase with the mean response"
            )
        return found

    def _causes(self, fit: SurfaceFit) -> str:
        causes = ["the readings may be mostly noise, or belong to other rows", "the room may have moved"]
        if fit.folds.scarce:
            causes.insert(0, f"{fit.folds.distinct} different patterns may be too few ({fit.patterns_advised} will do)")
        if labels := self.measurements.labels:
            causes.insert(0, f"the table may hold several positions (add --by '{labels[0]}')")
        if not fit.terms.two_states:
            causes.append("the states may not reflect as assumed (give --bench, with surface.calibration)")
        return f"Likely causes: {'; '.join(causes)}"


def fit_measurements(source: Path, measurements: Measurements, link: str | None = None) -> Findings:
    """Fits every link, with `link` first."""
    if link and link not in measurements.readings:
        raise InputError(f"--link {link}: choose from {', '.join(measurements.readings)}")
    links = {}
    for name in sorted(measurements.readings, key=lambda name: name != link):
        readings = measurements.readings[name]
        try:
            fit = fit_surface(measurements.states, readings, measurements.surface.table, measurements.neighbours)
        except InputError as error:
            raise InputError(f"{source}: {error}") from None
        links[name] = LinkFindings(fit, best_pattern(fit), mean_db(20 * np.log10(np.abs(readings))))
    return Findings(measurements, links)
