"""`TrackingMPC`: model predictive control that reaches its setpoints without offset."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import compress
from typing import Any, Unpack

import numpy as np

from pymamodels.checks import Array, count, finite, per_name
from pymamodels.controllers.tracking.problems import (
    TrackingProblem,
    TrackingTarget,
    tracked_names,
    unit_weights,
)
from pymamodels.errors import InputError
from pymamodels.estimation.default import estimator_or_default
from pymamodels.estimation.estimator import Estimator, Reading
from pymamodels.layers.terms.aims import aims_of
from pymamodels.layers.terms.setpoints import Band, Setpoints
from pymamodels.layers.values import assign, values_of, with_open_sides
from pymamodels.loop.barrier import Barrier
from pymamodels.loop.controller import Controller
from pymamodels.loop.settings import Settings, lists_settings, split_settings
from pymamodels.modeling.process import Process, check_process
from pymamodels.moves import Decision, columns
from pymamodels.solver import BlockSolver
from pymamodels.stages.collocation import Collocation
from pymamodels.stages.grid import with_smallest_grid
from pymamodels.stages.numeric import Conditions
from pymamodels.stages.sampled import DEFAULT_SOLVER, SampledModel
from pymamodels.storage.saved import Saved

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
        control_horizon: The number of free moves. The default is all.
        barrier: Keeps IPOPT's barrier parameter at this cost in `problem`; see `Controller`.
        estimator: The state estimator, with the default of `OffsetFreeEMPC`.
        collocation: The grid within a sample.
        solver: A `SolverFactory` name or a solver.
        settings: `forecast`, `failure_policy` and `checks` of `Controller`, and those of `Terms`.
            Outputs and inputs take `setpoints`; without any, the inputs stay. By default each one's
            error and each move costs the same across its range, but an input on the way to its
            target a tenth.
    """

    remembered = (
        "target",
        "problem",
        "_changed",
        "_changed_upper",
        "_replaced",
        "_opening",
        "_aim",
    )

    @lists_settings()
    def __init__(
        self,
        process: Process,
        sample_time: float | None = None,
        horizon: int | None = None,
        *,
        control_horizon: int | None = None,
        barrier: Barrier = "auto",
        estimator: Estimator | None = None,
        collocation: Collocation | None = None,
        solver: Any = DEFAULT_SOLVER,
        **settings: Unpack[Settings],
    ) -> None:
        terms, base = split_settings(check_process(process), settings)
        aims = aims_of(process, terms)
        model = SampledModel(
            process, sample_time, collocation=collocation, solver=solver, aims=aims
        )
        horizon = model.scales.horizon if horizon is None else count("horizon", horizon)
        model = with_smallest_grid(model, horizon, collocation)
        estimator = estimator_or_default(estimator, model)
        super().__init__(model, estimator=estimator, barrier=barrier, **base)
        self._names = names = tracked_names(model)
        self._scheduled = Setpoints(terms.get("setpoints"), names, self.sample_time)
        self._changed: Array | None = None
        self._changed_upper: Array | None = None
        self._replaced: tuple[int, Array] | None = None
        self._opening: list[list[float]] = []  # What was tracked before the first step.
        self._aim: Array | None = None
        penalty = terms.get("tracking_penalty")
        self._weights = per_name("tracking_penalty", penalty, names, unit_weights(model))
        self.target = TrackingTarget(model, **terms)
        self.problem = TrackingProblem(model, horizon, control_horizon=control_horizon, **terms)
        self._acts = model.process.equations.acting_disturbances()
        self._target_solver = BlockSolver(self.target, solver, options=_TARGET_OPTIONS)
        self._problem_solver = BlockSolver(self.problem, solver)

    def track(self, setpoints: Mapping[str, float | Band]) -> None:
        """Replace all setpoints and their schedules by numbers or bands, from the next step on."""
        given = self.process.source.mapping("setpoints", setpoints, self._names)
        totals = compress(self.process.output_names, self.model.running_outputs)
        for name in given.keys() & totals:
            raise InputError(
                f"setpoints: the controller was built with {name} as a total, which it never "
                f"brings to rest. Give {name} a first setpoint in TrackingMPC(setpoints=)."
            )
        for name, each in given.items():
            for side in (each.lower or 0, each.upper or 0) if isinstance(each, Band) else [each]:
                finite(f"setpoints[{name!r}]", side)
        self._changed, self._changed_upper = Setpoints(given, self._names, self.sample_time).at(0)
        self._replaced = self.steps_taken, self._scheduled.at(self.steps_taken)
        if not self.steps_taken:
            self._opening = [self._changed.tolist(), self._changed_upper.tolist()]

    def upgrade_state(self, saved: Saved) -> None:
        """Tracked setpoints come back, unless those that the program starts with were edited."""
        super().upgrade_state(saved)
        step, sides = saved.values.get("replaced") or (0, self._scheduled.at(0))
        is_edited = not np.array_equal(sides, self._scheduled.at(step))
        if self._opening and not self.steps_taken:
            is_edited |= saved.values.get("changed") is None
            is_edited |= saved.values.get("opening", self._opening) != self._opening
        if is_edited:
            for key in ("changed", "changed_upper", "replaced", "opening"):
                saved.pop(key)

    def decide(self, reading: Reading) -> Decision:
        assert self.estimate is not None
        problem, forecast = self.problem, self.forecast(self.problem.horizon)
        setpoints = self._setpoints()
        last_aim = reading.inputs if self._aim is None else self._aim
        conditions = self.estimate.conditions(last_aim, forecast[-1])
        self.target.keep_levels(self.estimate.states)
        outputs, inputs, states = self._targets(conditions, setpoints, forecast)
        self.heads_for(states[-1], replace(conditions, inputs=inputs[-1]))
        self._aim, present = inputs[0], np.append(outputs[0], inputs[0])
        problem.set_conditions(conditions)
        problem.set_start(self.estimate.states, reading.inputs, forecast)
        assign(problem.target, present)
        assign(problem.target_change, np.hstack([outputs[1:], inputs[:-1]]) - present)
        assign(problem.target_state, states[-1])
        if problem.is_warm:
            problem.shift()
        self.solve(self._problem_solver)
        return Decision(problem.plan(), details=self._details(setpoints[0], present))

    def _setpoints(self) -> list[Array]:
        """The lower and upper sides, now and at the end of each sample of the horizon."""
        samples = range(self.steps_taken, self.steps_taken + self.problem.horizon + 1)
        if self._changed is None:
            return list(map(self._scheduled.at, samples))
        upper = self._changed if self._changed_upper is None else self._changed_upper
        return [with_open_sides([self._changed, upper])] * len(samples)

    def _targets(self, given: Conditions, setpoints: list[Array], forecast: Array) -> list[Array]:
        """The reachable outputs, inputs and states, with a row for each of `setpoints`."""
        target, stage = self.target, self.target.stages[0]
        target.set_conditions(given)
        assign(target.previous_target, given.inputs)
        rows = [*forecast, forecast[-1]]
        cases = list(zip(setpoints, rows, strict=True))
        keys, found = [sides.tobytes() + row[self._acts].tobytes() for sides, row in cases], {}
        # The present comes last, so that the block is left with its target.
        for key, (sides, row) in reversed(dict(zip(keys, cases, strict=True)).items()):
            target.set_setpoints(sides, self._weights)
            assign(target.disturbance, row)
            self.solve(self._target_solver)
            found[key] = [values_of(each) for each in (stage.outputs, target.input, stage.end)]
        return [np.array([found[key][part] for key in keys]) for part in range(3)]

    def _details(self, sides: Array, target: Array) -> dict[str, float]:
        """In a band, the setpoint is the value that is nearest to the target."""
        is_free = np.asarray(np.isinf(sides).all(axis=0))
        wanted = zip(self._names, np.clip(target, *sides), is_free, strict=True)
        details = {f"{name}_setpoint": float(value) for name, value, free in wanted if not free}
        names = self.process.input_names
        return details | columns(names, target=target[-len(names) :])
