"""Find the curvature constants d and β by searching the inputs and the parameters' ranges."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from pymamodels.checks import Array, by_name, check_names, count, finite, positive
from pymamodels.errors import InputError, SolveError
from pymamodels.modeling.process import Process, check_process
from pymamodels.modifiers.base import derivatives
from pymamodels.modifiers.settled.bounds import measured_limits
from pymamodels.stages.numeric import Conditions
from pymamodels.stages.sampled import SampledModel

_DIFFERENCE = 1e-5
_MOST_CORNERS = 256
_CLIMBS = 2


@dataclass(frozen=True)
class Curvatures:
    """The largest curvatures that were found, for inputs scaled to the interval from 0 to 1.

    Attributes:
        curvature: d for each measured limit.
        mismatch_curvature: β for each measured limit: Marchetti (2017), equation 28.
        cost_curvature: d of the cost. The Lagrangian's is at most this, plus each limit's d times
            its multiplier.
    """

    curvature: dict[str, float]
    mismatch_curvature: dict[str, float]
    cost_curvature: float


def curvature_bounds(
    process: Process,
    parameters: Mapping[str, tuple[float, float]] | None = None,
    *,
    plant: Process | None = None,
    safety_factor: float = 1.0,
    samples: int = 128,
) -> Curvatures:
    """d and β for `RobustBounds`, over all inputs and all plants that `parameters` allows.

    It tries the corners and quasi-random points, and climbs from the best ones. A search can miss
    a narrow peak, and a real plant is in no family of models, so use a `safety_factor`.

    Args:
        process: The optimizer's model.
        parameters: The (lowest, highest) value that each uncertain parameter has in the plant.
        plant: Other equations for the plant, such as a rigorous model, with the same names for the
            inputs and the limits. `parameters` then refers to these.
        safety_factor: It multiplies every result. Marchetti (2017) takes 1.5.
        samples: The least number of quasi-random points.
    """
    check_process(process).require_input_ranges("a search for curvature")
    factor = positive("safety_factor", safety_factor)
    family = _Family(process, process if plant is None else check_process(plant), parameters)
    if plant is None and not family.ranges:
        raise InputError(
            "parameters: none were given, so the plant would equal the model. Pass a range "
            "(lowest, highest) for each uncertain parameter, or pass plant=."
        )
    found = factor * _maxima(family.curvatures, family.size, count("samples", samples))
    spectral, mismatch = np.split(found[1:], 2)
    names = family.limits
    return Curvatures(
        by_name(names, spectral), by_name(names, np.maximum(mismatch, 0.0)), float(found[0])
    )


class _Family:
    """The plants that may be, over the unit cube of scaled inputs and parameters."""

    def __init__(
        self, process: Process, plant: Process, ranges: Mapping[str, tuple[float, float]] | None
    ) -> None:
        self.process, self.limits = process, measured_limits(process)
        check_names("plant", process.input_names, plant.input_names)
        check_names("plant", plant.input_names, process.input_names)
        check_names("plant", self.limits, {*plant.limits, *plant.output_names})
        given = plant.source.mapping("parameters", ranges, plant.parameter_names)
        self.ranges = {name: _range(f"parameters[{name!r}]", pair) for name, pair in given.items()}
        self.size = len(process.input_names) + len(self.ranges)
        self._model, self._plant = SampledModel(process, 1.0), SampledModel(plant, 1.0)
        sides = np.array([process.limits[name] for name in self.limits]).reshape(-1, 2)
        self._has_side = np.isfinite(sides)

    def curvatures(self, point: Array) -> Array:
        """The cost's d, then each limit's d, then each limit's β, at one point of the cube."""
        inputs, shares = np.split(point, [len(self.process.input_names)])
        plant = self._plant.process
        values = by_name(plant.parameter_names, plant.parameter_values)
        for (name, (lowest, highest)), share in zip(self.ranges.items(), shares, strict=True):
            values[name] = lowest + share * (highest - lowest)
        conditions = self._plant.conditions(parameters=np.array(list(values.values())))
        real = self._hessians(self._plant, conditions, inputs)
        modeled = self._hessians(self._model, self._model.nominal, inputs)
        # Towards a lower limit, the plant is worse than the model where it curves down more.
        towards = np.linalg.eigvalsh(real[1:] - modeled[1:])[:, [0, -1]] * [-1, 1]
        mismatch = np.where(self._has_side, towards, -np.inf).max(axis=1)
        return np.concatenate([np.abs(np.linalg.eigvalsh(real)).max(axis=1), mismatch])

    def _hessians(self, model: SampledModel, conditions: Conditions, inputs: Array) -> Array:
        """Central differences of exact gradients, which stay within the inputs' bounds."""
        center = np.clip(inputs, _DIFFERENCE, 1 - _DIFFERENCE)
        rows = [
            self._gradients(model, conditions, center + step)
            - self._gradients(model, conditions, center - step)
            for step in _DIFFERENCE * np.eye(len(center))
        ]
        hessians = np.stack(rows, axis=1) / (2 * _DIFFERENCE)
        return np.asarray(hessians + hessians.transpose(0, 2, 1)) / 2

    def _gradients(self, model: SampledModel, conditions: Conditions, scaled: Array) -> Array:
        own, other = self.process, model.process
        columns = [other.input_names.index(name) for name in own.input_names]
        inputs = np.empty(len(columns))
        inputs[columns] = own.input_lower + scaled * own.input_ranges
        try:
            steady = model.steady(replace(conditions, inputs=inputs))
            cost, *others = derivatives(steady)
        except SolveError as error:
            raise SolveError(
                f"{error} The curvature has no bound there. Narrow the inputs' bounds or the "
                "parameters' ranges."
            ) from None
        rows = dict(zip([*other.limits, *other.output_names], others, strict=True))
        gradients = np.vstack([cost, *(rows[name] for name in self.limits)])
        return np.asarray(gradients[:, columns] * own.input_ranges)


def _range(setting: str, pair: tuple[float, float]) -> tuple[float, float]:
    if np.shape(pair) != (2,) or finite(setting, pair[0]) > finite(setting, pair[1]):
        raise InputError(f"{setting}: got {pair!r}. Pass (lowest, highest).")
    return float(pair[0]), float(pair[1])


def _maxima(function: Callable[[Array], Array], size: int, samples: int) -> Array:
    """The maximum of each entry of `function` over the unit cube."""
    # These take long to import, and only this search needs them.
    from scipy.optimize import minimize
    from scipy.stats.qmc import Sobol

    points = Sobol(size, seed=0).random_base2(int(np.ceil(np.log2(samples))))
    corners = product((0.0, 1.0), repeat=size) if 2**size <= _MOST_CORNERS else points.round()
    points = np.vstack([*corners, points])
    values = np.array([function(point) for point in points])
    best: Array = values.max(axis=0)
    for entry, scale in enumerate(np.maximum(np.abs(values).max(axis=0), 1e-300)):
        for start in points[np.argsort(-values[:, entry])[:_CLIMBS]]:
            climb = minimize(
                lambda point, entry=entry, scale=scale: -function(point)[entry] / scale,
                start,
                method="L-BFGS-B",
                bounds=[(0, 1)] * size,
                options={"eps": 1e-3, "ftol": 1e-5, "maxiter": 20},
            )
            best[entry] = max(best[entry], -climb.fun * scale)
    return best
