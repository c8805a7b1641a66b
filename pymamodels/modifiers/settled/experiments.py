"""Find the safe experiment that is worth most, by the knowledge gradient of Frazier et al. (2009).

An experiment costs the profit that it gives up once. It pays back at every later point, in two
ways: it may show a better point, and it narrows the margins that the limits need there.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls
from scipy.special import ndtr

from pymamodels.checks import Array
from pymamodels.modifiers.base import by_residuals
from pymamodels.modifiers.settled.aims import Aims
from pymamodels.modifiers.settled.modeled import bent
from pymamodels.modifiers.settled.search import Search
from pymamodels.stages.numeric import Response, Result

_LENGTHS = np.array([0.02, 0.045, 0.1, 0.2, 0.35])  # As shares of the ranges.
_MOST_DIRECTIONS = 10
_STEP = 0.02  # Of the differences that give the model's curvature, as a share of the ranges.
_ACTIVE = 1e-3  # Of a limit's scale, or of an input's range.
_REPAIRS = 3
_IMBALANCE = 0.01  # The drift that a trial may have, of what the inputs can cause.
_KINDS: tuple[Result, ...] = ("cost", "limited", "drifts")
# Information comes in lumps: one reading may show nothing where so many would.
_REPEATS = 3.0
_PASSING = 0.02  # The share of an effect by which a move is off, on average over one hold.
# An offer that falls short by this share is as good as the best. Not so along a limit, where every
# trial pays for its margin and a timid one shows too little.
_AS_GOOD = 0.1
# A pull of this share of the cost's scale is more than a search that stops early leaves.
_UNEXPLAINED = 0.01
_ROUNDING = 1e-9
_MARGIN_WORTH = 0.5  # A narrower margin is valued at this share, as later points narrow it anyway.


class Offers(NamedTuple):
    """Inputs to try, with what each costs once, and what it gains at every later point."""

    inputs: Array
    costs: Array
    gains: Array
    slack: float

    def best(self, horizon: float, budget: float = np.inf) -> int:
        """The cheapest within the budget that earns the most, but for the share `slack`, over
        this point and `horizon` more. Costs are much surer than gains.
        """
        worth = np.where(self.costs <= budget, horizon * self.gains - self.costs, -np.inf)
        is_good = worth >= worth.max() - self.slack * (worth.max() - worth[0])
        return int(np.argmin(np.where(is_good, self.costs, np.inf)))


class Experiments:
    """The surroundings of the best safe point. Steps from it are in shares of the input ranges.

    Each side of a limit is one row of excess, which is negative where the limit holds. So is
    each direction of a level's drift, but it keeps no margin: the controller's feedback holds it.
    In a running loop the best point needs none either, so a trial's margin is part of its cost.
    The cost includes the setpoints'. What else a user has put into the block shows only as a pull
    that holds the best point where it is, and gets a last row.
    """

    def __init__(self, search: Search, place: Array) -> None:
        self.search, self.place, preview = search, place, search.preview
        model = search.memory.model
        self._ranges, self._expansion = model.process.input_ranges, search.expand(place)
        self._bounds = (np.array(preview.bounds()) - place) / self._ranges
        self._reach = np.clip((np.array(search.region) - place) / self._ranges, *self._bounds)
        plant = preview.plant_at(place, self._expansion.advice.at(place))
        room = preview.room(plant.limited)
        sides, limits = np.nonzero(np.isfinite(room))
        # Its rows pick the cost and the excesses from `_KINDS`.
        every = np.eye(1 + len(plant.limited) + len(plant.drifts))
        drifts = every[1 + len(plant.limited) :]
        signed = (2 * sides - 1)[:, None] * every[1 + limits]
        unknown = np.zeros((int(preview.has_further_terms), len(every)))
        self._rows = np.vstack([every[0], signed, drifts, -drifts, unknown])
        self._is_limit = np.arange(len(self._rows) - 1) < len(limits)
        spans = np.tile(np.abs(plant.derivative("drifts", "inputs")) @ self._ranges, 2)
        leeway = np.append(_IMBALANCE * spans, np.full(len(unknown), _ROUNDING))
        self._values = np.concatenate([[0.0], -room[sides, limits], -leeway])
        self._sizes = np.concatenate([model.scales.limited[limits], spans, np.ones(len(unknown))])
        self._weights = self._rows @ self._by_residuals(plant)
        self._guarded = self._weights[1:] * self._is_limit[:, None]
        self._margin_forms = self._expansion.form_of(search.deviations * self._guarded)
        self._slopes = self._slopes_at(0 * place)
        steps = np.where(self._bounds[1] > _STEP, _STEP, -_STEP)
        pairs = zip(np.diag(steps), steps, strict=True)
        bends = np.array([(self._slopes_at(step) - self._slopes) / size for step, size in pairs])
        self._curvature = (bends.transpose(1, 0, 2) + bends.transpose(1, 2, 0)) / 2
        self._aims = aims = Aims(model, preview, plant, self._expansion.advice)
        self._slopes[0] += aims.slopes
        self._curvature[0] += aims.curvature
        self._weights[0] += aims.by_residuals
        self._prices = self._multipliers()
        if len(unknown):
            self._keep_to_the_pull(_UNEXPLAINED * model.scales.cost)

    @property
    def is_free(self) -> bool:
        """Whether no limit and no level holds the best point where it is."""
        return not self._prices[1:].any()

    def passage(self, inputs: Array) -> Array:
        """What the way between the best point and some inputs costs a running loop.

        The inputs' effects on a limit cancel at rest. On the way they do not, so it retreats.
        """
        effects = (self._prices[1:] * self._is_limit) @ np.abs(self._slopes[1:])
        return np.asarray(_PASSING * np.abs(inputs - self.place) / self._ranges @ effects)

    def offers(self, generator: np.random.Generator) -> Offers:
        """The best point itself, and then safe inputs around it."""
        memory, deviations = self.search.memory, self.search.deviations
        trials = self._trials(generator)
        goals, tests = np.clip(trials, *self._bounds), self._made_safe(trials)
        steps, count = np.vstack([goals, tests]), len(goals)
        means, covariances = memory.joint(self._inputs(steps), self.search.preview.disturbances)
        values = self._expected(steps, means)
        variances = np.diagonal(covariances, axis1=1, axis2=2)
        told = 1 / (variances[:, None, count:] + memory.noise()[:, None, None] / _REPEATS)
        shared, prices = covariances[:, :count, count:], self._prices
        left = np.maximum(variances[:, :count, None] - shared**2 * told, 0.0)
        margins = deviations * np.sqrt(np.tensordot(self._guarded**2, left, 1))
        margin_prices = prices[1:] * (0.0 if memory.has_feedback else _MARGIN_WORTH)
        worth = -(values[:count] @ prices)[:, None] - np.tensordot(margin_prices, margins, 1)
        worth[1:][(values[1:count, 1:][:, prices[1:] == 0] > 0).any(axis=1)] = -np.inf
        leader = int(worth.mean(axis=1).argmax())
        changes = (shared - shared[:, leader, None]) ** 2 * told
        spread = np.sqrt(np.tensordot((prices @ self._weights) ** 2, changes, 1))
        gains = worth[leader] + _improvement(worth - worth[leader], spread).max(axis=0)
        costs = values[count:, 0] - values[count, 0]
        if memory.has_feedback:
            margins = prices[1:] @ np.sqrt(self._margin_forms[:, 0, 0])
            costs[1:] += margins + 2 * self.passage(self._inputs(tests[1:]))
        return Offers(self._inputs(tests), costs, gains, _AS_GOOD * self.is_free)

    def _trials(self, generator: np.random.Generator) -> Array:
        """No step, and steps along the active limits to where the optimum may be."""
        prices, size = self._prices, len(self.place)
        inward = 1.0 * (self._bounds[0] > -_ACTIVE) - (self._bounds[1] < _ACTIVE)
        normals = self._slopes[1:][(prices[1:] > 0) | ~self._is_limit]
        along = np.eye(size) - np.linalg.pinv(normals * (inward == 0)) @ normals
        form = self._expansion.form_of(prices @ self._weights)[1:, 1:]
        doubt = _power(form * np.outer(self._ranges, self._ranges), 0.5)
        hessian = np.tensordot(prices, self._curvature, 1)
        directions = []
        for turn in range(min(size + 3, _MOST_DIRECTIONS)):
            # Every third one also lifts inputs off their bounds.
            basis = along * (may_move := (inward == 0) | (turn % 3 == 2))
            if np.abs(basis).max() < _ROUNDING:  # At a vertex no way leads along the limits.
                basis = np.diag(1.0 * may_move)
            slope = doubt @ generator.standard_normal(size) if turn else prices @ self._slopes
            newton = _power(basis.T @ hessian @ basis, -0.5 if turn % 2 else -1) @ basis.T @ slope
            for step in (newton, -newton):
                step = basis @ np.where(step * inward < 0, 0.0, step)
                if (longest := np.abs(step).max()) > 0:
                    directions.append(step / longest)
        lengths = _LENGTHS * generator.uniform(0.7, 1.2, (len(directions), len(_LENGTHS)))
        steps = lengths[:, :, None] * np.reshape(directions, (-1, 1, size))
        return np.vstack([np.zeros(size), steps.reshape(-1, size)])

    def _made_safe(self, trials: Array) -> Array:
        """Each trial within reach and backed off from the limits, or else dropped."""
        safe, steps = [trials[:1]], np.clip(trials[1:], *self._reach)
        for _ in range(_REPAIRS + 1 if len(steps) else 0):
            shortfalls = np.maximum(self._shortfalls(steps), 0.0)
            is_unsafe = shortfalls.any(axis=1)
            safe.append(steps[~is_unsafe])
            if not is_unsafe.any():
                break
            steps, shortfalls = steps[is_unsafe], shortfalls[is_unsafe]
            normals = self._normals(steps)
            room = np.where(
                normals > 0, steps[:, None] - self._reach[0], self._reach[1] - steps[:, None]
            )
            ways = normals * (room > _ACTIVE)
            # The margin bends on the way, so it goes a little further than the plane says.
            lengths = 1.2 * shortfalls / np.maximum((ways**2).sum(axis=2), 1e-300)
            steps = np.clip(steps - np.einsum("pl,pli->pi", lengths, ways), *self._reach)
        return np.vstack(safe)

    def _normals(self, steps: Array) -> Array:
        """For each step, the gradient of each excess with its margin.

        Where few directions are known, a retreat along the mean's gradient only widens the margin.
        """
        terms = np.column_stack([np.ones(len(steps)), steps * self._ranges])
        pulls = np.einsum("lab,pb->pla", self._margin_forms, terms)
        margins = np.sqrt(np.einsum("pla,pa->pl", pulls, terms).clip(1e-300))
        return np.asarray(self._slopes[1:] + pulls[:, :, 1:] * self._ranges / margins[:, :, None])

    def _shortfalls(self, steps: Array) -> Array:
        """How far each step is from keeping each margin."""
        search, weights = self.search, self._guarded
        read = self._weights[1:].any(axis=0)
        means, variances = search.memory.predict(
            self._inputs(steps), search.preview.disturbances, read, self.place
        )
        return self._expected(steps, means)[:, 1:] + search.deviations * np.sqrt(
            variances @ weights.T**2
        )

    def _expected(self, steps: Array, means: Array) -> Array:
        """The cost and excesses, with the model to second order and the surfaces exact."""
        advice, away = self._expansion.advice, steps * self._ranges
        assert advice.curvature is not None
        expanded = np.add(advice.offsets, away @ advice.slopes.T) + bent(advice.curvature, away)
        values = self._values + steps @ self._slopes.T + bent(self._curvature, steps)
        surprises = means - expanded
        values[:, 0] += self._aims.remainder(steps, surprises)
        return np.asarray(values + surprises @ self._weights.T)

    def _multipliers(self) -> Array:
        """What a unit of the cost and of each excess is worth, from the point's stationarity."""
        margins, prices = np.sqrt(self._margin_forms[:, 0, 0]), np.zeros(len(self._guarded))
        is_active = self._values[1:] + 1.2 * margins > -_ACTIVE * self._sizes
        is_active |= ~self._is_limit
        is_free = np.minimum(-self._reach[0], self._reach[1]) > _ACTIVE
        if is_active.any() and is_free.any():
            normals = self._normals(0 * self.place[None])[0, is_active]
            prices[is_active] = nnls(normals.T[is_free], -self._slopes[0, is_free])[0]
        return np.append(1.0, prices)

    def _keep_to_the_pull(self, least: float) -> None:
        """Make the last row a limit that gives the pull which the other rows do not explain."""
        normals = np.vstack([self._slopes[0], self._normals(0 * self.place[None])[0]])
        pull = -(self._prices @ normals)
        # A bound or the edge of the reach explains only a pull that presses against it.
        pull *= np.where(pull > 0, self._reach[1], -self._reach[0]) > _ACTIVE
        if (size := float(np.linalg.norm(pull))) > least:
            self._slopes[-1], self._prices[-1] = pull / size, size

    def _slopes_at(self, step: Array) -> Array:
        inputs, advice = self._inputs(step), self._expansion.advice
        plant = self.search.preview.plant_at(inputs, advice.at(inputs))
        slopes = np.vstack([plant.derivative(of, "inputs") for of in _KINDS])
        slopes += self._by_residuals(plant) @ advice.slopes_at(inputs)
        return np.asarray(self._rows @ slopes * self._ranges)

    def _by_residuals(self, plant: Response) -> Array:
        return np.vstack([by_residuals(self.search.memory.model, plant, of) for of in _KINDS])

    def _inputs(self, steps: Array) -> Array:
        return self.place + steps * self._ranges


def _power(matrix: Array, exponent: float) -> Array:
    """A power of a symmetric matrix, with its eigenvalues taken as positive and none as zero."""
    sizes, directions = np.linalg.eigh(matrix)
    sizes = np.abs(sizes) / max(np.abs(sizes).max(), 1e-300) + 1e-3
    return np.asarray(directions * sizes**exponent @ directions.T)


def _improvement(means: Array, deviations: Array) -> Array:
    """The mean of a normal variable's positive part."""
    deviations = np.maximum(deviations, 1e-150)
    scores = np.clip(means / deviations, -30, 30)
    density = np.exp(-(scores**2) / 2) / np.sqrt(2 * np.pi)
    return np.asarray(np.maximum(means, -30 * deviations) * ndtr(scores) + deviations * density)
