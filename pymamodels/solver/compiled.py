"""Fast values and Jacobians of Pyomo expressions, at points given as arrays."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import casadi
import numpy as np
from pyomo.core.expr.calculus.diff_with_pyomo import reverse_ad
from pyomo.core.expr.visitor import identify_mutable_parameters, identify_variables
from pyomo.environ import value
from scipy.sparse import csc_array

from pymamodels.checks import Array
from pymamodels.internals import store_values, stored_value
from pymamodels.quiet import quiet_pyomo
from pymamodels.solver.bounds import as_number
from pymamodels.solver.buffered import BufferedFunction
from pymamodels.solver.switches import Switches
from pymamodels.solver.tape import Shape, Tape, UntranslatableError, differentiate, replay


class CompiledExpressions:
    """Pyomo expressions as a function of `leaves`, their variables or mutable parameters.

    A point holds one value for each leaf. Any other variable or parameter is frozen at the
    value that it has now. Evaluation leaves the model as it is, and gives NaN where an expression
    is undefined. One object serves one thread at a time.

    A term that a zero switches off has no value and no slope. That zero may come from what is
    frozen, or from those leaves that are listed as `parameters` too.
    """

    def __init__(
        self, expressions: Sequence[Any], leaves: Sequence[Any], parameters: Sequence[Any] = ()
    ) -> None:
        self._backend: _Translated | _Interpreted
        try:
            self._backend = _Translated(Tape(expressions), leaves, parameters)
        except UntranslatableError:
            self._backend = _Interpreted(expressions, leaves)

    def values(self, point: Array) -> Array:
        """Return the value of each expression."""
        return self._backend.values(point)

    def linearize(self, point: Array) -> tuple[Array, csc_array]:
        """Return the values and the sparse Jacobian, which has a column for each leaf."""
        return self._backend.linearize(point)

    def linearize_dense(self, point: Array) -> tuple[Array, Array]:
        """Return the values and the Jacobian as an array, which is faster for small systems."""
        return self._backend.linearize_dense(point)


class _Translated:
    """The plain functions go first. The guarded ones are compiled if those ever give no number."""

    def __init__(self, tape: Tape, leaves: Sequence[Any], parameters: Sequence[Any]) -> None:
        self._point = casadi.SX.sym("point", len(leaves))
        symbols = dict(zip(map(id, leaves), self._point.elements(), strict=True))
        scalars = [symbols.get(id(leaf), as_number(stored_value(leaf))) for leaf in tape.leaves]
        unknown = symbols.keys() - set(map(id, parameters))
        self._is_known = [id(leaf) not in unknown for leaf in tape.leaves]
        self._shape, self._given = tape.shape, (scalars, tape.numbers)
        self._plain = _Functions(self._shape, replay(self._shape, *self._given), self._point)

    @cached_property
    def _guarded(self) -> "_Functions":
        switches = Switches(self._shape, self._is_known, self._given[1])
        if not switches.positions:
            return self._plain
        return _Functions(self._shape, switches.replay(*self._given), self._point)

    def values(self, point: Array) -> Array:
        values = self._plain.values(point)
        return values if math.isfinite(np.vdot(values, values)) else self._guarded.values(point)

    def linearize(self, point: Array) -> tuple[Array, csc_array]:
        return self._evaluated_at(point).sparse()

    def linearize_dense(self, point: Array) -> tuple[Array, Array]:
        return self._evaluated_at(point).dense()

    def _evaluated_at(self, point: Array) -> "_Functions":
        if self._plain.linearize(point):
            return self._plain
        self._guarded.linearize(point)
        return self._guarded


class _Functions:
    def __init__(self, shape: Shape, results: Any, point: Any) -> None:
        jacobian = differentiate(shape, results, point)
        self._values = BufferedFunction(casadi.Function("values", [point], [results]))
        self._both = BufferedFunction(
            casadi.Function("both", [point], [results, jacobian], {"cse": True})
        )
        self._shape: tuple[int, int] = jacobian.shape
        pattern = jacobian.sparsity()
        self._rows = np.array(pattern.row(), dtype=np.int32)
        self._starts = np.array(pattern.colind(), dtype=np.int32)
        self._flat = self._rows * np.int64(point.numel()) + np.array(pattern.get_col(), dtype=int)

    def values(self, point: Array) -> Array:
        return self._values(point)[0].copy()

    def linearize(self, point: Array) -> bool:
        """Evaluate for `sparse` or `dense`. Returns whether all values and slopes are finite."""
        values, entries = self._last = self._both(point)
        return math.isfinite(np.vdot(values, values) + np.vdot(entries, entries))

    def sparse(self) -> tuple[Array, csc_array]:
        values, entries = self._last
        return values.copy(), csc_array((entries, self._rows, self._starts), self._shape, copy=True)

    def dense(self) -> tuple[Array, Array]:
        values, entries = self._last
        jacobian = np.zeros(self._shape)
        jacobian.ravel()[self._flat] = entries
        return values.copy(), jacobian


class _Interpreted:
    """Pyomo's own evaluation, for expressions that call external functions."""

    def __init__(self, expressions: Sequence[Any], leaves: Sequence[Any]) -> None:
        self._expressions = list(expressions)
        self._leaves = list(leaves)
        others = {
            id(leaf): leaf
            for expression in self._expressions
            for find in (identify_variables, identify_mutable_parameters)
            for leaf in find(expression)
            if hasattr(leaf, "_value")
        }
        for leaf in leaves:
            others.pop(id(leaf), None)
        self._frozen = list(others.values())
        self._frozen_values = [as_number(stored_value(leaf)) for leaf in self._frozen]

    def values(self, point: Array) -> Array:
        results = np.full(len(self._expressions), np.nan)
        with self._at(point):
            for row, expression in enumerate(self._expressions):
                try:
                    results[row] = value(expression)
                except (ArithmeticError, ValueError, TypeError):
                    continue
        return results

    def linearize(self, point: Array) -> tuple[Array, csc_array]:
        values, jacobian = self.linearize_dense(point)
        return values, csc_array(jacobian)

    def linearize_dense(self, point: Array) -> tuple[Array, Array]:
        jacobian = np.zeros((len(self._expressions), len(self._leaves)))
        columns = {id(leaf): column for column, leaf in enumerate(self._leaves)}
        with self._at(point):
            for row, expression in enumerate(self._expressions):
                try:
                    for node, slope in reverse_ad(expression).items():
                        if id(node) in columns:
                            jacobian[row, columns[id(node)]] = slope
                except (ArithmeticError, ValueError, TypeError):
                    jacobian[row] = np.nan
        return self.values(point), jacobian

    @contextmanager
    def _at(self, point: Array) -> Iterator[None]:
        leaves = self._leaves + self._frozen
        saved = list(map(stored_value, leaves))
        try:
            store_values(leaves, [*map(float, point), *self._frozen_values])
            with quiet_pyomo:
                yield
        finally:
            store_values(leaves, saved)
