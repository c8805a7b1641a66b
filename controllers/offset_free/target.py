"""`Target`: the best steady state of the corrected model."""

from typing import Any, Unpack

import numpy as np

from pymamodels.layers.steady import ModifiedSteadyLayer
from pymamodels.layers.terms.settings import WITHOUT_MOVES, Terms, lists_terms, read_terms
from pymamodels.layers.values import values_of
from pymamodels.modifiers.settled.advice import Advice, Guidance
from pymamodels.solver.evaluation import value_of
from pymamodels.stages.sampled import SampledModel
from pymamodels.stages.stage import Stage

NOT_AT_REST = WITHOUT_MOVES | {"terminal_cost": "a steady state has only a rate of cost"}


class Target(ModifiedSteadyLayer):
    """The steady-state target: Vaccari (2021), equations 15 to 19.

    Its outputs are y = h(x) + C_d d + Λ(u - ū), with Λ in `slope[output, input]` and ū in
    `reference[input]`. `curvature` adds a second-order term. The inputs stay between
    `region_lower` and `region_upper` unless a limit needs them outside.

    Args:
        model: The process at its sample time.
        name: The block's name while it stands alone.
        terms: Those of `Terms`, without moves. A horizon ends here, so terminal limits hold too.
    """

    @lists_terms(NOT_AT_REST)
    def __init__(self, model: SampledModel, name: str = "target", **terms: Unpack[Terms]) -> None:
        super().__init__(model, name)
        self.process.require_economics("a target calculation")
        self.guidance = Guidance(self)
        costs = self.add_terms(read_terms(self.process, terms, NOT_AT_REST))
        self.set_objective(self.stages[0].cost, costs.total + self.guidance.penalty())

    def limit_margin(self, name: str, stage: Stage | None) -> Any:
        return self.guidance.margin(name)

    def set_advice(self, advice: Advice) -> None:
        """Take the modifiers and the region from a modifier estimator's advice."""
        self.guidance.follow(advice)

    def is_held_by_region(self) -> bool:
        """Whether the solution lies on the region's edge."""
        inputs, margin = values_of(self.input), 1e-4 * self.process.input_ranges
        room = np.minimum(
            inputs - values_of(self.region_lower), values_of(self.region_upper) - inputs
        )
        return bool((room < margin).any())

    def is_at_a_limit(self) -> bool:
        """Whether the solution lies on a limit of the process, or within 1% of that one's scale."""
        limited, scales = self.stages[0].limited, self.limit_term.sizes
        return any(
            abs(value_of(limited[name] - limit + sign * self.back_off[name])) < 0.01 * scales[name]
            for side, sign in ((self.lower_limit, -1), (self.upper_limit, 1))
            for name, limit in side.items()
        )
