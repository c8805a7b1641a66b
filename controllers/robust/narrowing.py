"""Move a tree's scenarios to where the estimator says that the parameters are."""

from typing import TYPE_CHECKING

import numpy as np

from pymamodels.checks import Array, by_name, listing
from pymamodels.errors import InputError
from pymamodels.estimation.estimator import Estimate, Estimator
from pymamodels.estimation.kalman import ExtendedKalmanFilter
from pymamodels.layers.scenarios import Scenarios
from pymamodels.modeling.process import Process
from pymamodels.moves import columns
from pymamodels.results.run import Run

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DEVIATIONS = 4.0
"""The default half width of a range, in standard deviations of the estimate."""
# An estimate that moves has been wrong, so the range also covers where it is heading.
_FOLLOWING, _AHEAD = 0.3, 2.0
_UNINFORMED = 0.9  # Until a deviation has fallen below this share of its first, its range stays.


class Narrowing:
    """Keeps each scenario's place within the ranges, while the ranges follow the estimates.

    Attributes:
        lowest, highest: The present range of each parameter, within the first ones.
    """

    remembered = ("lowest", "highest", "_smoothed", "_largest")

    def __init__(self, scenarios: Scenarios, process: Process, deviations: float) -> None:
        self.names, self.deviations, table = scenarios.names, deviations, scenarios.table(process)
        if not np.ptp(table, axis=0).any():
            raise InputError("narrowing: there is no range to narrow. Pass scenarios=.")
        self._places = [process.parameter_names.index(name) for name in self.names]
        self._first = self.lowest, self.highest = table.min(axis=0), table.max(axis=0)
        centre = np.clip(process.parameter_values[self._places], *self._first)
        sides = np.where(table > centre, self.highest - centre, centre - self.lowest)
        self._shares = (table - centre) / np.where(sides > 0, sides, 1.0)
        self._smoothed: Array = centre
        self._largest: Array = np.zeros(len(centre))

    def usual_estimator(self) -> Estimator:
        """A filter that puts every error down to these parameters, and starts from their ranges."""
        spread = by_name(self.names, (self._first[1] - self._first[0]) / 2)
        moving = [name for name in self.names if spread[name]]
        doubts = {name: spread[name] for name in moving}
        return ExtendedKalmanFilter("none", parameters=moving, initial_uncertainty=doubts)

    def check(self, estimator: Estimator) -> None:
        """Refuse one of the toolkit's estimators that could not narrow anything."""
        is_ours = type(estimator).__module__.startswith("pymamodels.")
        if is_ours and not set(self.names) & set(getattr(estimator, "parameters", ())):
            raise InputError(
                f"estimator: it estimates none of {listing(self.names)}, so nothing can narrow. "
                "Omit it, or pass ExtendedKalmanFilter or MovingHorizonEstimator with parameters=."
            )

    def scenarios_for(self, estimate: Estimate) -> Array:
        """The values, with a row for each branch."""
        values, spread = estimate.parameters[self._places], estimate.parameter_deviations
        deviations = np.full(len(values), np.nan) if spread is None else spread[self._places]
        self._largest = np.fmax(self._largest, deviations)
        heading = _AHEAD * (values - self._smoothed)
        self._smoothed = self._smoothed + _FOLLOWING * (values - self._smoothed)
        is_known = deviations < _UNINFORMED * self._largest
        reach = np.where(is_known, self.deviations * deviations, np.inf)
        self.lowest = np.clip(values + np.minimum(heading, 0.0) - reach, *self._first)
        self.highest = np.clip(values + np.maximum(heading, 0.0) + reach, *self._first)
        centre = np.clip(values, *self._first)
        sides = np.where(self._shares > 0, self.highest - centre, centre - self.lowest)
        return np.asarray(centre + self._shares * sides)

    def report(self, estimate: Estimate) -> tuple[dict[str, float], str]:
        """The columns of a run, and a sentence on any estimate that has left its first range."""
        values = estimate.parameters[self._places]
        details = columns(self.names, estimate=values, lowest=self.lowest, highest=self.highest)
        if estimate.parameter_deviations is None:
            return details, "The estimator gives no parameter_deviations, so the ranges stay whole."
        beyond = np.abs(values - np.clip(values, *self._first))
        is_outside = (beyond > 0) & (self.lowest == self.highest)
        outside = [f"{self.names[at]} = {values[at]:.4g}" for at in np.flatnonzero(is_outside)]
        if not outside:
            return details, ""
        return details, f"The data suggest {listing(outside)}, beyond the scenarios' range."


def plot_ranges(run: Run) -> "Figure":
    """Plot each uncertain parameter's estimate and range, in a run of a tree that narrows."""
    # Importing pyplot is slow, and most runs are never plotted.
    from pymamodels.controllers.robust.plots import draw_ranges
    from pymamodels.results.figures import new_figure

    return draw_ranges(new_figure(), run)
