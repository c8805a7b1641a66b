"""A twin of the model at rest, whose constants may be other than the user wrote."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from pymamodels.checks import Array
from pymamodels.errors import SolveError
from pymamodels.modeling.constants import with_free_constants
from pymamodels.modifiers.settled.modeled import Modeled, scaled
from pymamodels.stages.collocation import Collocation
from pymamodels.stages.numeric import NumericStage, Response
from pymamodels.stages.sampled import SampledModel
from pymamodels.stages.scales import regular_rests

# A constant is in doubt by about a factor of two, or by what moves an output by this share of its
# scale if that is less, as with an activation energy.
_WIDEST_DOUBT, _LARGEST_EFFECT = 0.7, 0.3
_NO_EFFECT = 1e-6
# These bound the time. With more, the constants with the least effect stay as they are.
_MOST_CONSTANTS, _MOST_VARIABLES = 60, 400


class Twin:
    """Solves the model with each uncertain constant times exp(`doubts` × its shift).

    A shift is thus in prior standard deviations, and no constant changes its sign. A model that is
    not stable has no such constants, since its residuals are no plain difference of outputs.

    Attributes:
        constants: Their values in the user's model.
    """

    def __init__(self, model: SampledModel) -> None:
        self.model, process = model, model.process
        self.constants: Array = np.empty(0)
        self._known: dict[bytes, tuple[Response, Modeled]] = {}
        size = len(process.state_names) + len(process.algebraic_names)
        if model.scales.is_stable and size <= _MOST_VARIABLES:
            freed = with_free_constants(process)
            self._stage = NumericStage(freed, "steady", Collocation(1), model.solver)
            self._values, self._doubts = freed.parameter_values, np.eye(len(freed.parameter_values))
            with suppress(SolveError):
                self._choose_constants()

    def at(self, inputs: Array, disturbances: Array, shifts: Array) -> Modeled:
        """The steady state on the branch of the nearest place that was kept."""
        return self._solve(np.append(inputs, disturbances), shifts)[1]

    def keep(self, places: Array, shifts: Array) -> tuple[Array, Array]:
        """The outputs and effects at each row of inputs and disturbances, which are then kept."""
        self._known = {row.tobytes(): self._solve(row, shifts) for row in places}
        found = [self._known[row.tobytes()][1] for row in places]
        return np.array([each.outputs for each in found]), np.array([f.effects for f in found])

    def forget(self) -> None:
        """Start again from the branch of the user's own model."""
        self._known = {}

    def _choose_constants(self) -> None:
        unmoved = np.zeros(len(self._values))
        rests = [(given.inputs, given.disturbances) for given, _, _ in regular_rests(self.model)]
        found = [np.abs(self.at(*each, unmoved).effects).max(axis=0) for each in rests]
        effects = np.mean(found, axis=0)
        chosen = np.sort(np.argsort(-effects, kind="stable")[:_MOST_CONSTANTS])
        chosen = chosen[effects[chosen] > _NO_EFFECT]
        doubts = np.minimum(_WIDEST_DOUBT, _LARGEST_EFFECT / effects[chosen])
        self._doubts, self.constants = self._doubts[:, chosen] * doubts, self._values[chosen]

    def _solve(self, place: Array, shifts: Array) -> tuple[Response, Modeled]:
        model, stage, count = self.model, self._stage, len(self.model.process.input_names)
        given = model.conditions(inputs=place[:count], disturbances=place[count:])
        values = self._values * np.exp(self._doubts @ shifts)

        def knowns(parameters: Array) -> Array:
            conditions = replace(given, parameters=parameters)
            return stage.pack(model.process.initial_states, conditions, model.sample_time)

        wanted, known = knowns(values), self._known.get(place.tobytes()) or self._nearest(place)
        if known and np.array_equal(known[0].knowns, wanted):
            return known
        if known:
            solution = stage.follow(known[0].solution, known[0].knowns, wanted)
        else:
            solution = stage.follow(model.settled(given).solution, knowns(self._values), wanted)
        if solution is None:
            raise SolveError("With its fitted constants the model has no steady state there.")
        rest = Response(stage, solution, wanted)
        return rest, scaled(rest, model.scales.outputs, values[:, None] * self._doubts)

    def _nearest(self, place: Array) -> tuple[Response, Modeled] | None:
        if not self._known:
            return None
        keys, ranges = list(self._known), self.model.process.input_ranges
        places = np.frombuffer(b"".join(keys)).reshape(len(keys), -1)
        apart = (places - place)[:, : len(ranges)] / ranges
        return self._known[keys[int((apart**2).sum(axis=1).argmin())]]
