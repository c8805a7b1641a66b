"""The parameters that an estimator looks for."""

from typing import Any

import numpy as np

from pymamodels.checks import Array, PerName, check_names
from pymamodels.errors import InputError
from pymamodels.modeling.process import Process

_MOST_SHRINKING = 0.3  # What is left of a parameter after one update, at least.


class Parameters:
    """Their `names`, `places` among all, first `guesses`, `sizes`, and `noise` in a sample."""

    def __init__(self, process: Process, given: Any, noise: PerName | None) -> None:
        if isinstance(given, str | dict) or not hasattr(given, "__iter__"):
            raise InputError(f"parameters: got {given!r}. Pass a list of names.")
        self.names = tuple(dict.fromkeys(process.source.named("parameters", list(given))))
        check_names("parameters", self.names, process.parameter_names)
        self._all = process.parameter_values
        self.places = [process.parameter_names.index(name) for name in self.names]
        self.guesses: Array = self._all[self.places]
        self.sizes: Array = np.where(self.guesses == 0, 1.0, np.abs(self.guesses))
        usual = self.sizes / 1000
        self.noise = process.source.per_name("parameter_noise", noise, self.names, usual)

    def moved(self, values: Array, change: Array) -> Array:
        """A linearized update overshoots from far off, and may not change a sign in one step."""
        crosses = (values * (values + change) < _MOST_SHRINKING * values**2) & (
            np.abs(values) > 1e-3 * self.sizes
        )
        return np.where(crosses & (self.guesses != 0), _MOST_SHRINKING * values, values + change)

    def fields(self, values: Array, deviations: Array) -> dict[str, Any]:
        """Those of an `Estimate`."""
        parameters, spread = self._all.copy(), np.full(len(self._all), np.nan)
        parameters[self.places], spread[self.places] = values, deviations
        return {"parameters": parameters, "parameter_deviations": spread}
