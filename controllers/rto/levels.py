"""What a plant at rest says of a model with integrating levels.

A level rests anywhere, so its reading is no error of the model. The error is the imbalance that the
model has where the plant has none.
"""

from typing import Any

import numpy as np

from pymamodels.checks import Array, listing
from pymamodels.errors import InputError, SolveError
from pymamodels.layers.steady import SteadyLayer
from pymamodels.layers.values import assign, values_of
from pymamodels.stages.numeric import Conditions, Response, Result
from pymamodels.stages.sampled import SampledModel

_NEWTON_STEPS = 25
_NEGLIGIBLE = 1e-9  # As a share of a quantity's scale.


def refuse_levels(model: SampledModel, controller: str) -> None:
    """For a controller that only goes from one operating point to the next."""
    if levels := model.levels.movable:
        raise InputError(
            f"process: {listing(levels)} is a level that integrates, and {controller} has no "
            "feedback that could hold it. Put ModifierAdaptation above a TrackingMPC in "
            "TwoLayerRTO, use OffsetFreeEMPC, or put the level's controller into the model."
        )


def level_readings(model: SampledModel) -> list[str]:
    """For each level, the output that shows it best."""
    if not (levels := model.levels.movable):
        return []
    process, scales, (states, conditions) = model.process, model.scales, model.working_point()
    places = [process.state_names.index(name) for name in levels]
    rest, shown = model.rest(conditions, states), []
    effects = np.abs(rest.derivative("outputs", "start")[:, places]) * scales.states[places]
    effects /= np.where(model.running_outputs, np.inf, scales.outputs)[:, None]
    for level, column in zip(levels, effects.T, strict=True):
        if column.max() < _NEGLIGIBLE:
            raise InputError(
                f"outputs: none shows the level {level}, so nothing can tell whether the plant is "
                "at rest. Add it to the outputs."
            )
        shown.append(
            level if level in process.output_names else process.output_names[column.argmax()]
        )
    return shown


def fit_levels(model: SampledModel, then: Conditions, outputs: Array) -> Array:
    """The residuals e with which the corrected model is at rest, and has the plant's `outputs`.

    They reach the balances as L e, through the model's `feedback`. Newton's method finds them
    together with the levels, which become the model's `heading`.
    """
    process, scales, is_read = model.process, model.scales, ~model.running_outputs
    places, drifting = (
        [process.state_names.index(name) for name in names]
        for names in (model.levels.names, model.levels.drifting)
    )
    sizes = np.append(scales.outputs[is_read], scales.states[places])
    units = np.append(scales.outputs[is_read], scales.states[drifting])
    parts: dict[Result, Any] = {"outputs": is_read, "drifts": slice(None)}
    residuals, states = np.zeros(len(outputs)), model.settled(then).states
    for _ in range(_NEWTON_STEPS):
        rest = model.rest(model.corrected(then.inputs, then.disturbances, residuals), states)
        by_residuals, by_levels = [], []
        for of, rows in parts.items():
            through_states = rest.derivative(of, "state_offsets") @ model.feedback
            by_residuals.append((rest.derivative(of, "output_offsets") + through_states)[rows])
            by_levels.append(rest.derivative(of, "start")[rows])
        slopes = np.hstack([np.vstack(by_residuals)[:, is_read], np.vstack(by_levels)[:, places]])
        errors = np.append((rest.outputs - outputs)[is_read], rest.drifts) / units
        step = np.linalg.lstsq(slopes * sizes / units[:, None], -errors)[0]
        if np.abs(step).max() < _NEGLIGIBLE:
            model.heading = rest.states
            return residuals
        of_residuals, of_levels = np.split(step * sizes, [is_read.sum()])
        states = rest.states.copy()
        states[places] += of_levels
        residuals[is_read] += of_residuals
    raise SolveError(f"No values of {listing(model.levels.names)} agree with the readings.")


def keep_level_readings(problem: SteadyLayer, rest: Response) -> None:
    """Aim at the levels whose readings are those of the last solution. `rest` fits the plant.

    To aim at the model's own levels would move the setpoints with each new residual. The plant
    would then be on its way at the next point, which would change the residual again.
    """
    model, aim = problem.sampled, rest.states.copy()
    if problem.is_warm:
        shown = [model.process.output_names.index(name) for name in level_readings(model)]
        places = [model.process.state_names.index(name) for name in model.levels.movable]
        wanted = (values_of(problem.stages[0].outputs) - rest.outputs)[shown]
        slopes = rest.derivative("outputs", "start")[np.ix_(shown, places)]
        aim[places] += np.linalg.lstsq(slopes, wanted)[0]
    assign(problem.level_aim, model.levels.blend(rest.states, aim))
