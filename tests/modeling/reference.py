"""An independent solution of a Pyomo model, which shares no code with the package.

The model's own equations at its last time point go to CasADi, and a Radau rule steps them.
"""

import casadi
import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap, ComponentSet
from pyomo.core.expr import identify_variables
from pyomo.dae import DerivativeVar
from pyomo.dae.flatten import flatten_dae_components
from scipy.sparse.linalg import spsolve

_NAMES = {"abs": "fabs"}


def _symbolic(node, symbols):
    if isinstance(node, int | float | np.number):
        return node
    if id(node) in symbols:
        return symbols[id(node)]
    if not node.is_expression_type():
        return pyo.value(node)
    arguments = [_symbolic(each, symbols) for each in node.args]
    if node.is_named_expression_type():
        return symbols.setdefault(id(node), arguments[0])
    if type(node).__name__.endswith(("UnaryFunctionExpression", "AbsExpression")):
        return getattr(casadi, _NAMES.get(node.getname(), node.getname()))(*arguments)
    return node._apply_operation(arguments)


def _function(expressions, *groups):
    """The expressions as a function of each group of components; the rest are numbers."""
    vectors = [casadi.SX.sym("x", len(group)) for group in groups]
    pairs = zip(groups, vectors, strict=True)
    symbols = {id(each): vector[i] for group, vector in pairs for i, each in enumerate(group)}
    values = casadi.vertcat(*(_symbolic(each, symbols) for each in expressions))
    return casadi.Function("f", vectors, [values])


def _values(variables, default=1.0):
    return np.array([default if each.value is None else each.value for each in variables], float)


def _free(gaps, known):
    found = (each for gap in gaps for each in identify_variables(gap, include_fixed=False))
    return [each for each in ComponentSet(found) if each not in known]


def _newton(function):
    """A solver of function(x, p) = 0 from a close guess."""
    x, p = function.sx_in()
    both = casadi.Function("g", [x, p], [function(x, p), casadi.jacobian(function(x, p), x)])

    def solve(point, given):
        for _ in range(40):
            gaps, slopes = both(point, given)
            step = spsolve(slopes.sparse(), gaps.full().ravel())
            point = point - step
            if (abs(step) <= 1e-8 * abs(point) + 1e-12 * abs(point).max()).all():
                return point
        raise AssertionError("the reference did not converge")

    return solve


def _meet(gaps, known, stay=()):
    """Give the free variables values that close `gaps`, moving those of `stay` the least."""
    free = _free(gaps, known)
    if not free:
        return
    x, guess = casadi.SX.sym("x", len(free)), _values(free)
    weights = np.array([each in stay and each.value is not None for each in free], float)
    function = _function(gaps, free)
    rows = [i for i in range(len(gaps)) if casadi.depends_on(function(x)[i], x)]
    problem = {"x": x, "f": casadi.sumsqr(weights * (x - guess)), "g": function(x)[rows]}
    options = {"ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-10}, "print_time": False}
    solver = casadi.nlpsol("start", "ipopt", problem, options | {"show_eval_warnings": False})
    lower, upper = np.array([each.bounds for each in free], float).T
    lower, upper = np.nan_to_num(lower, nan=-np.inf), np.nan_to_num(upper, nan=np.inf)
    # An initial condition may lie on a bound, which an interior point never reaches.
    found = solver(x0=guess, lbg=0, ubg=0, lbx=lower - 1e-6, ubx=upper + 1e-6)
    status = solver.stats()["return_status"]
    # Large terms leave a residual that no step removes.
    assert solver.stats()["success"] or (abs(found["g"].full()).max() < 1e-6), status
    for each, value in zip(free, found["x"].full().ravel(), strict=True):
        each.set_value(float(value), skip_validation=True)


def _gaps(model, without=()):
    return [
        each.body - each.upper
        for each in model.component_data_objects(pyo.Constraint, active=True)
        if each.equality and not each.parent_component().local_name.endswith(without)
    ]


def steady_response(model, inputs, values, outputs, parameters=()):
    """The outputs once the inputs have moved to `values`. This changes the model."""
    known, gaps, before = ComponentSet([*inputs, *parameters]), _gaps(model), _values(inputs)
    for share in (0, 0.5, 1):
        for each, value in zip(inputs, before + share * (np.array(values) - before), strict=True):
            each.set_value(float(value))
        _meet(gaps, known)
    return np.array([pyo.value(each) for each in outputs])


class Trajectory:
    """A dynamic model from its first time point. This changes the model.

    Args:
        inputs: Each indexed by `time` alone, or by nothing. So are the outputs.
        parameters: Further components that keep their values.
        at_rest: Whether to start at the steady state, whatever the initial conditions say.
    """

    def __init__(self, model, time, inputs, outputs, parameters=(), at_rest=False):
        first, last = time.first(), time.last()
        families = flatten_dae_components(model, time, pyo.Var)[1]
        pairs = self._rates(model, time)
        self._first = ComponentMap(
            (f[last], f[first]) for f in families if first in f and last in f
        )
        self._point = ComponentMap((each[t], t) for each in families for t in each)
        self._point.update((rate, index) for rate, _, index in pairs)
        known = ComponentSet(each for f in [*inputs, *parameters] for each in f.values())
        gaps = _gaps(model, (f"_{time.local_name}_cont_eq",))
        gaps = [gap for gap in gaps if not self._links(gap, first)]
        now = [
            gap for gap in gaps if self._points(gap) - {first} == {last} or not self._points(gap)
        ]
        pairs = [(rate, state) for rate, state, t in pairs if t == last and not rate.fixed]
        used = ComponentSet(_free(now, known))
        rates, states = zip(*(pair for pair in pairs if pair[0] in used), strict=True)
        if at_rest:
            for rate in rates:
                rate.set_value(0.0)
            _meet(now, known | ComponentSet(rates))
        else:
            self._start([gap for gap in gaps if self._points(gap) <= {first}], known, states)
        held = known | ComponentSet([*rates, *states, *self._first.values()])
        moving = [each for each in states if not each.fixed]
        unknowns, given = [*rates, *moving, *_free(now, held)], [_at(f, last) for f in inputs]
        self._states, self._now = _values(states), _values(unknowns)
        self._equations = _function(now, unknowns, given)
        self._read_states = _function(states, unknowns)
        self._read = _function([_at(each, last) for each in outputs], unknowns, given)

    @staticmethod
    def _rates(model, time):
        found = []
        for each in model.component_objects((pyo.Var, DerivativeVar)):
            if isinstance(each, DerivativeVar) and each.get_continuousset_list()[0] is time:
                if (
                    added := each.parent_block().component(f"{each.local_name}_disc_eq")
                ) is not None:
                    added.deactivate()
                state, place = each.get_state_var(), each.get_state_var()._contset[time]
                for index, rate in each.items():
                    found.append((rate, state[index], index[place] if each.dim() > 1 else index))
        return found

    def _points(self, gap):
        return {self._point[each] for each in identify_variables(gap) if each in self._point}

    def _links(self, gap, first):
        return len(self._points(gap) - {first}) > 1

    def _start(self, gaps, known, states):
        _meet(gaps, known, ComponentSet(self._first[each] for each in states))
        for last, first in self._first.items():
            if not last.fixed and first.value is not None:
                last.set_value(first.value, skip_validation=True)

    def respond(self, values, duration, samples, steps=200):
        """The outputs at the end of each sample, with the inputs held at `values`."""
        nodes = casadi.collocation_points(3, "radau")
        weights = np.linalg.inv(np.array(casadi.collocation_coeff(nodes)[0])[1:].T)
        count = len(self._states)
        stages, start = casadi.SX.sym("x", len(self._now), 3), casadi.SX.sym("start", count)
        gaps = []
        for i in range(3):
            change = duration / steps * stages[:count, :] @ weights[i]
            gaps.append(self._equations(stages[:, i], values))
            gaps.append(self._read_states(stages[:, i]) - start - change)
        solve = _newton(casadi.Function("f", [casadi.vec(stages), start], [casadi.vertcat(*gaps)]))
        found = []
        for _ in range(samples):
            for _ in range(steps):
                self._now = solve(np.tile(self._now, 3), self._states)[-len(self._now) :]
                self._states = self._read_states(self._now).full().ravel()
            found.append(self._read(self._now, values).full().ravel())
        return np.array(found)


def _at(component, point):
    return component[point] if component.is_indexed() else component
