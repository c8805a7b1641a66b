"""The one type of modifiers, and the base of everything that learns them."""

import copy
import warnings
from contextlib import suppress
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Self

import numpy as np

from pymamodels.checks import Array, instance, listing
from pymamodels.errors import InputError, SolveError
from pymamodels.modeling.process import Process
from pymamodels.stages.numeric import Known, Response, Result
from pymamodels.stages.sampled import SampledModel


@dataclass(frozen=True)
class Modifiers:
    """Plant minus model, expanded about some inputs, in the process's own units.

    There is a row for each output. A scheme that also corrects the cost and the limited quantities
    puts those rows first, as `quantities` does.

    Attributes:
        slopes: Λ, with a column for each input.
        reference: The inputs about which they are expanded.
        curvature: For each row, its second derivatives.
        offsets: ε, the values at `reference`.
        errors: The standard deviation of each slope, where that is known.
    """

    slopes: Array
    reference: Array
    curvature: Array | None = None
    _: KW_ONLY
    offsets: Array | float = 0.0
    errors: Array | None = None

    def at(self, inputs: Array) -> Array:
        """The values at `inputs`."""
        slopes = (self.slopes + self.slopes_at(inputs)) / 2
        return np.asarray(self.offsets + slopes @ (inputs - self.reference))

    def slopes_at(self, inputs: Array) -> Array:
        """The gradients at `inputs`."""
        if self.curvature is None:
            return self.slopes
        return self.slopes + self.curvature @ (inputs - self.reference)

    def about(self, inputs: Array) -> Self:
        """The same functions, expanded about other inputs."""
        slopes = self.slopes_at(inputs)
        return replace(self, slopes=slopes, reference=inputs, offsets=self.at(inputs))

    def towards(self, new: Self, gain: Array | float, offset_gain: Array | float) -> Self:
        """One step of a first-order filter. A gain may be a column, with one for each row."""
        old = self.about(new.reference)
        return replace(
            new,
            slopes=old.slopes + gain * (new.slopes - old.slopes),
            offsets=old.offsets + offset_gain * (new.offsets - old.offsets),
        )


def quantities(response: Response) -> Array:
    """The cost, the limited quantities and the outputs, in that order."""
    return np.concatenate([[response.cost], response.limited, response.outputs])


def derivatives(response: Response, by: Known = "inputs") -> Array:
    """The Jacobian of `quantities`."""
    return np.vstack([response.derivative(of, by) for of in ("cost", "limited", "outputs")])


def by_residuals(model: SampledModel, response: Response, of: Result) -> Array:
    """The derivative by the residuals of `SampledModel.corrected`."""
    direct = response.derivative(of, "output_offsets")
    if model.scales.is_stable:
        return direct
    return np.asarray(direct + response.derivative(of, "state_offsets") @ model.feedback)


def of_all_quantities(model: SampledModel, learned: Modifiers, disturbances: Array) -> Modifiers:
    """The modifiers of the `quantities` that follow from those of the outputs.

    Where the model has no steady state, those of the cost and the limits are zero.
    """
    place, rows, none = learned.reference, output_rows(model.process), unmodified(model.process)
    slopes, offsets = none.slopes, np.asarray(none.offsets)
    slopes[rows], offsets[rows] = learned.slopes, learned.offsets
    with suppress(SolveError):
        own = model.settled(model.conditions(inputs=place, disturbances=disturbances))
        plant = model.settled(model.corrected(place, disturbances, offsets[rows]))
        weights = np.vstack([by_residuals(model, plant, of) for of in ("cost", "limited")])
        direct = (derivatives(plant) - derivatives(own))[: rows.start]
        slopes[: rows.start] = np.nan_to_num(direct + weights @ learned.slopes)
        offsets[: rows.start] = (quantities(plant) - quantities(own))[: rows.start]
    return Modifiers(slopes, place, offsets=offsets)


def unmodified(process: Process) -> Modifiers:
    """Modifiers of the `quantities` that are all zero."""
    rows, start = 1 + len(process.limits) + len(process.output_names), process.initial_inputs
    return Modifiers(np.zeros((rows, len(start))), start, offsets=np.zeros(rows))


def limit_rows(process: Process) -> slice:
    return slice(1, 1 + len(process.limits))


def output_rows(process: Process) -> slice:
    return slice(1 + len(process.limits), None)


class Learner:
    """The base of all that a controller takes as `modifiers=`.

    It holds only settings until a controller attaches a copy to its model. `remembered` names the
    attributes that change during a run.

    Attributes:
        scope: What it learns from, and which controllers can give it that.
        probing: What the present move is meant to find out, in words; empty if nothing.
        trouble: Why it is not learning at present; empty if it is.
    """

    remembered: tuple[str, ...] = ()
    scope = "serves no controller"
    probing, trouble = "", ""
    model: SampledModel
    process: Process

    def attach(self, model: SampledModel) -> Self:
        """A copy that is ready to run on `model`."""
        attached = copy.copy(self)
        attached.model, attached.process = model, model.process
        attached.start()
        return attached

    def start(self) -> None:
        """Check the settings against `self.model`, and create what changes during a run."""

    def learned(self) -> Modifiers | None:
        """The outputs' modifiers as they stand, or None while there are none."""
        return None


def check_learner(given: Any, kind: type[Learner], example: str) -> None:
    """Refuse `given` as `modifiers=` unless it is a `kind`; `example` shows how to make one."""
    if isinstance(given, Learner) and not isinstance(given, kind):
        raise InputError(f"modifiers: {type(given).__name__} {given.scope}. Here, pass {example}.")
    instance("modifiers", given, kind, example)


def warn_of_unmeasured_economics(
    process: Process, and_limits: bool = False, depth: int = 4
) -> None:
    """Modifiers reach the economics and the limits only through the outputs."""
    equations, subject = process.equations, "it or a limit" if and_limits else "it"
    nodes = [equations.cost, *(equations.limited.values() if and_limits else ())]
    if hidden := dict.fromkeys(name for node in nodes for name in equations.unmeasured_in(node)):
        warnings.warn(
            f"{process.economics}: {subject} depends on {listing(hidden)}, which no output "
            "measures, so the model's error there cannot be corrected. Add it to outputs= if it "
            "is measured.",
            stacklevel=depth,
        )
