"""The schemes of Vaccari (2021) beside ours, for any model."""

from collections.abc import Callable

from pymamodels.controllers import OffsetFreeEMPC
from pymamodels.estimation import FixedGainObserver
from pymamodels.loop.controller import Controller
from pymamodels.modeling.process import Process
from pymamodels.modifiers import Broyden, ExactGradients, ModifierEstimator, Regression, Safeguarded
from pymamodels.studies.study import Setup

_PERIOD, _POINTS = 15, 4


def offset_free_schemes(model: Callable[[], Process]) -> dict[str, Callable[[Setup], Controller]]:
    """Ours with its defaults, and the published ones with the paper's observer and tuning."""

    def safeguarded(setup: Setup) -> Controller:
        modifiers = Safeguarded(seed=setup.seed)
        return OffsetFreeEMPC(model(), setup.sample_time, modifiers=modifiers, solver=setup.solver)

    def published(setup: Setup, modifiers: ModifierEstimator | None) -> Controller:
        return OffsetFreeEMPC(
            model(),
            setup.sample_time,
            modifiers=modifiers,
            estimator=FixedGainObserver(),
            solver=setup.solver,
        )

    return {
        "safeguarded": safeguarded,
        "disturbance-only": lambda setup: published(setup, None),
        "exact": lambda setup: published(setup, ExactGradients(setup.plant)),
        "broyden-gradient": lambda setup: published(setup, Broyden("gradients", period=_PERIOD)),
        "regression-gradient": lambda setup: published(
            setup, Regression("gradients", period=_PERIOD, points=_POINTS)
        ),
        "broyden-modifier": lambda setup: published(setup, Broyden("modifiers", period=_PERIOD)),
        "regression-modifier": lambda setup: published(
            setup, Regression("modifiers", period=_PERIOD, points=_POINTS)
        ),
    }
