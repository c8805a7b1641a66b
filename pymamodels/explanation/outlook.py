"""Where a controller is heading, from a steady state that it has learned or from its plan."""

from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymamodels.checks import Array
from pymamodels.errors import SolveError
from pymamodels.explanation.prices import no_prices, prices_of
from pymamodels.layers.layer import Layer
from pymamodels.layers.steady import ModifiedSteadyLayer
from pymamodels.layers.terms.settings import Terms, without
from pymamodels.layers.values import assign, values_of
from pymamodels.modifiers.base import Modifiers, by_residuals
from pymamodels.modifiers.settled.advice import Advice, Guidance
from pymamodels.solver import BlockSolver
from pymamodels.solver.evaluation import value_of
from pymamodels.stages.sampled import SampledModel

_TRUSTED = 0.2  # As a share of the ranges: how far from its latest point a learned model is used.
_NOT_AT_REST = ("move_limits", "move_penalty", "terminal_cost", "hard_limits")


class Outlook(NamedTuple):
    """The parts of an `Explanation` that depend on the kind of controller."""

    heading: Array
    cost: float
    limits: pd.DataFrame
    gradients: pd.DataFrame


def no_outlook(inputs: Array) -> Outlook:
    return Outlook(inputs, np.nan, no_prices(), _gradient_table({}))


def outlook_of_plan(solver: BlockSolver, is_a_mean: bool = False) -> Outlook:
    """From a solved layer. `is_a_mean` says that its objective is no sum over the samples."""
    layer = solver.block
    nodes = layer.path(layer.nominal)[: layer.samples_left] if hasattr(layer, "path") else [0]
    stages = [layer.stage_at[node] for node in nodes]
    cost = float(np.mean([value_of(stage.cost) for stage in stages]))
    prices = prices_of(solver, 1 if is_a_mean else len(stages))
    return Outlook(values_of(stages[-1].ports.inputs), cost, prices, _gradient_table({}))


class BestRest(ModifiedSteadyLayer):
    """The optimum of the plant as it has been learned, without margins, probes or a step's limit.

    It is a layer of its own, so that explaining changes nothing in the controller.
    """

    def __init__(self, model: SampledModel, terms: Terms) -> None:
        super().__init__(model, "explained_optimum")
        self.guidance = Guidance(self)
        costs = self.add_terms(without(terms, _NOT_AT_REST))
        self.set_objective(self.stages[0].cost, costs.total + self.guidance.penalty())
        self.solver = BlockSolver(self, model.solver)

    def outlook(self, like: Layer, learned: Modifiers, disturbances: Array, step: float) -> Outlook:
        """With the limits and bounds that are in force in the layer `like`."""
        model, place = self.sampled, learned.reference
        self._copy_limits(like, step)
        offsets, reach = (
            learned.offsets + np.zeros(len(learned.slopes)),
            _TRUSTED * self.process.input_ranges,
        )
        self.set_conditions(model.corrected(place, disturbances, offsets))
        self.guidance.follow(
            Advice(learned.slopes, place, learned.curvature, (place - reach, place + reach))
        )
        assign(self.input, np.clip(place, *self.input_bounds()))
        self.initialize()
        found = (
            outlook_of_plan(self.solver) if self.solver.solve(warm=False).ok else no_outlook(place)
        )
        with suppress(SolveError):
            return found._replace(
                gradients=_gradients(model, replace(learned, offsets=offsets), disturbances)
            )
        return found

    def _copy_limits(self, like: Layer, step: float) -> None:
        for name in ("lower_limit", "upper_limit", "back_off"):
            assign(self.component(name), values_of(like.component(name)))
        self.cost_growth.set_value(like.cost_growth.value)
        self.set_time(step)
        self.held_bounds = dict(like.held_bounds)
        for member, pair in zip(self.input.values(), like.input_bounds().T.tolist(), strict=True):
            member.bounds = tuple(pair)
        if self.sampled.levels:
            assign(self.level_aim, values_of(like.stages[-1].end))


def _gradients(model: SampledModel, learned: Modifiers, disturbances: Array) -> pd.DataFrame:
    process, place = model.process, learned.reference
    plain = model.settled(model.conditions(inputs=place, disturbances=disturbances))
    plant = model.settled(model.corrected(place, disturbances, np.asarray(learned.offsets)))
    errors = np.full_like(learned.slopes, np.nan) if learned.errors is None else learned.errors
    kinds: Any = {"cost": [process.economics], "outputs": process.output_names}
    shown = {"cost": [True], "outputs": process.equations.valued_outputs()}
    rows = {}
    for of, names in kinds.items():
        sign, weights = (
            process.economic_value(1.0) if of == "cost" else 1.0,
            by_residuals(model, plant, of),
        )
        modeled, true = (
            plain.derivative(of, "inputs"),
            plant.derivative(of, "inputs") + weights @ learned.slopes,
        )
        doubts = np.sqrt(
            np.where(weights[:, :, None] != 0, (weights[:, :, None] * errors) ** 2, 0.0).sum(axis=1)
        )
        for row in np.flatnonzero(shown[of]):
            for column, by in enumerate(process.input_names):
                rows[names[row], by] = [
                    sign * modeled[row, column],
                    sign * true[row, column],
                    doubts[row, column],
                ]
    return _gradient_table(rows)


def _gradient_table(rows: dict[tuple[str, str], list[float]]) -> pd.DataFrame:
    index = pd.MultiIndex.from_tuples(list(rows), names=["quantity", "input"])
    return pd.DataFrame(list(rows.values()), index, ["model", "plant", "uncertainty"], dtype=float)
