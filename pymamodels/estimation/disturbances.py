"""The integrating disturbances that make a model offset-free, and whether they can be estimated."""

from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from pymamodels.checks import Array, check_names, listing, matrix
from pymamodels.errors import InputError
from pymamodels.stages.sampled import SampledModel
from pymamodels.stages.scales import regular_rests

_RANK_TOLERANCE = 1e-9


@dataclass(frozen=True)
class DisturbanceModel:
    """x⁺ = f(x, u) + B_d d and y = h(x) + C_d d, with constant d: Vaccari (2021), equation 9.

    Args:
        on_states: B_d, with a row for each of `process.state_names`. None means zero.
        on_outputs: C_d, with a row for each of `process.output_names`. None means zero.
    """

    on_states: ArrayLike | None = None
    on_outputs: ArrayLike | None = None


DisturbanceChoice: TypeAlias = DisturbanceModel | Literal["outputs", "states", "none"]


class Augmentation:
    """B_d and C_d for one model, checked at its nominal steady state.

    Attributes:
        transition: The model's A, linearized over one sample, as if its totals settled at once.
        observation: The model's C.
        scales: The size of each disturbance that moves the states or outputs by their own scales
            in one sample.
    """

    def __init__(self, model: SampledModel, choice: DisturbanceChoice) -> None:
        self.process = model.process
        point = model.linearization_point()
        # A flow that starts out shut would make the process look like an integrator.
        conditions = next((each for each, _, _ in regular_rests(model)), model.nominal)
        sample = model.advance(point, conditions)
        self.transition = model.settling_part(sample.derivative("states", "start"))
        now = model.observe(point, conditions)
        self.observation = now.derivative("outputs", "start")
        self._reads = now.derivative("signals", "start") * model.scales.states
        self._reads /= model.scales.outputs[:, None]
        size = len(point)
        self._row_scales = np.concatenate([model.scales.states, model.scales.outputs])
        self._plain = np.vstack([self.transition, self.observation])
        self._plain *= model.scales.states / self._row_scales[:, None]
        columns = self._columns(choice)
        self.on_states, self.on_outputs = columns[:size], columns[size:]
        self.count = columns.shape[1]
        # A fast state sheds most of its disturbance within the sample.
        moved = sample.derivative("states", "state_offsets") @ self.on_states
        reach = np.abs(np.vstack([moved, self.on_outputs]) / self._row_scales[:, None]).max(axis=0)
        self.scales: Array = 1 / np.where(reach > 0, reach, 1.0)
        self._check_detectable()
        if not self._are_observable(columns):
            raise InputError(
                f"disturbance_model: the outputs ({listing(self.process.output_names)}) cannot "
                f"tell its {self.count} disturbances from each other and from the states, so the "
                "augmented model is not observable. Use at most one disturbance per output; on "
                'an integrating process, use "states".'
            )

    def _columns(self, choice: DisturbanceChoice) -> Array:
        """B_d above C_d."""
        outputs, states = self.observation.shape
        if isinstance(choice, DisturbanceModel):
            return _stack(choice, states, outputs)
        check_names("disturbance_model", [choice], ["outputs", "states", "none"])
        if choice == "states":
            return self._observable_columns()
        return np.eye(states + outputs)[:, states : states + (outputs if choice != "none" else 0)]

    def _observable_columns(self) -> Array:
        """A disturbance per output: on the states that it reads, or else wherever it shows."""
        outputs, states = self.observation.shape
        read = np.vstack([np.linalg.pinv(self._reads), np.zeros((outputs, outputs))])
        own = np.r_[: len(self.process.equations.rates), states : states + outputs]
        candidates = np.hstack([read, np.eye(states + outputs)[:, own]]) * self._row_scales[:, None]
        chosen = candidates[:, :0]
        for candidate in candidates.T:
            trial = np.column_stack([chosen, candidate])
            if chosen.shape[1] < outputs and self._are_observable(trial):
                chosen = trial
        return np.asarray(chosen, dtype=float)

    def _hautus(self, pole: complex) -> Array:
        return np.asarray(self._plain - pole * np.eye(*self._plain.shape))

    def _are_observable(self, columns: Array) -> bool:
        scaled = columns / self._row_scales[:, None]
        scaled = scaled / np.maximum(np.linalg.norm(scaled, axis=0), 1e-300)
        test = np.hstack([self._hautus(1.0), scaled])
        return bool(np.linalg.matrix_rank(test, tol=_RANK_TOLERANCE) == test.shape[1])

    def _check_detectable(self) -> None:
        for pole in np.linalg.eigvals(self.transition):
            if abs(pole) < 1 - _RANK_TOLERANCE:
                continue
            _, sizes, directions = np.linalg.svd(self._hautus(pole))
            if sizes[-1] < _RANK_TOLERANCE:
                pairs = zip(self.process.state_names, np.abs(directions[-1]), strict=True)
                hidden = listing(name for name, share in pairs if share > 0.1)
                raise InputError(
                    f"outputs: none of them shows {hidden}, which does not settle by itself, so "
                    "the model is not observable. Add an output that depends on it."
                )


def _stack(given: DisturbanceModel, states: int, outputs: int) -> Array:
    first = given.on_outputs if given.on_states is None else given.on_states
    width = 0 if first is None else matrix("disturbance_model", first).shape[1]
    parts = ("on_states", given.on_states, states), ("on_outputs", given.on_outputs, outputs)
    return np.vstack(
        [
            np.zeros((rows, width)) if part is None else matrix(setting, part, (rows, width))
            for setting, part, rows in parts
        ]
    )
