"""`Terms`: the settings that every controller and layer takes under the same names."""

import inspect
from collections.abc import Callable, Collection, Mapping
from typing import Any, TypedDict, TypeVar, cast

from pymamodels.checks import PerName
from pymamodels.errors import InputError
from pymamodels.modeling.process import Process
from pymamodels.stages.stage import Named

Function = TypeVar("Function", bound=Callable[..., Any])


class Terms(TypedDict, total=False):
    """The keyword arguments that controllers and layers share.

    Keys are names, or components and slices of your model. Costs are in the units of the economics.

    Attributes:
        move_limits: The largest change of each input in one sample.
        move_penalty: The cost of a squared move of each input.
        hard_limits: The process's limits that get no slack. They make the problem smaller, and
            make it infeasible when they cannot hold.
        back_off: The distance to keep from each limit.
        limit_ranks: Which limits give way last when not all can hold. Rank 1 goes before rank 2,
            and a limit without a rank comes last.
        setpoints: A number, schedule or `Band` for some outputs, states or inputs.
        tracking_penalty: The cost of a squared distance from each setpoint.
        terminal_cost: A function of the states and outputs at the horizon's end, which it gets by
            name as Pyomo objects.
        terminal_limits: (lower, upper) at the horizon's end, for some states or outputs.
    """

    move_limits: PerName | None
    move_penalty: PerName | None
    hard_limits: Collection[str]
    back_off: PerName | None
    limit_ranks: Mapping[str, int] | None
    setpoints: Mapping[str, Any] | None
    tracking_penalty: PerName | None
    terminal_cost: Callable[[Named], Any] | None
    terminal_limits: Mapping[str, tuple[float | None, float | None]] | None


WITHOUT_MOVES = dict.fromkeys(("move_limits", "move_penalty"), "a steady state makes no moves")
WITHOUT_END = dict.fromkeys(("terminal_cost", "terminal_limits"), "it has no horizon that ends")
WITHOUT_SETPOINTS = dict.fromkeys(("setpoints", "tracking_penalty"), "it follows its own targets")


def read_terms(
    process: Process, terms: Mapping[str, Any], refused: Mapping[str, str] | None = None
) -> Terms:
    """`terms`, with names for components. `refused` says why some settings have no meaning."""
    read, refused = {}, refused or {}
    for setting, given in terms.items():
        if setting not in refused and setting not in Terms.__annotations__:
            raise TypeError(f"got an unexpected keyword argument {setting!r}")
        if setting not in refused:
            read[setting] = process.source.named(setting, given, process.limits)
        elif given is not None:
            raise InputError(f"{setting}: it has no meaning here, as {refused[setting]}. Omit it.")
    return cast(Terms, read)


def without(terms: Terms, *groups: Collection[str]) -> Terms:
    """`terms`, less the settings that are named in `groups`."""
    unwanted = set[str]().union(*groups)
    return cast(Terms, {name: each for name, each in terms.items() if name not in unwanted})


def lists_terms(
    *refused: Collection[str], others: Mapping[str, Any] | None = None
) -> Callable[[Function], Function]:
    """Spell out `**terms` in a signature, for `help` and the manual, after `others`' defaults."""
    terms = without(cast(Terms, Terms.__annotations__), *refused)
    defaults = {**(others or {}), **{name: () if name == "hard_limits" else None for name in terms}}

    def decorate(function: Function) -> Function:
        signature, keyword = inspect.signature(function), inspect.Parameter.KEYWORD_ONLY
        own = list(signature.parameters.values())[:-1]
        own += [inspect.Parameter(name, keyword, default=each) for name, each in defaults.items()]
        vars(function)["__signature__"] = signature.replace(parameters=own)
        return function

    return decorate
