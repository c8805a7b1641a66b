"""`fit`: the parameters that make a model follow its logs."""

import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymamodels.checks import Array, PerName, check_names, listing, not_negative
from pymamodels.errors import InputError, SolveError
from pymamodels.estimation.unknowns import read_bounds
from pymamodels.fitting.experiments import Experiment, read_experiments
from pymamodels.fitting.problem import FitProblem
from pymamodels.fitting.result import Fit
from pymamodels.fitting.uncertainty import measure_uncertainty
from pymamodels.layers.values import assign, values_of
from pymamodels.logs.format import LogFormat
from pymamodels.logs.signals import LogSource
from pymamodels.modeling.process import Process, check_process
from pymamodels.solver import BlockSolver
from pymamodels.stages.collocation import Collocation
from pymamodels.stages.sampled import DEFAULT_SOLVER, SampledModel

_OUTLYING = 4.0  # Standard deviations. Beyond them a reading's pull fades with its distance.
_MEDIAN_SIZE = 0.6745  # Of a standard normal variable.
_MOST_ROUNDS, _SETTLED = 12, 1e-3
_QUIETEST = 1e-5  # As a share of an output's size: no grid is more exact than that.


def fit(
    process: Process,
    log: LogSource | Sequence[LogSource],
    parameters: Sequence[Any],
    sample_time: float | None = None,
    *,
    bounds: Mapping[Any, tuple[float | None, float | None]] | None = None,
    noise: PerName | None = None,
    loss: Literal["robust", "squares"] = "robust",
    holdout: float = 1 / 3,
    refit: bool = True,
    columns: Mapping[str, str] | None = None,
    log_format: LogFormat | None = None,
    collocation: Collocation | None = None,
    solver: Any = DEFAULT_SOLVER,
) -> Fit:
    """Fit parameters and unknown initial states, so that the model follows the logs open loop.

    Args:
        process: The model. Its own values are the first guess.
        log: What `replay` takes, or a list of such logs.
        parameters: Those to fit, as names or components.
        sample_time: The log is put on this grid. Optional unless the model is continuous.
        bounds: (lower, upper) for some of the parameters, to narrow those that they have in the
            model. None leaves a side as it is.
        noise: Each output's standard deviation, by which it is weighed. The default estimates it.
        loss: "robust" is least squares up to four standard deviations, and lets the pull of a
            reading fade beyond that.
        holdout: The share at the end of the data that a first fit does not see. It then predicts
            that part.
        refit: Whether all data are fitted in the end.
        columns: The log's title for a signal or for "time", where it differs.
        log_format: Settles what the file leaves ambiguous.
        collocation: The grid within a sample.
        solver: A `SolverFactory` name or a solver.
    """
    model = SampledModel(
        check_process(process), sample_time, collocation=collocation, solver=solver
    )
    names = _names(process, parameters)
    check_names("loss", [loss], ["robust", "squares"])
    if not_negative("holdout", holdout) >= 1:
        raise InputError(f"holdout: {holdout!r} leaves nothing to fit. Pass a share below 1.")
    limits = _bounds(process, names, bounds)
    given = process.source.per_name("noise", noise, process.output_names, np.nan)
    experiments, notes = read_experiments(model, log, columns, log_format)
    fitter = _Fitter(FitProblem(model, experiments, names, limits), given, loss == "robust")
    rows = np.arange(len(fitter.readings))
    is_seen = rows < _first_unseen(experiments, holdout)
    fitter.fit(is_seen)
    frame = _frame(fitter.problem, is_seen)
    if refit and not is_seen.all():
        fitter.fit(rows >= 0)
    uncertainty = measure_uncertainty(fitter.problem, fitter.errors(), fitter.weights)
    result = Fit.of(fitter.problem, uncertainty, frame, [*notes, *fitter.notes()])
    for doubt in result.doubts:
        warnings.warn(doubt, stacklevel=2)
    return result


class _Fitter:
    """Iteratively reweighted least squares. Each round finds the noise and the outliers anew."""

    def __init__(self, problem: FitProblem, noise: Array, is_robust: bool) -> None:
        self.problem, self.given, self.is_robust = problem, noise, is_robust
        self.solver = BlockSolver(problem, problem.sampled.solver)
        self.readings = np.vstack([each.outputs for each in problem.experiments])
        self.weights, self.shares = np.zeros((2, *self.readings.shape))
        self._floor = _QUIETEST * np.maximum(
            _median(np.abs(self.readings)), problem.sampled.scales.outputs
        )

    def errors(self) -> Array:
        return np.nan_to_num(self.problem.outputs() - self.readings)

    def fit(self, is_seen: NDArray[np.bool_]) -> None:
        used = np.where(is_seen[:, None], self.readings, np.nan)
        if np.isfinite(used).sum() <= len(self.problem.parameter):
            raise InputError(
                "log: it has too few readings to fit. Pass a longer one, or holdout=0."
            )
        if is_cold := not self.weights.any():
            # Before there is a fit, an outlier is what lies far from the other readings.
            middle = pd.DataFrame(used).rolling(9, min_periods=1, center=True).median().to_numpy()
            spread = np.maximum(
                _median(np.abs(used - _median(used))), self.problem.sampled.scales.outputs / 20
            )
            self._weigh(used - middle, spread / _MEDIAN_SIZE)
            self.problem.initialize(np.where(self.shares < 1, np.nan, used))
            self._solve(warm=False)
        for done in range(_MOST_ROUNDS):
            before, errors = values_of(self.problem.parameter), self.problem.outputs() - used
            self._weigh(errors, self._deviations(errors))
            self._solve(warm=True)
            change = np.abs(values_of(self.problem.parameter) - before)
            if (done or not is_cold) and (change <= _SETTLED**2 * np.abs(before)).all():
                break

    def notes(self) -> list[str]:
        counts = ((self.shares > 0) & (self.shares < 0.5)).sum(axis=0)
        pairs = zip(self.problem.sampled.process.output_names, counts, strict=True)
        return [f"{count} readings of {name} count as outliers." for name, count in pairs if count]

    def _deviations(self, errors: Array) -> Array:
        robust = np.maximum(_median(np.abs(errors)) / _MEDIAN_SIZE, self._floor)
        is_kept = np.abs(errors) <= (_OUTLYING * robust if self.is_robust else np.inf)
        squares = np.where(is_kept, errors, 0.0) ** 2
        spread = np.sqrt(squares.sum(axis=0) / is_kept.sum(axis=0).clip(1))
        return np.asarray(np.maximum(spread, self._floor))

    def _weigh(self, errors: Array, deviations: Array) -> None:
        distances = np.abs(errors) / deviations / _OUTLYING * self.is_robust
        self.shares = np.nan_to_num(1 / np.maximum(distances, 1.0))
        self.weights = self.shares / np.where(np.isnan(self.given), deviations, self.given)
        assign(self.problem.weight, self.weights)
        # An objective of the order of 1 for each reading, whatever the noise.
        sizes = self.weights * self.problem.sampled.scales.outputs
        self.problem.mean_weight.set_value(1 / max(float(sizes.max()), 1.0))

    def _solve(self, warm: bool) -> None:
        outcome = self.solver.solve(warm=warm)
        if not outcome.ok and warm:
            outcome = self.solver.solve(warm=False)
        if not outcome.ok:
            raise SolveError(
                f"The fit could not be solved: {outcome.message} Give the parameters better "
                "values or bounds=, or fit fewer of them."
            )


def _median(columns: Array) -> Array:
    """Of each column without its NaNs, or 0 if that leaves nothing."""
    return np.array(
        [np.median(c[np.isfinite(c)]) if np.isfinite(c).any() else 0.0 for c in columns.T]
    )


def _names(process: Process, given: Any) -> list[str]:
    named = process.source.named("parameters", [given] if isinstance(given, str) else given)
    if not isinstance(named, Sequence | set | Mapping) or not named:
        known = listing(process.parameter_names) or "none: make some a Param with mutable=True"
        raise InputError(f"parameters: got {given!r}. Pass a list of some of these: {known}.")
    check_names("parameters", named, process.parameter_names)
    return list(dict.fromkeys(named))


def _bounds(process: Process, names: list[str], given: Any) -> dict[str, tuple[float, float]]:
    """Each parameter's own bounds, narrowed by the given ones."""
    bounds, asked = {}, read_bounds(process, "bounds", given, names)
    for name in names:
        own = process.parameter_bounds[name]
        lower, upper = asked.get(name, own)
        bounds[name] = max(lower, own[0]), min(upper, own[1])
        if not bounds[name][0] < bounds[name][1]:
            raise InputError(
                f"bounds: the model keeps {name} from {own[0]:g} to {own[1]:g}, which leaves no "
                f"room from {lower:g} to {upper:g}. Widen its bounds in the model."
            )
    return bounds


def _first_unseen(experiments: Sequence[Experiment], holdout: float) -> int:
    """The first row to hold out. It lies in the last experiment, whose start must be known."""
    total, last = sum(map(len, experiments)), len(experiments[-1])
    return total - min(round(holdout * total), max(round(holdout * last), 3 * last // 4))


def _frame(problem: FitProblem, is_seen: NDArray[np.bool_]) -> pd.DataFrame:
    """The readings beside the model as it is fitted so far, and as it was before."""
    model, experiments = problem.sampled, problem.experiments
    numbers = np.repeat(np.arange(len(experiments)), list(map(len, experiments)))
    times = np.concatenate([each.times for each in experiments])
    frame = pd.DataFrame({"experiment": numbers, "time": times, "fitted": is_seen})
    unfitted = [
        _open_loop(model, *pair) for pair in zip(experiments, problem.starts(), strict=True)
    ]
    tables = {
        "": np.vstack([each.outputs for each in experiments]),
        "_model": problem.outputs(),
        "_unfitted": np.vstack(unfitted),
    }
    for suffix, table in tables.items():
        frame[[name + suffix for name in model.process.output_names]] = table
    return frame


def _open_loop(model: SampledModel, experiment: Experiment, states: Array) -> Array:
    outputs = np.full_like(experiment.outputs, np.nan)
    with suppress(SolveError):
        for row in range(len(experiment)):
            conditions = experiment.conditions(model, row, model.process.parameter_values)
            response = (model.advance if row else model.observe)(states, conditions)
            states, outputs[row] = response.states, response.outputs
    return outputs
