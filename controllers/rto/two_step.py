"""`TwoStepRTO`: fit the parameters, then optimize the model."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any, Unpack

import numpy as np
from scipy.optimize import least_squares

from pymamodels.checks import Array, fraction, listing
from pymamodels.controllers.rto.at_rest import RestToRest, model_at_rest
from pymamodels.controllers.rto.levels import refuse_levels
from pymamodels.errors import InputError, SolveError
from pymamodels.estimation.estimator import Reading
from pymamodels.estimation.parameters import Parameters
from pymamodels.layers.steady import SteadyLayer
from pymamodels.layers.values import values_of
from pymamodels.loop.settings import FROM_REST_TO_REST, Settings, lists_settings, split_settings
from pymamodels.modeling.process import Process, check_process
from pymamodels.moves import Decision, columns
from pymamodels.solver import BlockSolver
from pymamodels.stages.numeric import Response
from pymamodels.stages.sampled import DEFAULT_SOLVER

_STAYING = 1e-3  # It keeps a parameter that the readings do not show at its last value.
_NOT_HERE = FROM_REST_TO_REST | {"move_penalty": "its filter slows the moves"}


class TwoStepRTO(RestToRest):
    """The classic two-step scheme of Chen and Joseph (1987), as a reference for modifiers.

    Each `step` fits the parameters to the plant's outputs at rest, and solves the block `problem`
    for the optimum of that model. If the model's structure is wrong, that is not the plant's.

    Args:
        process: The model. A dynamic one is taken at rest.
        sample_time: The time between operating points.
        parameters: Those to fit, as names or components.
        filter_gain: The share of the way to the new optimum that a step goes.
        solver: A `SolverFactory` name or a solver.
        settings: `forecast`, `failure_policy` and `checks` of `Controller`, and those of `Terms`,
            without the terminal ones and `move_penalty`.
    """

    remembered = ("problem", "estimates")

    @lists_settings(_NOT_HERE)
    def __init__(
        self,
        process: Process,
        sample_time: float = 1.0,
        *,
        parameters: Sequence[Any],
        filter_gain: float = 0.5,
        solver: Any = DEFAULT_SOLVER,
        **settings: Unpack[Settings],
    ) -> None:
        terms, base = split_settings(check_process(process), settings, _NOT_HERE)
        process.require_economics("real-time optimization")
        model = model_at_rest(process, sample_time, terms, solver)
        refuse_levels(model, "TwoStepRTO")
        super().__init__(model, process, **base)
        self._fitted = Parameters(process, parameters, None)
        if not self._fitted.names:
            raise InputError(
                f"parameters: it is empty. Pass some of {listing(process.parameter_names)}."
            )
        self.estimates, self.filter_gain = (
            self._fitted.guesses,
            fraction("filter_gain", filter_gain),
        )
        self.problem = SteadyLayer(model, "problem")
        self.problem.set_objective(self.problem.stages[0].cost, self.problem.add_terms(terms).total)
        self._solver = BlockSolver(self.problem, solver)

    def decide(self, reading: Reading) -> Decision:
        self._fit(reading)
        conditions = self.model.conditions(
            disturbances=reading.disturbances, parameters=self._all(self.estimates)
        )
        self.problem.set_conditions(conditions)
        self.solve(self._solver)
        inputs = reading.inputs + self.filter_gain * (
            values_of(self.problem.input) - reading.inputs
        )
        return Decision(inputs[None], details=columns(self._fitted.names, estimate=self.estimates))

    def _all(self, values: Array) -> Array:
        return np.asarray(self._fitted.fields(values, values)["parameters"])

    def _fit(self, reading: Reading) -> None:
        read = ~np.isnan(reading.outputs) & ~self.model.running_outputs
        sizes, last = self._fitted.sizes, self.estimates
        units = self.model.scales.outputs[read]

        def rest(shares: Array) -> Response:
            drivers = {"inputs": reading.inputs, "disturbances": reading.past_disturbances}
            return self.model.steady(
                self.model.conditions(**drivers, parameters=self._all(shares * sizes))
            )

        def errors(shares: Array) -> Array:
            with suppress(SolveError):
                misses = (rest(shares).outputs - reading.outputs)[read] / units
                return np.append(misses, _STAYING * (shares - last / sizes))
            return np.full(len(units) + len(sizes), np.inf)  # The search then takes a shorter step.

        def slopes(shares: Array) -> Array:
            found = rest(shares).derivative("outputs", "parameters")[read][:, self._fitted.places]
            return np.vstack([found * sizes / units[:, None], _STAYING * np.eye(len(sizes))])

        rest(last / sizes)  # Without a steady state here, the step fails.
        self.estimates = least_squares(errors, last / sizes, slopes).x * sizes
