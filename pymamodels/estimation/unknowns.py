"""What a moving-horizon estimator looks for, and how each of those quantities may change."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from pymamodels.checks import Array, check_mapping, number
from pymamodels.errors import InputError
from pymamodels.stages.numeric import Conditions
from pymamodels.stages.sampled import SampledModel

BoundsByName: TypeAlias = Mapping[str, tuple[float | None, float | None]]
"""(lower, upper) by name. None leaves a side open."""


@dataclass(frozen=True)
class Unknowns:
    """The vector z of the states x, the disturbances d and the estimated parameters p.

    Over a sample, x⁺ = f(x, u, p, B_d d), d⁺ = persistence · d and p⁺ = p, each plus white noise.

    Attributes:
        on_states: B_d.
        on_outputs: C_d.
        parameter_names: Of the estimated parameters.
        persistence: 1 for disturbances that drift, 0 for those that are new in each sample.
        scales: The size of each entry of z.
        noise: The standard deviation of each entry's white noise.
        measurement_noise: The standard deviation of each output.
    """

    model: SampledModel
    on_states: Array
    on_outputs: Array
    parameter_names: tuple[str, ...]
    persistence: float
    scales: Array
    noise: Array
    measurement_noise: Array

    @property
    def parameter_places(self) -> list[int]:
        return [self.model.process.parameter_names.index(name) for name in self.parameter_names]

    def split(self, point: Array) -> list[Array]:
        """The states, the disturbances and the estimated parameters in `point`."""
        states, disturbances = self.on_states.shape
        return [point[:states], point[states:][:disturbances], point[states + disturbances :]]

    def conditions(self, point: Array, inputs: Array, measured: Array) -> Conditions:
        """The model that `point` stands for, under these inputs and measured disturbances."""
        _, disturbances, estimated = self.split(point)
        parameters = self.model.nominal.parameters.copy()
        parameters[self.parameter_places] = estimated
        offsets = self.on_states @ disturbances, self.on_outputs @ disturbances
        return Conditions(inputs, measured, parameters, *offsets)

    def following(self, point: Array, states: Array) -> Array:
        """z one sample after `point` without noise, given the states that the model reaches."""
        _, disturbances, estimated = self.split(point)
        return np.concatenate([states, self.persistence * disturbances, estimated])


def read_bounds(
    setting: str, given: BoundsByName | None, names: list[str]
) -> dict[str, tuple[float, float]]:
    """Check bounds by name, and turn open sides into infinities."""
    bounds = {}
    for name, pair in check_mapping(setting, given, names).items():
        place = f"{setting}[{name!r}]"
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise InputError(f"{place}: got {pair!r}. Pass (lower, upper); None leaves one open.")
        lower = -np.inf if pair[0] is None else number(place, pair[0])
        upper = np.inf if pair[1] is None else number(place, pair[1])
        if not lower < upper:
            raise InputError(f"{place}: {pair!r} leaves no room. Pass lower below upper.")
        bounds[name] = lower, upper
    return bounds
