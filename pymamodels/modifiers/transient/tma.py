"""Transient modifier adaptation, as printed or read at rest: Oliveira-Silva (2023), section 3."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from pymamodels.checks import Array, PerName, check_names, count, finite, instance, positive
from pymamodels.errors import InputError
from pymamodels.estimation.estimator import Estimate, Reading
from pymamodels.modifiers.base import Modifiers, derivatives, limit_rows, output_rows, quantities
from pymamodels.modifiers.transient.at_rest import ResidualFit
from pymamodels.modifiers.transient.estimator import Guidance, TransientEstimator
from pymamodels.modifiers.transient.taylor import NORDSIECK, nlms_step
from pymamodels.stages.numeric import Conditions
from pymamodels.storage.saved import Saved

_DITHER = 0.01


class TMA(TransientEstimator):
    """Fits each sample's change of the cost, the limits and the outputs to the latest move.

    The regressor (10) holds the move, its products, and the trend of the four values before (5).
    The normalized least-mean-squares rule (12) fits it, and the move's coefficient serves as the
    plant's gradient. That coefficient is the gain over one sample, not at steady state, so where
    the plant ends depends on the starting coefficients.

    With `at_rest`, it fits each output's residual against the open-loop model to the last four
    moves and the trend. The gradient is that fit's gain at rest, Σθ / (1 - η), and a dither keeps
    the inputs moving. The plant's optimum is then a fixed point.

    Args:
        at_rest: Whether to read the gain at rest. False is the method as printed.
        step_size: μ, between 0 and 2. By default 0.1, and 0.5 with `at_rest`.
        regularization: σ, in the denominator of equation 12.
        time_term: Whether the trend is a regressor. False is Rodríguez-Blanco (2017).
        input_delay: d, the samples until a move first shows in the measurements.
        moves: How many past moves the regressor holds. By default 1. With `at_rest` it is 4 plus
            the model's dead time in samples, and the moves' products are left out.
        initial_gradients: "model" for the model's steady-state gradients, or "zero". Or numbers
            as {quantity: {input: gradient}}, where a quantity is "profit" or "cost", an output or
            a limit; the model fills in the rest. `at_rest` always starts from the model.
        initial_curvatures: The coefficients of the move's products, as
            {quantity: {(input, input): second derivative}}. The rest are zero.
        initial_time_coefficient: η, the trend's coefficient. By default 1, and 0.5 with `at_rest`.
        dither: With `at_rest`, the amplitude of each input's square wave, as a share of its
            range: a number, or by input. By default 0.01.

    Attributes:
        coefficients: θ as printed, with a row for the cost, each limit and each output.
        residual_fit: What learns in their place with `at_rest`, and otherwise None.
    """

    remembered = ("coefficients", "_values", "_inputs", "_next_step", "residual_fit")
    learned_under = ("at_rest",)
    usual_filter_gain = 0.7

    def __init__(
        self,
        *,
        at_rest: bool = False,
        step_size: float | None = None,
        regularization: float = 1e-4,
        time_term: bool = True,
        input_delay: int = 1,
        moves: int | None = None,
        initial_gradients: Literal["model", "zero"] | Mapping[str, Mapping[str, float]] = "model",
        initial_curvatures: Mapping[str, Mapping[tuple[str, str], float]] | None = None,
        initial_time_coefficient: float | None = None,
        dither: PerName | None = None,
    ) -> None:
        instance("at_rest", at_rest, bool, "True or False")
        if step_size is None:
            step_size = 0.5 if at_rest else 0.1
        if initial_time_coefficient is None:
            initial_time_coefficient = 0.5 if at_rest else 1.0
        if at_rest and (initial_gradients != "model" or initial_curvatures):
            raise InputError(
                "at_rest: it starts from the model. Leave out initial_gradients and "
                "initial_curvatures."
            )
        if dither is not None and not at_rest:
            raise InputError("dither: TMA as printed has none. Leave it out, or pass at_rest=True.")
        self.at_rest, self.dither = at_rest, dither
        if not 0 < finite("step_size", step_size) < 2:
            raise InputError(f"step_size: {step_size!r} would diverge. Pass a number in (0, 2).")
        if isinstance(initial_gradients, str):
            check_names("initial_gradients", [initial_gradients], ["model", "zero"])
        self.step_size, self.regularization = step_size, positive("regularization", regularization)
        self.time_term, self.input_delay = time_term, count("input_delay", input_delay)
        self.moves = None if moves is None else count("moves", moves)
        self.initial_gradients, self.initial_curvatures = initial_gradients, initial_curvatures
        self.initial_time_coefficient = finite("initial_time_coefficient", initial_time_coefficient)

    def start(self) -> None:
        process, inputs = self.process, self.process.input_names
        if self.model.levels.movable:
            raise InputError("modifiers: TMA cannot learn a level. Pass TransientRegression().")
        self.residual_fit = self._start_at_rest() if self.at_rest else None
        self._moves = 1 if self.at_rest or self.moves is None else self.moves
        self._names = [str(process.economics), *process.limits, *process.output_names]
        moved = [name + "'" * age for age in range(self._moves) for name in inputs]
        self._pairs = np.triu_indices(len(moved))
        pairs = [(moved[first], moved[second]) for first, second in zip(*self._pairs, strict=True)]
        gradients = self.initial_gradients
        self.coefficients = np.column_stack(
            [
                self._table("initial_gradients", {} if isinstance(gradients, str) else gradients,
                            list(inputs), 0.0 if gradients == "zero" else np.nan),
                np.zeros((len(self._names), len(moved) - len(inputs))),
                self._table("initial_curvatures", self.initial_curvatures, pairs, 0.0),
                np.full(len(self._names), self.initial_time_coefficient),
            ]
        )  # fmt: skip
        self._values: list[Array] = []
        self._inputs: list[Array] = []
        self._next_step = 0

    def upgrade_state(self, saved: Saved) -> None:
        """Up to release 0.2.0, TMA was always as printed."""
        saved.settings.setdefault("at_rest", False)

    def update(self, reading: Reading, estimate: Estimate, anchor: Conditions) -> Guidance | None:
        values = self._measure(reading, estimate)
        if self.residual_fit is not None:
            self.residual_fit.update(reading)
            return self._guide_at_rest(self.residual_fit, reading, estimate, anchor, values)
        if reading.step != self._next_step:
            # Differences across a step that failed would span more than one sample.
            self._values, self._inputs = [], []
        self._next_step = reading.step + 1
        self._values = [values, *self._values[: len(NORDSIECK)]]
        oldest = self.input_delay + self._moves - 1
        self._inputs = [reading.inputs, *self._inputs[:oldest]]
        if len(self._values) <= len(NORDSIECK) or len(self._inputs) <= oldest:
            return None
        rest, inputs = self.model.rest(anchor), len(reading.inputs)
        of_model = derivatives(rest)
        gradients = self.coefficients[:, :inputs]
        np.copyto(gradients, of_model, where=np.isnan(gradients))
        self._fit()
        offsets = values - quantities(rest)
        modifiers = Modifiers(gradients - of_model, anchor.inputs, offsets=offsets)
        return Guidance(modifiers, np.zeros(inputs), np.zeros(len(rest.limited)))

    def _fit(self) -> None:
        """One step of equation 12, for every quantity."""
        move = -np.diff(self._inputs[self.input_delay - 1 :], axis=0).ravel()
        first, second = self._pairs
        # A product of two different moves stands twice in the quadratic form.
        products = move[first] * move[second] * np.where(first == second, 0.5, 1.0)
        trends = self.time_term * (NORDSIECK @ np.array(self._values[1:]))
        regressors = np.column_stack([np.tile(np.append(move, products), (len(trends), 1)), trends])
        errors = self._values[0] - self._values[1] - (regressors * self.coefficients).sum(axis=1)
        self.coefficients += nlms_step(regressors, errors, self.step_size, self.regularization)

    def _start_at_rest(self) -> ResidualFit:
        process = self.process
        process.require_input_ranges("TMA(at_rest=True)")
        given = _DITHER if self.dither is None else self.dither
        shares = process.source.per_name("dither", given, process.input_names, _DITHER)
        if (shares > 0.5).any():
            raise InputError("dither: it is a share of an input's range. Pass at most 0.5.")
        self._amplitudes = shares * process.input_ranges
        return ResidualFit(
            self.model,
            self.delays,
            self.step_size,
            self.regularization,
            self.time_term,
            self.input_delay,
            self.moves or len(NORDSIECK) + self.model.scales.dead_samples,
            self.initial_time_coefficient,
        )

    def _guide_at_rest(
        self,
        fit: ResidualFit,
        reading: Reading,
        estimate: Estimate,
        anchor: Conditions,
        values: Array,
    ) -> Guidance:
        model = self.model
        # The residuals are those of the plain model, but the modifiers go on the estimator's.
        plain = model.rest(model.conditions(inputs=anchor.inputs, disturbances=anchor.disturbances))
        rest = model.rest(anchor)
        lacking = fit.gains() + (derivatives(plain) - derivatives(rest))[output_rows(self.process)]
        slopes = derivatives(rest, "output_offsets") @ lacking
        now = estimate.conditions(reading.inputs, reading.past_disturbances)
        offsets = values - quantities(model.observe(estimate.states, now))
        dither = fit.wave(reading.step) * self._amplitudes
        of_limits = (derivatives(rest) + slopes)[limit_rows(self.process)]
        backoff = np.abs(of_limits) @ self._amplitudes
        return Guidance(Modifiers(slopes, anchor.inputs, offsets=offsets), dither, backoff)

    def _measure(self, reading: Reading, estimate: Estimate) -> Array:
        """z at the measured outputs. The estimate stands in for a missing or old reading."""
        conditions = estimate.conditions(reading.inputs, reading.past_disturbances)
        errors = reading.outputs - self.model.observe(estimate.states, conditions).outputs
        offsets = conditions.output_offsets + np.where(self.delays, 0.0, np.nan_to_num(errors))
        return quantities(
            self.model.observe(estimate.states, replace(conditions, output_offsets=offsets))
        )

    def _table(self, setting: str, given: object, columns: list[Any], default: float) -> Array:
        table = np.full((len(self._names), len(columns)), default)
        labels, source = [str(column) for column in columns], self.process.source
        for quantity, entries in source.mapping(setting, given, dict.fromkeys(self._names)).items():
            place = f"{setting}[{quantity!r}]"
            instance(place, entries, Mapping, f"a mapping with keys such as {columns[0]!r}")
            rows = np.array(self._names) == quantity
            sign = -1 if quantity == "profit" == self._names[0] else 1
            for key, value in source.named(place, entries, self.process.input_names).items():
                if isinstance(key, tuple):
                    key = tuple(source.named(place, key, self.process.input_names))
                check_names(place, [str(key)], labels)
                table[rows, labels.index(str(key))] = sign * finite(place, value)
        return table
