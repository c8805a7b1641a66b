"""`TrackingMPC`: model predictive control that reaches its setpoints without offset."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pymamodels.checks import Array, PerName, by_name, check_mapping, finite, per_name
from pymamodels.controllers.tracking.problems import (
    TrackingProblem,
    TrackingTarget,
    tracked_names,
    unit_weights,
)
from pymamodels.estimation.default import estimator_or_default
from pymamodels.estimation.estimator import Estimator, Reading
from pymamodels.layers.layer import assign, values_of
from pymamodels.loop.controller import Controller
from pymamodels.loop.moves import Decision, FailurePolicy
from pymamodels.loop.schedules import Schedule, Schedules
from pymamodels.modeling.process import Process
from pymamodels.solver import BlockSolver
from pymamodels.stages.collocation import Collocation
from pymamodels.stages.numeric import Conditions
from pymamodels.stages.sampled import DEFAULT_SOLVER, SampledModel

_SHORTEST_HORIZON, _LONGEST_HORIZON = 10, 40
# What is left of the barrier nudges a free input in every sample, and the nudges add up.
_TARGET_OPTIONS = {"tol": 1e-10}


class TrackingMPC(Controller):
    """Offset-free setpoint tracking.

    Each step estimates the states and offsets, solves the block `target` for the steady state
    within the limits that is nearest to the setpoints, and the block `problem` for the way there.

    Args:
        process: The controller's model. It needs no economics.
        sample_time: In the model's unit of time. Optional unless the model is continuous.
        horizon: In samples. The default is the model's settling time, kept between 10 and 40.
        setpoints: A schedule for some outputs or inputs. Without any, the inputs stay.
        control_horizon: The number of free moves. The default is all.
        tracking_penalty: The cost of each output's and input's squared error. By default each
            costs the same across its range, but an input on the way to its target a tenth.
        move_penalty: The cost of each input's squared move. By default a move across the range
            costs as much as an output's error across its range.
        estimator: The state estimator, with the default of `OffsetFreeEMPC`.
        move_limits: The largest change of each input in one sample.
        forecast: Schedules of measured disturbances that are known ahead.
        collocation: The grid within a sample.
        solver: A `SolverFactory` name or a solver.
        failure_policy: What to do when a solve fails.
    """

    remembered = ("target", "problem", "_changed", "_aim")

    def __init__(
        self,
        process: Process,
        sample_time: float | None = None,
        horizon: int | None = None,
        *,
        setpoints: Mapping[str, Schedule] | None = None,
        control_horizon: int | None = None,
        tracking_penalty: PerName | None = None,
        move_penalty: PerName | None = None,
        estimator: Estimator | None = None,
        move_limits: PerName | None = None,
        forecast: Mapping[str, Schedule] | None = None,
        collocation: Collocation | None = None,
        solver: Any = DEFAULT_SOLVER,
        failure_policy: FailurePolicy | None = None,
    ) -> None:
        model = SampledModel(process, sample_time, collocation=collocation, solver=solver)
        super().__init__(
            model,
            estimator=estimator_or_default(estimator, model),
            move_limits=move_limits,
            forecast=forecast,
            failure_policy=failure_policy,
        )
        self._names = names = tracked_names(model)
        self._scheduled = Schedules("setpoints", setpoints, names, self.sample_time)
        self._changed: Array | None = None
        self._aim: Array | None = None
        self._weights = per_name("tracking_penalty", tracking_penalty, names, unit_weights(model))
        if horizon is None:
            horizon = min(max(model.scales.settling_samples, _SHORTEST_HORIZON), _LONGEST_HORIZON)
        self.target = TrackingTarget(model)
        self.problem = TrackingProblem(
            model,
            horizon,
            control_horizon=control_horizon,
            tracking_penalty=tracking_penalty,
            move_penalty=move_penalty,
            move_limits=move_limits,
        )
        self._target_solver = BlockSolver(self.target, solver, options=_TARGET_OPTIONS)
        self._problem_solver = BlockSolver(self.problem, solver)

    def track(self, setpoints: Mapping[str, float]) -> None:
        """Replace all setpoints and their schedules, from the next step on."""
        given = check_mapping("setpoints", setpoints, self._names)
        values = {name: finite(f"setpoints[{name!r}]", value) for name, value in given.items()}
        self._changed = np.array([values.get(name, np.nan) for name in self._names])

    def decide(self, reading: Reading) -> Decision:
        assert self.estimate is not None
        problem, forecast = self.problem, self.forecast(self.problem.horizon)
        setpoints = self._setpoints()
        last_aim = reading.inputs if self._aim is None else self._aim
        conditions = self.estimate.conditions(last_aim, forecast[-1])
        self._aim = self._solve_target(conditions, setpoints)
        at_rest = self.target.stages[0]
        problem.set_conditions(conditions)
        problem.set_start(self.estimate.states, reading.inputs, forecast)
        assign(problem.target, np.concatenate([values_of(at_rest.outputs), self._aim]))
        assign(problem.target_state, values_of(at_rest.end))
        if problem.is_warm:
            problem.shift()
        self.solve(self._problem_solver)
        wanted = by_name((f"{name}_setpoint" for name in self._names), setpoints)
        details = {name: value for name, value in wanted.items() if not np.isnan(value)}
        details |= by_name((f"{name}_target" for name in self.process.input_names), self._aim)
        return Decision(problem.plan(), details=details)

    def _setpoints(self) -> Array:
        """NaN marks what has none."""
        if self._changed is not None:
            return self._changed
        return self._scheduled.at(self.steps_taken, np.full(len(self._names), np.nan))

    def _solve_target(self, conditions: Conditions, setpoints: Array) -> Array:
        target = self.target
        target.set_conditions(conditions)
        assign(target.previous_target, conditions.inputs)
        assign(target.setpoint, np.nan_to_num(setpoints))
        weights = np.where(np.isnan(setpoints), 0.0, self._weights)
        # Only their ratios count here, and the target's other terms are sized for unit weights.
        assign(target.weight, weights / ((weights / unit_weights(self.model)).max() or 1.0))
        self.solve(self._target_solver)
        return values_of(target.input)
