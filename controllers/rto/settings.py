"""Checks that the settings of modifier adaptation fit the model and each other."""

import warnings
from collections.abc import Mapping
from typing import NamedTuple

from pymamodels.checks import by_name, check_names, fraction, instance, listing
from pymamodels.errors import InputError
from pymamodels.modeling.process import Process
from pymamodels.modifiers.base import check_learner, warn_of_unmeasured_economics
from pymamodels.modifiers.learned import Safeguarded
from pymamodels.modifiers.settled.bounds import QuadraticBounds, RobustBounds
from pymamodels.modifiers.settled.estimator import ModifierEstimator
from pymamodels.modifiers.settled.gradients import GradientSource, PastPoints
from pymamodels.modifiers.settled.simplex import check_input_count
from pymamodels.stages.sampled import SampledModel

DEFAULT_LEARNER = Safeguarded()
_OF_THE_PAPER = "modifiers=PastPoints() or FiniteDifferences()"


class Corrections(NamedTuple):
    """How `ModifierAdaptation` applies what a `GradientSource` measures."""

    on_outputs: bool
    gain: float
    constraint_gain: float


def check_model(model: SampledModel) -> None:
    """Refuse a model without a steady optimum."""
    model.process.require_economics("modifier adaptation")
    model.process.require_input_ranges("modifier adaptation")
    if not (model.scales.has_steady_state or model.levels.movable):
        raise InputError(
            "process: no steady state was found at its initial inputs or in the middle of their "
            "ranges. Give its variables better initial values."
        )


def measured_prices(process: Process) -> dict[str, list[int]]:
    """If the economics are themselves an output: its name, and its disturbances' places."""
    equations, symbols = process.equations, process.equations.graph.symbols
    found = {
        name: [
            at for at, each in enumerate(equations.disturbances.values()) if each in symbols(node)
        ]
        for name, node in equations.outputs.items()
        if symbols(equations.cost) == {equations.corrected_outputs[name]}
    }
    return {name: places for name, places in found.items() if places}


def estimator_for(
    model: SampledModel, given: ModifierEstimator | None, bounds: QuadraticBounds | None
) -> ModifierEstimator | None:
    """The attached estimator. Bounds belong to the paper's, which is the default with them."""
    if bounds is not None:
        instance("bounds", bounds, QuadraticBounds, "RobustBounds(...), or None")
        given = PastPoints() if given is DEFAULT_LEARNER else given
    if given is not None:
        check_learner(
            given, ModifierEstimator, "one such as Safeguarded() or PastPoints(), or None"
        )
    if bounds is not None and not isinstance(given, GradientSource):
        raise InputError(
            "bounds: they rest on the error of a gradient through n + 1 points, which "
            f"{_name(given)} does not have. Leave them out, or pass {_OF_THE_PAPER}."
        )
    if given is None:
        return None
    if model.levels.movable and isinstance(given, GradientSource):
        raise InputError(
            f"modifiers: {_name(given)} steps in every direction, and a step that leaves the level "
            f"{listing(model.levels.movable)} out of balance never comes to rest. Leave out "
            "modifiers= and bounds=, or put the level's controller into the model."
        )
    warn_of_unmeasured_economics(model.process)
    for name in measured_prices(model.process):
        warnings.warn(
            f"outputs: {name} has prices in it, so the plant is learned anew whenever they change. "
            "To keep what was learned, list the flows that it is computed from instead.",
            stacklevel=3,
        )
    return given.attach_at_rest(model)


def corrections_for(
    source: ModifierEstimator | None,
    bounds: QuadraticBounds | None,
    modify: str | None,
    filter_gain: float | None,
    constraint_filter_gain: float | None,
) -> Corrections:
    """Fill in the defaults, and refuse each setting that `source` would ignore."""
    if modify is not None:
        check_names("modify", [modify], ["cost", "outputs"])
    gains = {"filter_gain": filter_gain, "constraint_filter_gain": constraint_filter_gain}
    given = {name: fraction(name, gain) for name, gain in gains.items() if gain is not None}
    constraint_gain = given.get("constraint_filter_gain", 1.0)
    if not isinstance(source, GradientSource):
        _refuse_unused(source, modify, given)
        return Corrections(True, 1.0, constraint_gain)
    gain = given.get("filter_gain", source.filter_gain)
    if source.filter_gain not in (gain, GradientSource.filter_gain):
        raise InputError(f"filter_gain: {_name(source)} has another one. Give only one of the two.")
    if bounds is not None:
        _check_bounds(bounds, source, modify != "outputs" and constraint_gain == 1)
    return Corrections(modify == "outputs", gain, constraint_gain)


def _refuse_unused(
    source: ModifierEstimator | None, modify: str | None, gains: Mapping[str, float]
) -> None:
    fix = f"Leave it out, or pass {_OF_THE_PAPER}."
    if modify == "cost":
        raise InputError(f"modify: {_name(source)} corrects the outputs, and not the cost. {fix}")
    if source is None and "filter_gain" in gains:
        raise InputError(f"filter_gain: modifiers=None learns no gradients to filter. {fix}")
    if source is not None and gains:
        raise InputError(
            f"{next(iter(gains))}: {_name(source)} weighs its points itself, so it would do "
            f"nothing. {fix}"
        )


def _name(source: ModifierEstimator | None) -> str:
    return "modifiers=None" if source is None else type(source).__name__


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
