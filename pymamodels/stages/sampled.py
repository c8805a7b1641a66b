"""`SampledModel`: a process at a sample time, as numeric functions with exact derivatives."""

from dataclasses import replace
from functools import cached_property
from typing import Any, Self

from pymamodels.checks import Array, instance, positive
from pymamodels.errors import InputError
from pymamodels.modeling.process import Process, check_process
from pymamodels.stages.collocation import Collocation
from pymamodels.stages.numeric import Conditions, NumericStage, Response
from pymamodels.stages.scales import (
    Scales,
    measure_scales,
    regular_rests,
    settling_samples,
    slowest_pole,
)
from pymamodels.stages.steady_states import SteadyStates

DEFAULT_SOLVER = "ipopt_casadi"
_PARTS = {"sample": "sample_stage", "instant": "_instant_stage", "steady": "_steady_states"}


class SampledModel:
    """A process at a sample time: what layers are built from, and what estimators predict with.

    Args:
        process: The model.
        sample_time: In the model's unit of time. Optional unless the model is continuous.
        collocation: The grid within a sample.
        solver: A `SolverFactory` name or a solver, used where Newton's method fails.
    """

    remembered = ("_last_solutions",)

    def __init__(
        self,
        process: Process,
        sample_time: float | None = None,
        *,
        collocation: Collocation | None = None,
        solver: Any = DEFAULT_SOLVER,
    ) -> None:
        self.process = check_process(process)
        if sample_time is None and process.kind == "continuous":
            raise InputError("sample_time: a continuous model needs one. Pass sample_time=.")
        self.sample_time = positive("sample_time", 1.0 if sample_time is None else sample_time)
        self.collocation = Collocation() if collocation is None else collocation
        instance("collocation", self.collocation, Collocation, "Collocation(degree, elements)")
        self.solver = solver
        self.nominal = Conditions.nominal(process)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        # It holds only compiled functions and starting guesses, so a cloned layer can share it.
        return self

    def conditions(self, **changes: Array) -> Conditions:
        """The nominal conditions, with the given fields of `Conditions` replaced."""
        return replace(self.nominal, **changes)

    def advance(self, states: Array, conditions: Conditions) -> Response:
        """The end of one sample that starts at `states`."""
        return self.sample_stage.solve(states, conditions, self.sample_time)

    def observe(self, states: Array, conditions: Conditions) -> Response:
        """The outputs and the rate of cost at `states`."""
        return self._instant_stage.solve(states, conditions, self.sample_time)

    def steady(self, conditions: Conditions, near: Array | None = None) -> Response:
        """The steady state that the process settles at, or else the one `near` some states."""
        if near is None:
            return self._steady_states.at(conditions)
        return self._steady_states.near(near, conditions)

    def survey(self, states: Array, conditions: Conditions) -> None:
        """Make `scales` allow for one more steady state at which the process is to run."""
        scales, pole = self.scales, slowest_pole(self, states, conditions)
        # With its flow shut a stable process integrates, which says nothing of how it runs.
        if scales.has_steady_state and abs(pole - 1) > 1e-9:
            # A model's optimum may lie in a far slower corner than the plant will ever visit.
            settling = min(settling_samples(pole), 2 * scales.settling_samples)
            self.scales = replace(
                scales,
                is_stable=scales.is_stable and pole < 1,
                settling_samples=max(settling, scales.settling_samples),
            )

    def initial_states(self, conditions: Conditions) -> Array:
        """Where the process starts under `conditions`."""
        process = self.process
        return self.steady(conditions).states if process.starts_steady else process.initial_states

    def linearization_point(self) -> Array:
        """The nominal steady state, or one in mid-range where that has no derivatives, or else
        the initial states.
        """
        for _, rest, _ in regular_rests(self):
            return rest.states
        return self.process.initial_states

    @cached_property
    def scales(self) -> Scales:
        """The sizes and the settling time from which defaults are derived."""
        return measure_scales(self)

    @property
    def _last_solutions(self) -> dict[str, list[Array]]:
        """Newton's method starts from these, so they decide between roots, and the last digits."""
        built = vars(self)
        return {form: built[part].last_solutions for form, part in _PARTS.items() if part in built}

    @_last_solutions.setter
    def _last_solutions(self, saved: dict[str, list[Array]]) -> None:
        for form in _PARTS.keys() & saved.keys():
            getattr(self, _PARTS[form]).last_solutions = saved[form]

    @cached_property
    def sample_stage(self) -> NumericStage:
        return NumericStage(self.process, "sample", self.collocation, self.solver)

    @cached_property
    def _instant_stage(self) -> NumericStage:
        return NumericStage(self.process, "instant", self.collocation, self.solver)

    @cached_property
    def _steady_states(self) -> SteadyStates:
        return SteadyStates(self.process, self.sample_time, self.solver)
