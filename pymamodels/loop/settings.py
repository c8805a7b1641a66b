"""The keyword arguments that every controller takes, and hands on to its layers or its base."""

from collections.abc import Mapping
from functools import partial
from typing import Any

from pymamodels.layers.terms.settings import WITHOUT_END, Terms, lists_terms, read_terms, without
from pymamodels.loop.controller import USUAL_CHECKS
from pymamodels.modeling.process import Process
from pymamodels.moves import FailurePolicy
from pymamodels.schedules import Schedule
from pymamodels.supervision.readings import ReadingChecks

_OF_THE_BASE = {"forecast": None, "failure_policy": None, "checks": USUAL_CHECKS}
FROM_REST_TO_REST = WITHOUT_END | dict.fromkeys(
    ("horizon", "control_horizon", "barrier", "estimator"),
    "it goes from one steady state to the next",
)
lists_settings = partial(lists_terms, others=_OF_THE_BASE)


class Settings(Terms, total=False):
    forecast: Mapping[str, Schedule] | None
    failure_policy: FailurePolicy | None
    checks: ReadingChecks | None


def split_settings(
    process: Process, settings: Settings, refused: Mapping[str, str] | None = None
) -> tuple[Terms, dict[str, Any]]:
    """The terms as `read_terms` gives them, and the arguments for `Controller`."""
    terms = read_terms(process, without(settings, _OF_THE_BASE), refused)
    base = {name: settings.get(name, usual) for name, usual in _OF_THE_BASE.items()}
    return terms, base | {"move_limits": terms.get("move_limits")}
