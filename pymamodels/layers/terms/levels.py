"""What a steady state or an orbit needs besides its equations when the process has poles at 1."""

from typing import Any

import pyomo.environ as pyo

from pymamodels.layers.staged import LIMIT_WEIGHT, StagedBlock
from pymamodels.layers.values import settable
from pymamodels.stages.levels import without_drifts
from pymamodels.stages.stage import Named

# In units of the process's scales. It only places a level that nothing else cares about.
_STAYING_WEIGHT = 1e-2
# A level that cannot be balanced breaks its limits in the end, so this goes before them.
_PRECEDENCE = 30.0


class Balances:
    """Conserved quantities equal those of `level_aim[state]`, and levels are drawn to it.

    `filling[state]` and `draining[state]` are the imbalances that the inputs cannot remove.
    """

    def __init__(self, layer: StagedBlock) -> None:
        self.layer, self.levels, self.penalty = layer, layer.sampled.levels, 0
        if self.levels:
            for name in ("filling", "draining"):
                drifting = list(self.levels.drifting)
                layer.add_component(name, pyo.Var(drifting, bounds=(0, None), initialize=0.0))

    def less_imbalances(self, given: Named) -> Named:
        """These values of the states or of their offsets, less the imbalances."""
        layer = self.layer
        drifts = {n: layer.filling[n] - layer.draining[n] for n in self.levels.drifting}
        return without_drifts(given, drifts)

    def imbalance_penalty(self) -> Any:
        """The exact penalty of the imbalances."""
        if not self.levels:
            return 0
        layer, sizes = self.layer, self.layer.signal_sizes()
        members = [*layer.filling.items(), *layer.draining.items()]
        # In these units the penalty is no steeper than a limit's, which keeps the solves accurate.
        layer.scaling_factor.update((each, _PRECEDENCE / sizes[name]) for name, each in members)
        imbalance = sum(_PRECEDENCE * each / sizes[name] for name, each in members)
        return layer.sampled.scales.cost * LIMIT_WEIGHT * layer.cost_growth * imbalance

    def close(self, states: Named) -> None:
        """Add the conditions on the stage's `states`, and set `penalty`."""
        if not (levels := self.levels):
            return
        layer, sizes = self.layer, self.layer.signal_sizes()
        layer.level_aim = settable(states, value=layer.process.initial_states)
        pairs = zip(levels.distances(states, layer.level_aim), levels.names, strict=True)
        away = [distance / sizes[name] for distance, name in pairs]
        layer.conserves = pyo.Constraint(range(levels.conserved), rule=lambda _, k: (away[k], 0))
        staying = _STAYING_WEIGHT * sum(each**2 for each in away[levels.conserved :])
        self.penalty = self.imbalance_penalty() + layer.sampled.scales.cost * staying
