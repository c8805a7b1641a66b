"""`ScenarioNMPC`: robust NMPC over a scenario tree."""

from typing import Any, Unpack

import numpy as np

from pymamodels.checks import PerName, by_name, count, not_negative, positive
from pymamodels.controllers.robust.lookout import Lookout
from pymamodels.controllers.robust.narrowing import DEVIATIONS, Narrowing
from pymamodels.controllers.robust.specification import Specification
from pymamodels.controllers.robust.tree import (
    Criterion,
    Policy,
    ScenarioChoice,
    ScenarioTree,
    as_scenarios,
)
from pymamodels.errors import InputError
from pymamodels.estimation.default import estimator_or_default
from pymamodels.estimation.estimator import Estimate, Estimator, Reading
from pymamodels.estimation.measured import MeasuredStates, unmeasured_states
from pymamodels.layers.terms.aims import aims_of
from pymamodels.layers.terms.dormant import DormantLimits
from pymamodels.layers.values import assign, values_of
from pymamodels.loop.barrier import Barrier
from pymamodels.loop.controller import Controller
from pymamodels.loop.settings import Settings, lists_settings, split_settings
from pymamodels.modeling.process import Process, check_process
from pymamodels.moves import Decision
from pymamodels.solver import BlockSolver
from pymamodels.stages.collocation import Collocation
from pymamodels.stages.grid import with_smallest_grid
from pymamodels.stages.sampled import DEFAULT_SOLVER, SampledModel

# Many limits of a tree change between active and inactive from one step to the next.
_WARM_BARRIER = 1e-5
_USUAL_HORIZON = 20
_ANOTHER = "start_batch() begins another."


class ScenarioNMPC(Controller):
    """Multi-stage NMPC and its relatives: Lucia (2014). With one scenario it is plain NMPC.

    Each step solves the block `tree` from the estimated states. The arguments from `scenarios` to
    `control_horizon` are those of `ScenarioTree`.

    Args:
        process: The controller's model.
        sample_time: In the model's unit of time. Optional unless the model is continuous.
        horizon: K, in samples. The default is 20 more than the model's dead time.
        batch_length: The batch ends after so many samples. The horizon, by default as long, shrinks
            to that end, and the terminal terms apply there once it is in sight.
        narrowing: Moves the scenarios to the estimator's confidence region in each step, within
            their first ranges. True takes four standard deviations, and a number so many.
        bias_gain: Each step moves the tree's setpoints by this share of their measured errors.
        barrier: Where IPOPT's barrier parameter stays; see `Controller`.
        estimator: The state estimator. The default takes the measurements as they are if every
            state is an output, and is otherwise that of `OffsetFreeEMPC`. With `narrowing` it is a
            Kalman filter on the uncertain parameters.
        collocation: The grid within a sample.
        solver: A `SolverFactory` name or a solver.
        settings: `forecast`, `failure_policy` and `checks` of `Controller`, and those of `Terms`:
            moves, limits, setpoints, terminal cost and limits.
    """

    remembered = ("tree", "narrowing", "_batch_start", "_lookout", "_specification")

    @lists_settings()
    def __init__(
        self,
        process: Process,
        sample_time: float | None = None,
        horizon: int | None = None,
        *,
        scenarios: ScenarioChoice = None,
        policy: Policy = "multi-stage",
        criterion: Criterion = "expected",
        variability_penalty: PerName | None = None,
        control_horizon: int | None = None,
        batch_length: int | None = None,
        narrowing: bool | float = False,
        bias_gain: float = 0.0,
        barrier: Barrier = "auto",
        estimator: Estimator | None = None,
        collocation: Collocation | None = None,
        solver: Any = DEFAULT_SOLVER,
        **settings: Unpack[Settings],
    ) -> None:
        terms, base = split_settings(check_process(process), settings)
        model = SampledModel(
            process,
            sample_time,
            collocation=collocation,
            solver=solver,
            aims=aims_of(process, terms),
            may_be_batch=True,
        )
        self.bias_gain = not_negative("bias_gain", bias_gain)
        if self.bias_gain and not terms.get("setpoints"):
            raise InputError("bias_gain: there is no setpoint to correct. Pass setpoints=.")
        self.batch_length = None if batch_length is None else count("batch_length", batch_length)
        if horizon is None:
            horizon = self.batch_length or _USUAL_HORIZON + model.scales.idle_samples
        if control_horizon is None:
            horizon = min(count("horizon", horizon), self.batch_length or horizon)
        scenarios = as_scenarios(process, scenarios)
        model = with_smallest_grid(model, sum(scenarios.widths(horizon)), collocation)
        self.tree = ScenarioTree(
            model,
            horizon,
            scenarios,
            policy=policy,
            criterion=criterion,
            variability_penalty=variability_penalty,
            control_horizon=control_horizon,
            is_batch=batch_length is not None,
            **terms,
        )
        self.narrowing, self._batch_start = None, 0
        if narrowing is not False:
            deviations = DEVIATIONS if narrowing is True else positive("narrowing", narrowing)
            self.narrowing = Narrowing(scenarios, model.process, deviations)
            estimator = estimator or self.narrowing.usual_estimator()
        if estimator is None and not unmeasured_states(model):
            estimator = MeasuredStates()
        estimator = estimator_or_default(estimator, model)
        super().__init__(model, estimator=estimator, barrier=barrier, **base)
        if self.narrowing is not None and self.estimator is not None:
            self.narrowing.check(self.estimator)
        self._lookout, self._specification = Lookout(horizon), Specification(self.tree)
        self._dormant = DormantLimits(self.tree)
        self._solver = BlockSolver(self.tree, solver, warm_options={"mu_init": _WARM_BARRIER})

    def start_batch(self) -> None:
        """Begin another batch from the model's initial values, with the parameters as learned.

        The setpoints' schedules start again, and a forecast goes on.
        """
        assert self.estimator is not None
        self.estimator.restart()
        self.supervisor.restart()
        self._specification.restart()
        self.estimate, self.inputs, self._spare_plan = (
            None,
            self.process.initial_inputs,
            self._spare_plan[:0],
        )
        self._batch_start, self.tree.is_warm = self.steps_taken, False

    def decide(self, reading: Reading) -> Decision:
        assert self.estimate is not None
        tree, forecast = self.tree, self.forecast(self.tree.horizon)
        if tree.batch is not None and self.batch_length is not None:
            if (left := self._batch_start + self.batch_length - reading.step) <= 0:
                ends, verdict = self._specification.judge(reading, self.estimate, since=-left)
                said = "The batch is over, and the inputs stay.", verdict, _ANOTHER
                return Decision(
                    reading.inputs[None], "finished", " ".join(filter(None, said)), ends
                )
            tree.batch.set_samples_left(left)
        tree.set_conditions(self.estimate.conditions(reading.inputs, forecast[0]))
        tree.set_start(self.estimate.states, reading.inputs, forecast)
        if self.bias_gain:
            self._correct_setpoints(reading, self.estimate)
        details, message = dict[str, float](), ""
        if self.narrowing is not None:
            assign(tree.realization, self.narrowing.scenarios_for(self.estimate))
            details, message = self.narrowing.report(self.estimate)
        if tree.is_warm and not self._solver.is_prepared:
            tree.shift()
        self._solve_tree()
        last = tree.stage_at[tree.nominal_path[tree.samples_left - 1]]
        self.heads_for(values_of(last.end), tree.conditions_at(last.ports))
        return Decision(tree.plan(), message=message, details=details)

    def _specification_due(self, is_stopped: bool) -> dict[str, tuple[float, float]]:
        left = (self.batch_length or np.inf) - self._setpoint_step()
        return self._specification.limits() if left == 0 or (is_stopped and left > 0) else {}

    def _setpoint_step(self) -> int:
        return self.steps_taken - self._batch_start

    def _solve_tree(self) -> None:
        solver, lookout = self._solver, self._lookout
        solver.looks_elsewhere = lookout.is_due
        self.solve(solver)
        while self._dormant.wake():
            self.solve(solver)
        # The costs of a horizon that shrinks cannot be compared.
        if self.tree.batch is None and solver.outcome is not None:
            lookout.note(solver.outcome.objective)
        solver.looks_elsewhere = lookout.is_due  # For `prepare`.

    def _correct_setpoints(self, reading: Reading, estimate: Estimate) -> None:
        """The bias term of Lucia (2014), section 4."""
        tree, process = self.tree, self.process
        now = by_name(process.input_names, reading.inputs)
        now |= by_name(process.state_names, estimate.states)
        now |= by_name(process.output_names, reading.outputs)
        now |= {state: now[name] for state, name in process.equations.output_of_state().items()}
        errors = np.nan_to_num(tree.setpoint_term.errors(self._setpoint_step(), now))
        assign(tree.setpoint_bias, values_of(tree.setpoint_bias) + self.bias_gain * errors)
