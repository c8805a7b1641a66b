"""How well the data determine the parameters, also where the residuals are correlated in time."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_toeplitz
from scipy.signal import lfilter

from pymamodels.checks import Array
from pymamodels.fitting.problem import VAGUE, FitProblem

_LONGEST_MEMORY = 8  # The highest order of the residuals' autoregression.
_MOST_PERSISTENT = 0.995
# A direction is lost if its information, with each parameter's own as 1, is below this.
_COLLINEAR = 1e-4
_INVOLVED = 0.2  # A parameter's least share in such a direction, for it to be named.


class Uncertainty(NamedTuple):
    """The parameters' covariance, its degrees of freedom, and the places of those that are lost."""

    covariance: Array
    freedom: float
    undetermined: list[list[int]]


def sensitivities(problem: FitProblem) -> Array:
    """The outputs' derivatives by the parameters and initial states, as [row, output, unknown]."""
    model, parameters, rows = problem.sampled, problem.all_parameters(), []
    count, width = len(problem.places), len(problem.sizes)
    for number, (experiment, states) in enumerate(
        zip(problem.experiments, problem.starts(), strict=True)
    ):
        of_states = np.eye(len(states), width, count + number * len(states))
        for row in range(len(experiment)):
            conditions = experiment.conditions(model, row, parameters)
            response = (model.advance if row else model.observe)(states, conditions)
            of_states, of_outputs = (
                response.derivative(of, "start") @ of_states
                + response.derivative(of, "parameters")[:, problem.places] @ np.eye(count, width)
                for of in ("states", "outputs")
            )
            rows.append(of_outputs)
            # The block's own states, from which an unstable model would soon part.
            states = np.array([each.value for each in problem.stages[len(rows) - 1].end.values()])
    return np.array(rows)


def measure_uncertainty(problem: FitProblem, errors: Array, weights: Array) -> Uncertainty:
    """The sandwich estimate, with an autoregression of each output's weighted residuals."""
    count, sizes = len(problem.places), problem.sizes
    slopes = sensitivities(problem) * weights[:, :, None] * sizes
    information = np.einsum("rou,rov->uv", slopes, slopes)
    inverse = np.linalg.inv(information + np.eye(len(sizes)) / VAGUE**2)
    effects, shocks, freedom = np.zeros_like(slopes), np.zeros_like(weights), 0.0
    for output in np.flatnonzero(weights.any(axis=0)):
        read = weights[:, output] > 0
        residuals, own = (errors * weights)[read, output], slopes[read, output]
        # The share of the unknowns that this output has paid for.
        spent = float(np.einsum("ru,uv,rv->", own, inverse, own))
        memory = _autoregression(residuals, spent)
        shocks[read, output] = lfilter(memory, [1.0], residuals) * (
            np.arange(len(own)) >= len(memory) - 1
        )
        shocks[:, output] *= np.sqrt(len(own) / max(len(own) - spent - 2 * (len(memory) - 1), 1.0))
        effects[read, output] = lfilter([1.0], memory, own[::-1], axis=0)[::-1]
        freedom += len(own) * min(memory.sum() / 4 if len(memory) > 1 else 1.0, 1.0) - spent / 4
    counts = np.sqrt((weights > 0).sum(axis=0).clip(1))
    meat = np.einsum(
        "rou,op,rpv->uv",
        effects,
        shocks.T @ shocks / np.outer(counts, counts),
        effects,
        optimize=True,
    )
    covariance = inverse @ (meat + np.eye(len(sizes)) / VAGUE**2) @ inverse * np.outer(sizes, sizes)
    return Uncertainty(covariance[:count, :count], max(freedom, 2.0), _lost(information, count))


def _autoregression(series: Array, spent: float) -> Array:
    """The filter that whitens a series, of the order that Schwarz's criterion prefers."""
    size = len(series)
    orders = range(1, min(_LONGEST_MEMORY, size // 10) + 1)
    moments = np.array([series[lag:] @ series[: size - lag] for lag in range(len(orders) + 1)])
    best, memory = 0.0, np.ones(1)
    for order in orders if moments[0] else ():
        weights = solve_toeplitz(moments[:order], moments[1 : order + 1])
        left = max(1 - weights @ moments[1 : order + 1] / moments[0], 1e-12)
        if (score := size * np.log(left) + order * np.log(size)) < best:
            # A fit takes up slow errors, so its residuals seem to forget too soon.
            persistence = weights.sum() + (1 + spent) * (1 + abs(weights.sum())) / size
            weights[0] += min(persistence, _MOST_PERSISTENT) - weights.sum()
            if np.abs(np.roots(np.append(1.0, -weights))).max() < 1:
                best, memory = score, np.append(1.0, -weights)
    return memory


def _lost(information: Array, count: int) -> list[list[int]]:
    """Each parameter without effect, and each group whose effects cancel."""
    own, coupling, states = (
        information[:count, :count],
        information[:count, count:],
        information[count:, count:],
    )
    reduced = own - coupling @ np.linalg.solve(states + np.eye(len(states)) / VAGUE**2, coupling.T)
    strengths = np.sqrt(np.diag(reduced).clip(0))
    shown = np.flatnonzero(strengths > 1 / np.sqrt(VAGUE))
    groups = [[place] for place in range(count) if place not in shown]
    sizes, directions = np.linalg.eigh(
        (reduced / np.outer(*[strengths.clip(1e-300)] * 2))[np.ix_(shown, shown)]
    )
    for direction in directions.T[sizes < _COLLINEAR]:
        groups.append(shown[np.abs(direction) > _INVOLVED].tolist())
    return [list(group) for group in dict.fromkeys(map(tuple, groups))]
