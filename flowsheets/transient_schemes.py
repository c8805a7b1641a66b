"""The schemes of Oliveira-Silva (2023) beside ours, for any model."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from pymamodels.checks import PerName
from pymamodels.controllers import TMA, SingleLayerEMPC, TransientRegression
from pymamodels.estimation import MovingHorizonEstimator
from pymamodels.loop.controller import Controller
from pymamodels.modeling.process import Process
from pymamodels.modifiers.transient.estimator import TransientEstimator
from pymamodels.studies.study import Setup

SETTINGS = {"initial_gradients": "model", "input_delay": 1}
"""The choices for TMA that the paper leaves open."""


@dataclass(frozen=True)
class PublishedTuning:
    """What the paper sets for one case. Our scheme takes only the horizon."""

    horizon: int
    modify: Literal["outputs", "cost"]
    move_penalty: PerName
    step_size: float


def transient_schemes(
    model: Callable[[], Process], tuning: PublishedTuning
) -> dict[str, Callable[[Setup], Controller]]:
    """The printed schemes have the paper's tuning, and the others their defaults. All use MHE."""

    def controller(
        setup: Setup,
        modifiers: TransientRegression | TransientEstimator | None,
        move_penalty: PerName | None,
    ) -> Controller:
        is_published = not isinstance(modifiers, TransientRegression)
        return SingleLayerEMPC(
            model(),
            setup.sample_time,
            tuning.horizon,
            modifiers=modifiers,
            modify=tuning.modify,
            path_limits=False if is_published else None,
            move_penalty=move_penalty,
            estimator=MovingHorizonEstimator(),
            solver=setup.solver,
        )

    def published(setup: Setup, time_term: bool) -> Controller:
        modifiers = TMA(
            step_size=tuning.step_size,
            time_term=time_term,
            input_delay=setup.settings["input_delay"],
            initial_gradients=setup.settings["initial_gradients"],
        )
        return controller(setup, modifiers, tuning.move_penalty)

    def at_rest(setup: Setup) -> Controller:
        return SingleLayerEMPC(
            model(),
            setup.sample_time,
            modifiers=TMA(at_rest=True),
            estimator=MovingHorizonEstimator(),
            solver=setup.solver,
        )

    return {
        "transient-regression": lambda setup: controller(
            setup, TransientRegression(seed=setup.seed), None
        ),
        "tma": lambda setup: published(setup, time_term=True),
        "tma-no-time": lambda setup: published(setup, time_term=False),
        "tma-at-rest": at_rest,
        "no-modifiers": lambda setup: controller(setup, None, tuning.move_penalty),
    }
