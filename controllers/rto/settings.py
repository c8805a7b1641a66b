"""Checks that the settings of modifier adaptation fit the model and each other."""

import warnings
from collections.abc import Mapping

from pymamodels.checks import by_name, instance
from pymamodels.errors import InputError
from pymamodels.modifiers.base import check_learner, warn_of_unmeasured_economics
from pymamodels.modifiers.settled.bounds import QuadraticBounds, RobustBounds
from pymamodels.modifiers.settled.estimator import ModifierEstimator
from pymamodels.modifiers.settled.gradients import GradientSource, PastPoints
from pymamodels.modifiers.settled.safeguarded import Safeguarded
from pymamodels.modifiers.settled.simplex import check_input_count
from pymamodels.stages.sampled import SampledModel

_USUAL_GAINS = 0.5, 1.0


def check_model(model: SampledModel) -> None:
    """Refuse a model without a steady optimum, and warn of economics that cannot be learned."""
    process, equations = model.process, model.process.equations
    process.require_economics("modifier adaptation")
    process.require_input_ranges("modifier adaptation")
    if not model.scales.has_steady_state:
        raise InputError(
            "process: no steady state was found at its initial inputs or in the middle of their "
            "ranges. Give its variables better initial values; if a level integrates, put its "
            "controller into the model."
        )
    warn_of_unmeasured_economics(process)
    symbols, prices = equations.graph.symbols, set(equations.disturbances.values())
    for name, node in equations.outputs.items():
        if (
            symbols(equations.cost) == {equations.corrected_outputs[name]}
            and symbols(node) & prices
        ):
            warnings.warn(
                f"outputs: {name} has prices in it, so its old readings cannot be valued exactly "
                "at new prices. List the flows that it is computed from instead.",
                stacklevel=3,
            )


def estimator_for(
    model: SampledModel,
    given: ModifierEstimator | None,
    bounds: QuadraticBounds | None,
    modify: str,
    gains: tuple[float, float],
) -> ModifierEstimator:
    """The attached estimator. Bounds and filter gains belong to the paper's, so they choose it."""
    if bounds is not None:
        instance("bounds", bounds, QuadraticBounds, "RobustBounds(...), or None")
    is_tuned = gains != _USUAL_GAINS
    if given is None:
        given = PastPoints() if is_tuned or bounds is not None else Safeguarded()
    check_learner(given, ModifierEstimator, "one such as Safeguarded() or PastPoints()")
    estimator, name = given.attach_at_rest(model), type(given).__name__
    if isinstance(estimator, GradientSource):
        if bounds is not None:
            _check_bounds(bounds, estimator, modify == "cost" and gains[1] == 1)
    elif bounds is not None:
        raise InputError(
            f"bounds: they rest on the error of a gradient through n + 1 points, which {name} "
            "does not have. Leave them out, or pass PastPoints() or FiniteDifferences()."
        )
    elif is_tuned:
        raise InputError(
            f"filter_gain, constraint_filter_gain: {name} weighs its points itself, so they would "
            "do nothing. Leave them out, or pass PastPoints() or FiniteDifferences()."
        )
    return estimator


def _check_bounds(bounds: QuadraticBounds, source: GradientSource, is_as_published: bool) -> None:
    """Refuse bounds that would not be bounds."""
    if not is_as_published:
        raise InputError(
            "bounds: they hold only for constraint modifiers that are not filtered. Leave "
            "modify= and constraint_filter_gain= at their defaults."
        )
    if isinstance(bounds, RobustBounds) and not source.is_exact:
        check_input_count("bounds", len(source.process.input_names))


def check_move_limits(move_limits: Mapping[str, float], source: GradientSource) -> None:
    """Refuse move limits within which no gradient can be measured."""
    process = source.process
    steps = by_name(process.input_names, source.step * process.input_ranges)
    for name, limit in move_limits.items():
        if (step := steps[name]) > limit * (1 + 1e-9):
            raise InputError(
                f"move_limits: {limit:g} on {name} is below the step for the gradients, "
                f"{step:g}. Raise it, or give modifiers= a smaller step."
            )
