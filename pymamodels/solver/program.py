"""Assemble the kernels of a recording into one scaled NLP with sparse derivatives."""

from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import casadi
import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csc_matrix

from pymamodels.checks import Array
from pymamodels.solver.buffered import BufferedFunction
from pymamodels.solver.kernel import count_of_zeros, shared_kernel
from pymamodels.solver.recording import Group, Recording
from pymamodels.solver.scaling import Scaling

Indices: TypeAlias = NDArray[np.intp]


class Data(NamedTuple):
    """What a solve is given, scaled. Bounds and limits have a lower and an upper row."""

    parameters: Array
    bounds: Array
    limits: Array


class Point(NamedTuple):
    """A solution, with its multipliers as CasADi has them: positive at an upper side."""

    unknowns: Array
    of_bounds: Array
    of_rows: Array


class _Tapes:
    """Some tapes of a group, with a row for each. Places refer to the recording."""

    def __init__(self, group: Group, chosen: Any = slice(None)) -> None:
        self.shape, self.rows = group.shape, np.array(group.rows, dtype=int)[chosen]
        self.places = np.array(group.leaves, dtype=int).reshape(len(group.rows), -1)[chosen]
        numbers = np.array(group.numbers, dtype=float).reshape(len(group.rows), -1)[chosen]
        varies = (numbers != numbers[0]).any(axis=0)
        self.constants = tuple(None if varies[at] else each for at, each in enumerate(numbers[0]))
        self._varying = numbers[:, varies]

    def points(self, leaves: Any) -> Any:
        """A kernel's argument, with a column for each tape."""
        return casadi.vertcat(_gather(leaves, self.places), casadi.DM(self._varying.T))


class Zeros:
    """Tells in which groups of a recording a zero switches off a term. The objective's is last.

    Attributes:
        are_possible: For each group, whether it has any such term.
    """

    def __init__(self, recording: Recording, free: Indices) -> None:
        self._is_known = np.ones(len(recording.leaves), dtype=bool)
        self._is_known[free] = False
        leaves, counts = casadi.MX.sym("leaves", len(recording.leaves)), []
        for tapes in map(_Tapes, [*recording.groups, recording.objective_group]):
            is_known = tuple(self._is_known[tapes.places].any(axis=0).tolist())
            if (count := count_of_zeros(tapes.shape, tapes.constants, is_known)) is None:
                counts.append(casadi.MX(0))
            else:
                counts.append(casadi.sum2(count.map(len(tapes.rows))(tapes.points(leaves))))
        function = casadi.Function("zeros", [leaves], [casadi.densify(_stack(counts))])
        self._counts = BufferedFunction(function)
        self.are_possible = np.array([not each.is_zero() for each in counts])

    def groups(self, values: Array) -> NDArray[np.bool_]:
        """At these values of the leaves."""
        return np.asarray(self._counts(np.where(self._is_known, values, np.nan))[0] > 0)


class _Batch:
    """One kernel, applied to some tapes."""

    def __init__(
        self, tapes: _Tapes, is_free: NDArray[np.bool_], leaves: Any, is_guarded: bool
    ) -> None:
        size, rows, places, point = len(tapes.rows), tapes.rows, tapes.places, tapes.points(leaves)
        is_ever_free = tuple(is_free[places].any(axis=0).tolist())
        kernel = shared_kernel(tapes.shape, tapes.constants, is_ever_free, is_guarded)
        self.rows = rows.ravel()
        self.values = casadi.vec(kernel.values.map(size)(point))
        self.values_again, self.slopes = map(casadi.vec, kernel.first.map(size)(point))
        self.slope_rows = rows[:, kernel.jacobian_places[0]].ravel()
        self.slope_leaves = places[:, kernel.jacobian_places[1]].ravel()
        self.curvature_leaves = np.array([places[:, at].ravel() for at in kernel.hessian_places])
        self._second, self._point, self._rows = kernel.second.map(size), point, rows

    def curvatures(self, weights: Any) -> Any:
        return casadi.vec(self._second(self._point, _gather(weights, self._rows)))


def _batches(
    group: Group, is_free: NDArray[np.bool_], leaves: Any, is_guarded: bool
) -> list[_Batch]:
    tapes = _Tapes(group)
    if not is_guarded:
        return [_Batch(tapes, is_free, leaves, False)]
    # A variable is a switch only in the tapes in which it is fixed.
    patterns = is_free[tapes.places]
    alike = ((patterns == each).all(axis=1) for each in np.unique(patterns, axis=0))
    return [_Batch(_Tapes(group, chosen), is_free, leaves, True) for chosen in alike]


class Program:
    """The NLP for one choice of free variables and of scaling factors.

    Its unknowns are the scaled free leaves, and its parameters are the other leaves.

    Attributes:
        free: The places of the unknowns among the leaves.
        known: The places of the parameters among the leaves.
        live: The constraints that depend on an unknown. Only these go to IPOPT.
        guarded: For each group as `Zeros` has them, whether it allows for terms that are off.
    """

    def __init__(
        self, recording: Recording, free: Indices, scaling: Scaling, guarded: NDArray[np.bool_]
    ) -> None:
        self.free, self.scaling, self.guarded = free, scaling, guarded
        is_free = np.zeros(len(recording.leaves), dtype=bool)
        is_free[free] = True
        self.known = np.flatnonzero(~is_free)
        self._columns = _ranks(free, len(is_free))
        self._inputs = [casadi.MX.sym("x", len(free)), casadi.MX.sym("p", len(self.known))]
        unknowns = self._inputs[0] / casadi.DM(scaling.leaves[free])
        order = np.argsort(np.concatenate([free, self.known]))
        leaves = _gather(casadi.vertcat(unknowns, self._inputs[1]), order[None])
        groups = zip([*recording.groups, recording.objective_group], guarded.tolist(), strict=True)
        *self._batches, self._objective = (
            batch for group, guards in groups for batch in _batches(group, is_free, leaves, guards)
        )
        self._rows = _join([batch.rows for batch in self._batches])
        self._slope_rows = _join([batch.slope_rows for batch in self._batches])
        self._slope_leaves = _join([batch.slope_leaves for batch in self._batches])
        self.live = np.unique(self._slope_rows[is_free[self._slope_leaves]])
        self._live_ranks = _ranks(self.live, len(recording.constraints))

    @cached_property
    def nlp(self) -> Any:
        """The objective and the constraints, as `casadi.nlpsol` takes them."""
        objective = casadi.densify(self._objective.values * self.scaling.objective)
        constraints = self._scaled_rows([batch.values for batch in self._batches])
        return casadi.Function(
            "nlp", self._inputs, [objective, constraints], ["x", "p"], ["f", "g"]
        )

    @cached_property
    def derivatives(self) -> dict[str, Any]:
        """The options by which `casadi.nlpsol` takes ready-made derivatives."""
        return {"grad_f": self._gradient(), "jac_g": self._jacobian(), "hess_lag": self._hessian()}

    def objective(self, unknowns: Array, parameters: Array) -> float:
        """Its value, unscaled."""
        return float(self._objective_value(unknowns, parameters)[0][0])

    def objective_gradient(self, unknowns: Array, parameters: Array) -> Array:
        """Scaled. The next call overwrites it."""
        return self._objective_gradient(unknowns, parameters)[1]

    def bodies(self, unknowns: Array, parameters: Array) -> Array:
        """Every constraint's body, unscaled. The next call overwrites them."""
        return self._bodies(unknowns, parameters)[0]

    def rows(self, unknowns: Array, parameters: Array) -> Array:
        """The scaled bodies of the `live` constraints."""
        return np.asarray((self.bodies(unknowns, parameters) * self.scaling.constraints)[self.live])

    def scaled_limits(self, limits: Array) -> Array:
        """Those of `rows`, from the lower and the upper ones of all constraints."""
        return np.asarray((limits * self.scaling.constraints).take(self.live, axis=1))

    def first_order(self, unknowns: Array, parameters: Array, duals: Array) -> list[Array]:
        """The gradient of the Lagrangian without the bounds' terms, `rows`, and the entries of
        their Jacobian. The next call overwrites them.
        """
        return self._first_order(unknowns, parameters, duals)

    def curvatures(self, unknowns: Array, parameters: Array, duals: Array) -> Array:
        """The upper entries of the Hessian of the Lagrangian. The next call overwrites them."""
        return self._curvatures(unknowns, parameters, 1.0, duals)[0]

    @cached_property
    def patterns(self) -> list[Indices]:
        """The rows and columns of the entries of the Jacobian, and those of `curvatures`."""
        jacobian, hessian = self.derivatives["jac_g"], self.derivatives["hess_lag"]
        found = jacobian.sparsity_out(1), hessian.sparsity_out(0)
        return [np.array(each.get_triplet(), dtype=int).reshape(2, -1) for each in found]

    @cached_property
    def shapes_slopes(self) -> NDArray[np.bool_]:
        """For each parameter, whether the Jacobian depends on it."""
        slopes = self.derivatives["jac_g"](*self._inputs)[1]
        return np.array(casadi.which_depends(slopes, self._inputs[1], 1, False), dtype=bool)

    @cached_property
    def _objective_gradient(self) -> BufferedFunction:
        return BufferedFunction(self.derivatives["grad_f"])

    @cached_property
    def _curvatures(self) -> BufferedFunction:
        return BufferedFunction(self.derivatives["hess_lag"])

    @cached_property
    def _first_order(self) -> BufferedFunction:
        duals = casadi.MX.sym("duals", len(self.live))
        rows, jacobian = self.derivatives["jac_g"](*self._inputs)
        gradient = self.derivatives["grad_f"](*self._inputs)[1] + casadi.mtimes(duals.T, jacobian).T
        results = [casadi.densify(gradient), rows, jacobian]
        return BufferedFunction(casadi.Function("first_order", [*self._inputs, duals], results))

    def rows_without_slope(self, unknowns: Array, parameters: Array) -> Indices:
        """The constraints that have a derivative which is not finite."""
        slopes = casadi.densify(_stack([batch.slopes for batch in self._batches]))
        function = casadi.Function("slopes", self._inputs, [slopes])
        is_bad = ~np.isfinite(BufferedFunction(function)(unknowns, parameters)[0])
        return np.unique(self._slope_rows[is_bad & (self._columns[self._slope_leaves] >= 0)])

    def rows_without_curvature(self, unknowns: Array, parameters: Array) -> Indices:
        """The constraints that share in a second derivative which is not finite."""
        weights = casadi.MX.sym("weights", len(self._rows))
        entries = casadi.densify(_stack([batch.curvatures(weights) for batch in self._batches]))
        function = casadi.Function("curvatures", [*self._inputs, weights], [entries])
        values = BufferedFunction(function)(unknowns, parameters, np.ones(len(self._rows)))[0]
        is_free = _join([self._columns[b.curvature_leaves].min(axis=0) for b in self._batches]) >= 0
        places, rows = np.array(function.jac_sparsity(0, 2).get_triplet(), dtype=int)
        return np.unique(rows[(~np.isfinite(values) & is_free)[places]])

    @cached_property
    def _objective_value(self) -> BufferedFunction:
        value = casadi.densify(self._objective.values)
        return BufferedFunction(casadi.Function("objective", self._inputs, [value]))

    @cached_property
    def _bodies(self) -> BufferedFunction:
        stacked = _stack([batch.values for batch in self._batches])
        bodies = casadi.densify(_gather(stacked, np.argsort(self._rows)[None]))
        return BufferedFunction(casadi.Function("bodies", self._inputs, [bodies]))

    def _scaled_rows(self, values: list[Any]) -> Any:
        ordered = _gather(_stack(values), np.argsort(self._rows)[None, self.live])
        return casadi.densify(ordered * casadi.DM(self.scaling.constraints[self.live]))

    def _gradient(self) -> Any:
        batch, scaling = self._objective, self.scaling
        factors = scaling.objective / scaling.leaves[batch.slope_leaves]
        places = self._columns[batch.slope_leaves], batch.slope_rows
        gradient = _scatter(batch.slopes, factors, places, (len(self.free), 1))
        results = [batch.values_again * scaling.objective, gradient]
        return casadi.Function("gradient", self._inputs, list(map(casadi.densify, results)))

    def _jacobian(self) -> Any:
        rows, leaves = self._slope_rows, self._slope_leaves
        jacobian = _scatter(
            _stack([batch.slopes for batch in self._batches]),
            self.scaling.constraints[rows] / self.scaling.leaves[leaves],
            (self._live_ranks[rows], self._columns[leaves]),
            (len(self.live), len(self.free)),
        )
        values = self._scaled_rows([batch.values_again for batch in self._batches])
        return casadi.Function("jacobian", self._inputs, [values, jacobian])

    def _hessian(self) -> Any:
        weight, multipliers = casadi.MX.sym("weight"), casadi.MX.sym("multipliers", len(self.live))
        scaled = multipliers * casadi.DM(self.scaling.constraints[self.live])
        weights = _gather(casadi.vertcat(0, scaled), self._live_ranks[None] + 1)
        entries = [batch.curvatures(weights) for batch in self._batches]
        entries.append(self._objective.curvatures(weight * self.scaling.objective))
        leaves = np.hstack([each.curvature_leaves for each in [*self._batches, self._objective]])
        columns = self._columns[leaves]
        hessian = _scatter(
            _stack(entries),
            1 / self.scaling.leaves[leaves].prod(axis=0),
            (columns.min(axis=0), columns.max(axis=0)),
            (len(self.free), len(self.free)),
        )
        return casadi.Function("hessian", [*self._inputs, weight, multipliers], [hessian])


def _ranks(chosen: Indices, size: int) -> Indices:
    """Each place's position in `chosen`, or -1."""
    ranks = np.full(size, -1)
    ranks[chosen] = np.arange(len(chosen))
    return ranks


def _join(parts: list[Indices]) -> Indices:
    return np.concatenate([np.empty(0, dtype=int), *parts])


def _stack(columns: list[Any]) -> Any:
    return casadi.vertcat(casadi.MX(0, 1), *columns)


def _gather(column: Any, places: Indices) -> Any:
    """A matrix with a column of entries for each row of `places`."""
    if not places.size:
        return casadi.MX(*places.T.shape)
    # A part that is always zero may have been left out of the nonzeros.
    return casadi.reshape(casadi.densify(column).nz[places.ravel().tolist()], *places.T.shape)


def _scatter(
    entries: Any, factors: Array, places: tuple[Indices, Indices], shape: tuple[int, int]
) -> Any:
    """The sparse matrix that sums `entries * factors` at their places. Place -1 drops an entry."""
    kept = np.flatnonzero((places[0] >= 0) & (places[1] >= 0))
    if not len(kept):
        return casadi.MX(*shape)
    flat, targets = np.unique(places[1][kept] * shape[0] + places[0][kept], return_inverse=True)
    starts = np.searchsorted(flat, np.arange(shape[1] + 1) * shape[0])
    pattern = casadi.Sparsity(*shape, starts.tolist(), (flat % shape[0]).tolist())
    summing = csc_matrix((factors[kept], (targets, kept)), (len(flat), len(factors)))
    layout = casadi.Sparsity(*summing.shape, summing.indptr.tolist(), summing.indices.tolist())
    nonzeros = casadi.mtimes(casadi.DM(layout, casadi.DM(summing.data)), entries)
    return casadi.sparsity_cast(casadi.densify(nonzeros), pattern)
