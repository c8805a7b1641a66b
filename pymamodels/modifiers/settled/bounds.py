"""The constants that turn the modified constraints into upper bounds on the plant's."""

import warnings
from dataclasses import dataclass

import numpy as np

from pymamodels.checks import Array, PerName, listing, per_name
from pymamodels.errors import InputError
from pymamodels.modeling.process import Process
from pymamodels.modifiers.base import Modifiers, limit_rows
from pymamodels.modifiers.settled.simplex import smallest_distance, worst_radius


@dataclass(frozen=True)
class QuadraticBounds:
    """Keeps every iterate feasible if the gradients are exact: Marchetti (2017), equation 29.

    Each constant is one number, or a number by the name of each measured limit. It refers to
    inputs that are scaled to the interval from 0 to 1. `curvature_bounds` finds such numbers.

    Args:
        mismatch_curvature: β, how much more than the model the plant may curve towards the limit.
    """

    mismatch_curvature: PerName


@dataclass(frozen=True)
class RobustBounds(QuadraticBounds):
    """Keeps every iterate feasible with estimated gradients: Marchetti (2017), equation 45.

    Args:
        mismatch_curvature: β, as in `QuadraticBounds`.
        curvature: d, a bound on the spectral radius of the Hessian of the plant's quantity.
        noise_range: δ, the width of the interval around zero that holds the measurement error.
            For Gaussian noise take six standard deviations.
    """

    curvature: PerName
    noise_range: PerName


@dataclass(frozen=True)
class Margins:
    """The constants as arrays in the process's order of limits; zero where they do not apply."""

    mismatch_curvature: Array
    curvature: Array
    noise_range: Array
    back_off: Array

    def gradient_errors(self, points: Array) -> Array:
        """E for each limit, from n + 1 rows of scaled inputs: Marchetti (2017), equation 16."""
        return self.curvature * worst_radius(points) + self.noise_range / smallest_distance(points)

    def exceeded(
        self, process: Process, old: Modifiers, new: Modifiers, errors: Array
    ) -> list[str]:
        """The quantities whose new reading is nearer to a limit than the old bounds allow."""
        step = np.linalg.norm((new.reference - old.reference) / process.input_ranges)
        allowed = errors * step + self.mismatch_curvature * step**2 / 2 + self.noise_range
        surprises = (new.at(new.reference) - old.at(new.reference))[limit_rows(process)]
        measured = measured_limits(process)
        return [
            name
            for name, surprise, most in zip(process.limits, surprises, allowed, strict=True)
            if name in measured
            and abs(surprise) > most + 1e-8
            and np.isfinite(process.limits[name][int(surprise > 0)])
        ]


def margins_for(
    process: Process, bounds: QuadraticBounds | None, back_off: PerName | None
) -> Margins:
    """Check the constants against the process's limits."""
    names = list(process.limits)
    mismatch = curvature = noise = np.zeros(len(names))
    if bounds is not None:
        _warn_of_unmeasured_limits(process)
        mismatch = _for_measured_limits(process, "mismatch_curvature", bounds.mismatch_curvature)
    if isinstance(bounds, RobustBounds):
        curvature = _for_measured_limits(process, "curvature", bounds.curvature)
        noise = _for_measured_limits(process, "noise_range", bounds.noise_range)
    back_offs = per_name("back_off", back_off, names, noise / 2)
    for name, size, least in zip(names, back_offs, noise / 2, strict=True):
        lower, upper = process.limits[name]
        if size < least * (1 - 1e-9):
            raise InputError(
                f"back_off: {size:g} on {name} does not cover its measurement error. Pass at "
                f"least half its noise_range, {least:g}, or leave it out."
            )
        if 2 * size >= upper - lower:
            raise InputError(f"back_off: {size:g} leaves {name} no room. Pass a smaller one.")
    return Margins(mismatch, curvature, noise, back_offs)


def measured_limits(process: Process) -> list[str]:
    """The limited quantities that the outputs give. A limit on inputs alone is exact as it is."""
    equations, hidden = process.equations, _hidden_limits(process)
    outputs = set(equations.corrected_outputs.values())
    return [
        name
        for name, node in equations.limited.items()
        if name not in hidden and equations.graph.symbols(node) & outputs
    ]


def _hidden_limits(process: Process) -> list[str]:
    equations = process.equations
    unknowns = {*equations.states.values(), *equations.algebraics.values()}
    return [n for n, node in equations.limited.items() if equations.graph.symbols(node) & unknowns]


def _for_measured_limits(process: Process, setting: str, given: PerName) -> Array:
    names, measured = list(process.limits), measured_limits(process)
    values = process.source.per_name(setting, given, names, np.nan)
    if absent := [name for name in measured if np.isnan(values[names.index(name)])]:
        raise InputError(
            f"{setting}: there is none for {listing(absent)}, whose limit would go unprotected. "
            "Pass one for every measured limit."
        )
    return np.where([name in measured for name in names], values, 0.0)


def _warn_of_unmeasured_limits(process: Process) -> None:
    if not measured_limits(process):
        raise InputError(
            "bounds: no measured quantity has a limit, so they would protect nothing. Give the "
            "process limits= on its outputs, or leave bounds= out."
        )
    # A bound at zero says that an amount is not negative, which a plant cannot break.
    hidden = [name for name in _hidden_limits(process) if process.limits[name] != (0, np.inf)]
    if hidden:
        warnings.warn(
            f"bounds: no output measures {listing(hidden)}, so the limits there hold for the "
            "model only. Add what is measured to outputs=.",
            stacklevel=4,
        )
