"""`MovingHorizonEstimator`: keeps the window's data, and solves it in each sample."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, Literal

import numpy as np
from scipy.special import chdtri

from pymamodels.checks import (
    Array,
    PerName,
    check_names,
    count,
    finite,
    not_negative,
)
from pymamodels.errors import InputError, SolveError
from pymamodels.estimation.arrival import absorb_reading, carry_forward, triangular
from pymamodels.estimation.disturbances import Augmentation, DisturbanceChoice
from pymamodels.estimation.estimator import Estimate, Estimator, Reading
from pymamodels.estimation.unknowns import BoundsByName, Unknowns, read_bounds
from pymamodels.estimation.window import EstimationWindow
from pymamodels.layers.diagnosis import describe_failure
from pymamodels.layers.layer import move_off_zero
from pymamodels.layers.values import assign, keep_values
from pymamodels.solver import BlockSolver
from pymamodels.solver.evaluation import value_of
from pymamodels.stages.numeric import Conditions
from pymamodels.stages.square import is_undefined

_USUAL_HORIZON = 6
_UNLIKELY = 1e-4  # A window that is less likely than this suggests that a parameter is far off.


class MovingHorizonEstimator(Estimator):
    """Estimates states, disturbances and parameters within bounds, from the last few samples.

    It is problem A.1 of Oliveira-Silva (2023). Noise settings are standard deviations: one number,
    or a number by name. Their defaults are shares of how far each quantity moves when the inputs
    cross their ranges.

    Args:
        disturbance_model: "states", "outputs", "none" or a `DisturbanceModel`.
        horizon: The samples in the window, n_e. By default 6, or the longest delay.
        arrival_cost: "kalman" updates the prior as a Kalman filter does. "fixed" is the paper's:
            the estimate of `horizon` samples ago, weighted by `initial_uncertainty`.
        parameters: The names of the model's parameters to estimate.
        bounds: (lower, upper) by the name of a state or an estimated parameter.
        disturbance_bounds: (lower, upper) for the offset on a state, per sample, or on an output.
        delays: By output, the age of its readings in samples.
        measurement_noise: Of each output; 0.5% by default.
        state_noise: Of each state's change in a sample; 0.2% by default.
        disturbance_noise: Of each disturbance's change in a sample, as a share of its own scale.
        parameter_noise: Of each parameter's change in a sample; 0.1% of its value by default.
        initial_uncertainty: Of each state and estimated parameter at the start; 30% by default.
        disturbances_persist: False is the paper's form, in which `disturbance_noise` weighs each
            disturbance itself and not its change. It leaves an offset in the estimate.
        solver: A `SolverFactory` name or a solver. By default the controller's.

    Attributes:
        window: The Pyomo block, an `EstimationWindow`.
    """

    remembered = (
        "window",
        "newest",
        "prior",
        "prior_factor",
        "_readings",
        "_drivers",
        "_filtered",
        "_carried",
        "_latest_deviations",
    )
    learned_under = ("parameters", "disturbance_matrix")

    def __init__(
        self,
        disturbance_model: DisturbanceChoice = "states",
        *,
        horizon: int | None = None,
        arrival_cost: Literal["kalman", "fixed"] = "kalman",
        parameters: Sequence[str] = (),
        bounds: BoundsByName | None = None,
        disturbance_bounds: BoundsByName | None = None,
        delays: Mapping[str, int] | None = None,
        measurement_noise: PerName | None = None,
        state_noise: PerName | None = None,
        disturbance_noise: float = 0.002,
        parameter_noise: PerName | None = None,
        initial_uncertainty: PerName | None = None,
        disturbances_persist: bool = True,
        solver: Any = None,
    ) -> None:
        check_names("arrival_cost", [arrival_cost], ["kalman", "fixed"])
        if isinstance(parameters, str | Mapping) or not hasattr(parameters, "__iter__"):
            raise InputError(f"parameters: got {parameters!r}. Pass a list of names.")
        self.disturbance_model, self.arrival_cost = disturbance_model, arrival_cost
        self.horizon = None if horizon is None else count("horizon", horizon)
        self.parameters: Sequence[str] = tuple(parameters)
        self.bounds, self.disturbance_bounds, self.delays = bounds, disturbance_bounds, delays
        self.measurement_noise, self.state_noise = measurement_noise, state_noise
        self.disturbance_noise = not_negative("disturbance_noise", disturbance_noise)
        self.parameter_noise, self.initial_uncertainty = parameter_noise, initial_uncertainty
        self.disturbances_persist, self.solver = disturbances_persist, solver

    def start(self) -> None:
        process = self.model.process
        parts = Augmentation(self.model, self.disturbance_model)
        self.unknowns = unknowns = Unknowns(self, parts, self.disturbances_persist)
        self.parameters = unknowns.parameters.names
        if not unknowns.measurement_noise.all():
            raise InputError("measurement_noise: 0 is an infinite weight. Pass a small number.")
        delays = process.source.mapping("delays", self.delays, process.output_names)
        self.output_delays = [
            count(f"delays[{name!r}]", delays.get(name, 0), 0) for name in process.output_names
        ]
        horizon = self.horizon or max(_USUAL_HORIZON, self._shortest_horizon(*self.output_delays))
        self._check_age("delays", max(self.output_delays), horizon)
        names = [*process.state_names, *process.output_names]
        reached = np.vstack([unknowns.on_states, unknowns.on_outputs]).any(axis=1)
        disturbed = list(dict.fromkeys(np.array(names)[reached].tolist()))
        self.window = EstimationWindow(
            unknowns,
            horizon,
            read_bounds(process, "bounds", self.bounds, [*process.state_names, *self.parameters]),
            read_bounds(process, "disturbance_bounds", self.disturbance_bounds, disturbed),
        )
        solver = self.model.solver if self.solver is None else self.solver
        self._solver = BlockSolver(self.window, solver)
        self.newest = -1
        self._carried: tuple[Array, Array] | None = None
        self._latest_deviations = unknowns.split(unknowns.first_deviations)[2]
        self.prior: Array = np.zeros(len(unknowns.scales))
        self.prior_factor: Array = np.diag(unknowns.first_deviations)
        self._readings = np.full((horizon + 1, len(process.output_names)), np.nan)
        self._drivers = np.zeros(
            (horizon + 1, len(process.input_names + process.disturbance_names))
        )
        self._filtered = np.zeros((horizon + 1, len(self.prior)))

    @property
    def disturbance_matrix(self) -> Array:
        """Where the disturbances act, B_d above C_d."""
        return np.vstack([self.unknowns.on_states, self.unknowns.on_outputs])

    def add_late(self, measurements: Mapping[str, float], age: int) -> None:
        """Take in readings that were sampled `age` samples before the latest step.

        They count from the next step on.
        """
        names = self.model.process.output_names
        given = self.model.process.source.mapping("measurements", measurements, names)
        values = {name: finite(f"measurements[{name!r}]", value) for name, value in given.items()}
        self._check_age("age", count("age", age, least=0), self.window.horizon)
        if age > self.newest:
            raise InputError(f"age: {age} lies before the first step. Leave these readings out.")
        for name, value in values.items():
            self._readings[self.newest - age, names.index(name)] = value

    def update(self, reading: Reading) -> Estimate:
        window = self.window
        self._take_in(reading)
        if self.newest == 0:
            self._set_first_prior()
        self._fill_window()
        if self.newest == 0:
            window.initialize()
        else:
            window.simulate_from(self.newest - 1)
        self._filtered[self.newest] = window.point(self.newest)
        predicted = self._predict_outputs()
        if self.newest == 0:
            self._start_near_the_reading()
        self._solve(reading.time_limit)
        if self._doubts_its_parameters():
            self._solve(reading.time_limit)
        self._filtered[self.newest] = point = window.point(self.newest)
        now = self._conditions(point, self.newest)
        # A disturbance that does not persist is known only for the sample that has passed.
        acted = self.newest if self.disturbances_persist else max(self.newest - 1, 0)
        return Estimate(
            self.unknowns.split(point)[0],
            self._conditions(window.point(acted), acted).state_offsets,
            now.output_offsets,
            now.parameters,
            predicted,
            self._parameter_deviations() if self.parameters else None,
        )

    def restart(self) -> None:
        """Begin another batch, with the parameters as far as they are known."""
        own = slice(len(self.prior) - len(self.parameters), None)
        self.prior_factor = np.diag(self.unknowns.first_deviations)
        if self.parameters and self.newest >= 0:
            self._carried = self.window.point(self.newest)[own], self._latest_deviations
        self.newest, self._readings = -1, np.full_like(self._readings, np.nan)
        self.prior = np.zeros(len(self.prior))

    def _doubts_its_parameters(self) -> bool:
        """If the window fits far worse than noise explains, loosen the parameters' prior."""
        window, count = self.window, len(self.parameters)
        if not count or self.arrival_cost == "fixed" or self._fits_within_noise():
            return False
        first, values = self.unknowns.first_deviations[-count:], window.point(self.newest)[-count:]
        added = np.zeros((len(self.prior), count))
        added[-count:] = np.diag(np.maximum(first, np.abs(values)))
        self.prior_factor = triangular(np.hstack([self.prior_factor, added]))
        assign(window.prior_factor, self.prior_factor)
        return True

    def _fits_within_noise(self) -> bool:
        window, readings = self.window, int(np.isfinite(self._readings).sum())
        cost = value_of(window.misfit + window.noise_cost + window.arrival_cost)
        return bool(cost <= chdtri(max(readings, 1), _UNLIKELY))

    def _parameter_deviations(self) -> Array:
        """A Kalman filter's covariance, carried from the prior along the window's solution."""
        unknowns, prior = self.unknowns, (self.prior, self.prior_factor)
        with suppress(SolveError):
            for node in range(self.newest + 1):
                point = self.window.point(node)
                at = self._conditions(point, node)
                prior = absorb_reading(unknowns, prior, point, at, self._readings[node])
                if node < self.newest:
                    prior = carry_forward(unknowns, prior, point, self._conditions(point, node + 1))
        self._latest_deviations = found = unknowns.split(np.linalg.norm(prior[1], axis=1))[2]
        return np.asarray(unknowns.parameters.fields(found, found)["parameter_deviations"])

    def _predict_outputs(self) -> Array:
        """NaN where the prediction has left the model's domain; the solve may yet bring it back."""
        point = self.window.point(self.newest)
        states, conditions = self.unknowns.split(point)[0], self._conditions(point, self.newest)
        with suppress(SolveError):
            return self.model.observe(states, conditions).outputs
        return np.full(len(self.output_delays), np.nan)

    def _shortest_horizon(self, *ages: int) -> int:
        # The fixed arrival cost stands in for the oldest node's readings.
        return max(ages) + (self.arrival_cost == "fixed")

    def _check_age(self, setting: str, age: int, horizon: int) -> None:
        needed = self._shortest_horizon(age) + (setting == "age" and self.arrival_cost == "fixed")
        if needed > horizon:
            raise InputError(
                f"{setting}: a reading that is {age} samples old has left the window. "
                f"Pass horizon={needed} or more."
            )

    def _conditions(self, point: Array, node: int) -> Conditions:
        inputs = len(self.model.process.input_names)
        drivers = self._drivers[node].copy()
        return self.unknowns.conditions(point, drivers[:inputs], drivers[inputs:])

    def _take_in(self, reading: Reading) -> None:
        if self.newest < self.window.horizon:
            self.newest += 1
        else:
            self._slide()
        # While the window fills, its idle nodes merely go on under the same inputs.
        self._drivers[self.newest :] = np.append(reading.inputs, reading.past_disturbances)
        self._readings[self.newest] = np.nan
        for place, delay in enumerate(self.output_delays):
            if delay <= self.newest and not np.isnan(reading.outputs[place]):
                self._readings[self.newest - delay, place] = reading.outputs[place]

    def _set_first_prior(self) -> None:
        unknowns = self.unknowns
        unknowns.split(self.prior)[2][:] = self.model.nominal.parameters[unknowns.parameters.places]
        if self._carried is not None:
            unknowns.split(self.prior)[2][:], deviations = self._carried
            own = np.arange(len(self.prior))[-len(deviations) :]
            self.prior_factor[own, own] = deviations
        states = self.model.process.initial_states
        with suppress(SolveError):
            states = self.model.initial_states(self._conditions(self.prior, 0))
        self.prior[: len(states)] = states

    def _start_near_the_reading(self) -> None:
        """From a distant prior, the solver can stray to a false root of the idle nodes."""
        prior, at = (self.prior, self.prior_factor), self._conditions(self.prior, 0)
        with suppress(SolveError):
            start, _ = absorb_reading(self.unknowns, prior, self.prior, at, self._readings[0])
            if np.isfinite(start).all():
                self.window.initialize(start)

    def _slide(self) -> None:
        """Replace the oldest node by the arrival cost of the next."""
        if self.arrival_cost == "fixed":
            self.prior, self._readings[1] = self._filtered[1].copy(), np.nan
        else:
            self.prior, self.prior_factor = self._next_prior()
        for table in (self._readings, self._drivers, self._filtered):
            table[:-1] = table[1:]
        self.window.shift()

    def _next_prior(self) -> tuple[Array, Array]:
        unknowns, oldest = self.unknowns, self.window.point(0)
        prior = self.prior, self.prior_factor
        with suppress(SolveError):
            at, during = self._conditions(oldest, 0), self._conditions(oldest, 1)
            prior = absorb_reading(unknowns, prior, oldest, at, self._readings[0])
            prior = carry_forward(unknowns, prior, oldest, during)
            if all(np.isfinite(part).all() for part in prior):
                return prior
        return self.window.point(1), np.diag(unknowns.first_deviations)

    def _fill_window(self) -> None:
        window, inputs = self.window, len(self.model.process.input_names)
        is_read = ~np.isnan(self._readings)
        assign(window.input, self._drivers[:, :inputs])
        assign(window.disturbance, self._drivers[:, inputs:])
        assign(window.measured, np.where(is_read, self._readings, 0.0))
        assign(window.weight, is_read / self.unknowns.measurement_noise)
        assign(window.prior, self.prior)
        assign(window.prior_factor, self.prior_factor)
        window.bound_states(self.newest)

    def _solve(self, time_limit: float | None) -> None:
        window = self.window
        outcome = self._solver.solve(warm=self.newest > 0, time_limit=time_limit)
        if outcome.ok:
            return
        # At the zero of a root there is no derivative. A prediction that fits needs no correction.
        if is_undefined(outcome) and self._fits_within_noise():
            return
        left = None if time_limit is None else time_limit - outcome.seconds
        if left is None or left > 0:
            restore = keep_values(window)
            window.initialize()
            if is_undefined(outcome):
                move_off_zero(window)
            if self._solver.solve(warm=False, time_limit=left).ok:
                return
            # The next arrival cost is linearized here, and the shifted solution is the nearer one.
            restore()
        raise SolveError(f"{window.name} could not be solved: {describe_failure(window, outcome)}")
