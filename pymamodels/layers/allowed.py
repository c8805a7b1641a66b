"""`AllowedMoves`: bring a move that no block has solved for within the rules of the blocks."""

from collections.abc import Collection, Sequence

import numpy as np
from scipy.optimize import approx_fprime, minimize

from pymamodels.checks import Array
from pymamodels.layers.layer import Layer
from pymamodels.layers.rules import rules_of

SAME = 1e-6
"""Inputs that differ by less than this share of their ranges are the same."""


class AllowedMoves:
    """The moves that keep the bounds, move limits and `Rules` of some layers of one process.

    Args:
        layers: Each one's first inputs stand for the coming move.
        before: The present inputs.
        disturbances: Those of the coming sample.
        freed: Inputs that the layers hold, and that may move all the same.

    Attributes:
        bounds: The lowest inputs in one row, and the highest in another.
        move_limits: The largest change of each input.
    """

    def __init__(
        self,
        layers: Sequence[Layer],
        before: Array,
        disturbances: Array,
        freed: Collection[str] = (),
    ) -> None:
        self._rules, self._before, self._disturbances = (
            list(map(rules_of, layers)),
            before,
            disturbances,
        )
        self.bounds = np.array([[-np.inf], [np.inf]]) * np.ones(len(before))
        self.move_limits = np.full(len(before), np.inf)
        for rules in self._rules:
            self.narrow(rules.bounds(freed), rules.move_limits())

    def narrow(self, bounds: Array, move_limits: Array | float = np.inf) -> None:
        """Add bounds and move limits. These bounds go before the earlier ones."""
        self.bounds = np.clip(self.bounds, *bounds)
        self.move_limits = np.minimum(self.move_limits, move_limits)

    def broken(self, inputs: Array) -> list[str]:
        """The names of the rules that these inputs break, among those that need no model."""
        names, lower, values, upper = self._judge(inputs)
        is_outside = (values < lower) | (values > upper)
        return list(dict.fromkeys(names[at] for at in np.flatnonzero(is_outside)))

    def nearest(self, wanted: Array, predicting: Layer | None = None) -> Array | None:
        """The allowed move that is nearest to `wanted` in shares of the inputs' ranges, or None.

        Rules that one move cannot reach are approached as fast as the move limits permit.

        Args:
            wanted: The inputs.
            predicting: A layer whose model is up to date, and so can judge its other rules too.
        """
        reach = np.clip(self._before + [[-1], [1]] * self.move_limits, *self.bounds)
        inputs: Array | None = np.clip(wanted, *reach)
        if predicting is not None and (rules := rules_of(predicting)).needs_the_model:
            inputs = rules.nearest_by_the_model(np.clip(wanted, *reach), reach)
        if inputs is None or not self.broken(inputs):
            return inputs
        for box in (reach, self.bounds):
            if (found := self._project(inputs, box)) is not None:
                return np.asarray(np.clip(found, *reach))
        return None

    def _judge(self, inputs: Array) -> tuple[list[str], Array, Array, Array]:
        given = inputs, self._before, self._disturbances
        rows = [row for rules in self._rules for row in rules.judge(*given)]
        lower, values, upper = np.array([row[1:] for row in rows], float).reshape(-1, 3).T
        return [row[0] for row in rows], lower, values, upper

    def _project(self, start: Array, box: Array) -> Array | None:
        """It takes no solver of the controller's, since it also serves when that one has failed."""
        is_free, ranges = box[0] < box[1], self._rules[0].process.input_ranges
        if not is_free.any():
            return start
        basis, origin = np.diag(ranges)[:, is_free], np.zeros(is_free.sum())
        _, lower, values, upper = self._judge(start)

        def values_at(shares: Array) -> Array:
            return self._judge(start + basis @ shares)[2]

        slopes = approx_fprime(origin, values_at).reshape(len(values), -1)
        sizes = np.nan_to_num(np.linalg.norm(slopes, axis=1))
        # No free input can help a rule without a slope. Layers often repeat a rule, and the search
        # cannot take an equality twice.
        counts = np.zeros(len(values), bool)
        counts[np.unique(np.c_[lower, values, upper, slopes], axis=0, return_index=True)[1]] = True
        counts &= sizes > 0
        is_equality = counts & (lower == upper)
        has_lower, has_upper = (
            counts & ~is_equality & np.isfinite(each) for each in (lower, upper)
        )
        sizes[~counts] = 1.0

        def misses(shares: Array) -> Array:
            return np.asarray(((values_at(shares) - lower) / sizes)[is_equality])

        def rooms(shares: Array) -> Array:
            now = values_at(shares)
            return np.append(((now - lower) / sizes)[has_lower], ((upper - now) / sizes)[has_upper])

        shares = minimize(
            lambda shares: (shares @ shares, 2 * shares),
            origin,
            method="SLSQP",
            jac=True,
            bounds=((box - start) / ranges).T[is_free],
            constraints=[{"type": "eq", "fun": misses}, {"type": "ineq", "fun": rooms}],
            options={"ftol": 1e-12},
        ).x
        is_met = (np.abs(misses(shares)) < SAME).all() and (rooms(shares) > -SAME).all()
        return start + basis @ shares if is_met else None
