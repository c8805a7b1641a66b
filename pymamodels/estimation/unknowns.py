"""What a Kalman filter or a moving horizon looks for, and how each quantity may change."""

from collections.abc import Mapping, Sequence
from typing import Any, Protocol, TypeAlias

import numpy as np

from pymamodels.checks import Array, PerName, sides
from pymamodels.errors import InputError
from pymamodels.estimation.disturbances import Augmentation
from pymamodels.estimation.parameters import Parameters
from pymamodels.modeling.process import Process
from pymamodels.stages.numeric import Conditions, Response, Result
from pymamodels.stages.sampled import SampledModel

BoundsByName: TypeAlias = Mapping[str, tuple[float | None, float | None]]
"""(lower, upper) by name. None leaves a side open."""


class Settings(Protocol):
    """Those that both kinds of estimator take."""

    model: SampledModel
    parameters: Sequence[Any]
    measurement_noise: PerName | None
    state_noise: PerName | None
    disturbance_noise: float
    parameter_noise: PerName | None
    initial_uncertainty: PerName | None


class Unknowns:
    """The vector z of the states x, the disturbances d and the estimated parameters p.

    Over a sample, x⁺ = f(x, u, p, B_d d), d⁺ = persistence · d and p⁺ = p, each plus white noise.

    Attributes:
        on_states: B_d.
        on_outputs: C_d.
        parameters: Those that are estimated.
        persistence: 1 for disturbances that drift, 0 for those that are new in each sample.
        scales: The size of each entry of z.
        noise: The standard deviation of each entry's white noise.
        first_deviations: The standard deviation of each entry at the start.
        measurement_noise: The standard deviation of each output.
    """

    def __init__(self, given: Settings, parts: Augmentation, persists: bool = True) -> None:
        self.model, process, scales = given.model, given.model.process, given.model.scales
        self.on_states, self.on_outputs = parts.on_states, parts.on_outputs
        self.parameters = estimated = Parameters(process, given.parameters, given.parameter_noise)
        self.persistence, states = float(persists), process.state_names
        per_name = process.source.per_name
        self.scales = np.concatenate([scales.states, parts.scales, estimated.sizes])
        self.measurement_noise = per_name(
            "measurement_noise", given.measurement_noise, process.output_names, scales.outputs / 200
        )
        of_states = per_name("state_noise", given.state_noise, states, scales.states / 500)
        drift = given.disturbance_noise * parts.scales
        self.noise = np.concatenate([of_states, drift, estimated.noise])
        names, usual = states + estimated.names, 0.3 * np.append(scales.states, estimated.sizes)
        named = per_name("initial_uncertainty", given.initial_uncertainty, names, usual)
        self.first_deviations = np.insert(named, len(states), 50 * drift if persists else drift)

    def split(self, point: Array) -> list[Array]:
        """The states, the disturbances and the estimated parameters in `point`."""
        states, disturbances = self.on_states.shape
        return [point[:states], point[states:][:disturbances], point[states + disturbances :]]

    def conditions(self, point: Array, inputs: Array, measured: Array) -> Conditions:
        """The model that `point` stands for, under these inputs and measured disturbances."""
        _, disturbances, estimated = self.split(point)
        parameters = self.model.nominal.parameters.copy()
        parameters[self.parameters.places] = estimated
        offsets = self.on_states @ disturbances, self.on_outputs @ disturbances
        return Conditions(inputs, measured, parameters, *offsets)

    def following(self, point: Array, states: Array) -> Array:
        """z one sample after `point` without noise, given the states that the model reaches."""
        _, disturbances, estimated = self.split(point)
        return np.concatenate([states, self.persistence * disturbances, estimated])

    def jacobian(self, response: Response, of: Result) -> Array:
        """The derivative of a result by z."""
        by_disturbances = (
            response.derivative(of, "state_offsets") @ self.on_states
            + response.derivative(of, "output_offsets") @ self.on_outputs
        )
        by_parameters = response.derivative(of, "parameters")[:, self.parameters.places]
        return np.hstack([response.derivative(of, "start"), by_disturbances, by_parameters])

    def transition(self, sample: Response) -> Array:
        """The derivative of z at a sample's end by z at its start."""
        transition = np.diag(self.following(np.ones(len(self.scales)), sample.states))
        transition[: len(sample.states)] = self.jacobian(sample, "states")
        return transition


def read_bounds(
    process: Process, setting: str, given: BoundsByName | None, names: list[str]
) -> dict[str, tuple[float, float]]:
    """Check bounds by name, and turn open sides into infinities."""
    bounds = {}
    for name, pair in process.source.mapping(setting, given, names).items():
        place = f"{setting}[{name!r}]"
        lower, upper = sides(place, pair)
        if not lower < upper:
            raise InputError(f"{place}: {pair!r} leaves no room. Pass lower below upper.")
        bounds[name] = lower, upper
    return bounds
