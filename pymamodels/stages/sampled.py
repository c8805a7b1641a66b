"""`SampledModel`: a process at a sample time, with the scales from which defaults are derived."""

import copy
from collections.abc import Collection
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np

from pymamodels.checks import Array, Mask
from pymamodels.errors import SolveError
from pymamodels.stages.collocation import Collocation
from pymamodels.stages.dynamics import DEFAULT_SOLVER, Dynamics
from pymamodels.stages.modes import settling_samples, slowest_pole, stabilizing_gain
from pymamodels.stages.numeric import Conditions, Response
from pymamodels.stages.scales import Scales, measure_scales, regular_rests
from pymamodels.stages.sizing import Sizes, measure_sizes, trial_run

__all__ = ["DEFAULT_SOLVER", "SampledModel"]


class SampledModel(Dynamics):
    """A process at a sample time: what layers are built from, and what estimators predict with.

    Args:
        process: The model.
        sample_time: In the model's unit of time. Optional unless the model is continuous.
        collocation: The grid within a sample.
        solver: A `SolverFactory` name or a solver, used where Newton's method fails.
        aims: What setpoints and terminal terms read, from `aims_of`. An integrating state among
            them is a level. One that nothing reads or limits is a total, and never rests.
        may_be_batch: Whether a total that acts on the process rules a steady state out, as the
            volume of a fed batch does. Otherwise it counts as constant in a steady state.
    """

    remembered = ("heading",)
    heading: Array | None = None
    """The steady state that a model which is not stable is meant to run at."""

    @cached_property
    def scales(self) -> Scales:
        """The sizes and the settling time from which defaults are derived."""
        return measure_scales(self)

    @cached_property
    def sizes(self) -> Sizes:
        """By which layers scale their variables and equations."""
        return measure_sizes(self, self.scales, trial_run(self))

    @cached_property
    def feedback(self) -> Array:
        """L, with which a copy of the model follows any plant; zero if the model is stable.

        The copy's state offsets are L e, where e is the plant's outputs minus its own. At rest,
        the model with those state offsets and the output offsets e agrees with the plant.
        """
        return self._gain_at(*self.working_point())

    def outputs_that_matter(self, further: Collection[str] = ()) -> Mask:
        """For each output, whether the economics, a limit or the `feedback` reads it, or it is
        among `further`.
        """
        is_named = [name in further for name in self.process.output_names]
        is_read = np.logical_or(self.process.equations.valued_outputs(), is_named)
        return np.asarray(is_read | self.feedback.any(axis=0))

    def on_grid(self, collocation: Collocation) -> Self:
        """The same model on another grid. It keeps all that was found out about the process."""
        if collocation == self.collocation:
            return self
        other = copy.copy(self)
        other.collocation, other._foreseen = collocation, None
        vars(other).pop("sample_stage", None)
        return other

    def corrected(self, inputs: Array, disturbances: Array, residuals: Array) -> Conditions:
        """The conditions under which the model agrees with a plant that has these residuals."""
        return self.conditions(
            inputs=inputs,
            disturbances=disturbances,
            state_offsets=self.feedback @ residuals,
            output_offsets=residuals,
        )

    def settled(self, conditions: Conditions) -> Response:
        """The steady state on the branch where the process runs, with any levels held."""
        if self.heading is not None:
            with suppress(SolveError):
                return self.rest(conditions, self.heading)
        return self.rest(conditions)

    def with_totals_as_read(self, states: Array, outputs: Array, conditions: Conditions) -> Array:
        """A total's error only grows, so no offset could hold it. The state takes it at once, and
        so does each state that follows the total.
        """
        if not (read := self.running_outputs & ~np.isnan(outputs)).any():
            return states
        now, moves = self.observe(states, conditions), self._moves_with_totals
        seen = now.derivative("outputs", "start")[read] @ moves
        return np.asarray(states + moves @ np.linalg.lstsq(seen, (outputs - now.outputs)[read])[0])

    @cached_property
    def _moves_with_totals(self) -> Array:
        """For each running state that has a rate, how all states move along with it."""
        transition = self.advance(*self.working_point()).derivative("states", "start")
        is_own = np.isin(self.process.state_names, list(self.process.equations.rates))
        following = self.settling_part(transition) * self.is_running
        return np.asarray(np.linalg.inv(np.eye(len(is_own)) - following))[
            :, self.is_running & is_own
        ]

    def survey(self, states: Array, conditions: Conditions) -> None:
        """Make `scales` and `feedback` allow for one more steady state at which to run."""
        scales, pole = self.scales, slowest_pole(self, states, conditions)
        # With its flow shut a stable process integrates, which says nothing of how it runs.
        if (scales.has_steady_state or self.levels.movable) and abs(pole - 1) > 1e-9:
            # A model's optimum may lie in a far slower corner than the plant will ever visit.
            settling = settling_samples(pole) + scales.dead_samples
            settling = min(settling, 2 * scales.settling_samples)
            self.scales = replace(
                scales,
                is_stable=scales.is_stable and pole < 1,
                settling_samples=max(settling, scales.settling_samples),
            )
            if pole > 1:
                self.feedback, self.heading = self._gain_at(states, conditions), states

    def working_point(self) -> tuple[Array, Conditions]:
        """The `linearization_point`, and the conditions that go with it."""
        for conditions, rest, _ in regular_rests(self):
            return rest.states, conditions
        return self.process.initial_states, self.nominal

    def linearization_point(self) -> Array:
        """The nominal steady state, or one in mid-range where that has no derivatives, or else
        the initial states.
        """
        return self.working_point()[0]

    def _gain_at(self, states: Array, conditions: Conditions) -> Array:
        scales = self.scales
        sizes = scales.states, scales.outputs
        return stabilizing_gain(self, states, conditions, sizes, scales.settling_samples)
