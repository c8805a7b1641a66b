"""`Guarding`: the one place through which every move leaves a controller."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from pymamodels.checks import Array, listing
from pymamodels.layers.allowed import SAME, AllowedMoves
from pymamodels.layers.horizon import Horizon
from pymamodels.layers.layer import Layer
from pymamodels.layers.values import values_of
from pymamodels.loop.explaining import Explaining
from pymamodels.moves import Decision


class Guarding(Explaining):
    """The part of `Controller` that keeps each move within the bounds, limits and constraints.

    A block's own solution needs only the bounds and move limits, which solvers relax slightly.
    Any other move, such as a probe, a dither, a retreat or a fallback, is replaced by the nearest
    one that the blocks allow.
    """

    _has_fallen_back = False
    _admitted: Array | None = None  # A move that has passed the guard in this step.

    def _start_guard(self) -> None:
        self._has_fallen_back, self._admitted = False, None

    def _guard(self, inputs: Array) -> Array:
        inputs, deciding = self._within_reach(inputs), self._deciding_layer()
        own = None if deciding is None else values_of(deciding.stages[0].ports.inputs)
        if not (self._is_same(inputs, own) or self._is_same(inputs, self._admitted)):
            # To stay is what a controller does when it cannot trust its model.
            predicting = None if self._is_same(inputs, self.inputs) else deciding
            found = self._allowed_moves().nearest(inputs, predicting)
            inputs = next(each for each in (found, own, inputs) if each is not None)
        self._admitted = self._within_reach(inputs)
        return self._admitted

    def _guarded(self, decision: Decision) -> Decision:
        """The decision with its move alone, and with the constraints that have changed that."""
        wanted = self._within_reach(decision.plan[0])
        move, message = self._guard(wanted), decision.message
        if not self._is_same(move, wanted) and (names := self._allowed_moves().broken(wanted)):
            message = f"{message} The move gives way to {listing(names)}.".strip()
        return replace(decision, plan=move[None], message=message)

    def _nudged(self, move: Array, place: int, step: float) -> Array:
        """`move`, with as much of a step on one held input as is allowed."""
        name = self.process.input_names[place]
        allowed = self._allowed_moves(freed=[name])
        is_other = np.arange(len(move)) != place
        allowed.narrow(np.where(is_other, move, [[-np.inf], [np.inf]]))
        found = allowed.nearest(np.where(is_other, move, move + step), self._deciding_layer())
        return move if found is None else found

    def _allowed_moves(self, freed: Collection[str] = ()) -> AllowedMoves:
        layers = [
            layer
            for part in self._parts_that_move()
            for layer in part._own_layers()
            # The first inputs of an orbit belong to a phase, which need not be the coming one.
            if not isinstance(layer, Horizon) or layer.is_given_its_start
        ]
        allowed = AllowedMoves(layers, self.inputs, self.disturbances, freed)
        sides = self.process.input_lower, self.process.input_upper
        bounds = [self._bounds(side, own, freed) for side, own in enumerate(sides)]
        allowed.narrow(np.array(bounds), self.move_limits)
        return allowed

    def _deciding_layer(self) -> Layer | None:
        """The layer that has planned this step's move, if one has."""
        has_horizon = any(isinstance(layer, Horizon) for layer in self._own_layers())
        solver = self._last_solver if not has_horizon else next(reversed(self._planners), None)
        return None if solver is None or self._has_fallen_back else solver.block

    def _within_reach(self, inputs: Array) -> Array:
        """If the present inputs are outside their bounds, the bounds go before the move limits."""
        most = self.move_limits
        reachable = np.clip(inputs, self.inputs - most, self.inputs + most)
        return np.clip(reachable, self.input_lower, self.input_upper)

    def _is_same(self, inputs: Array, other: Array | None) -> bool:
        return other is not None and bool(
            (np.abs(inputs - other) <= SAME * self.process.input_ranges).all()
        )
