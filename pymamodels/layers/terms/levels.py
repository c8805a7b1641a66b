"""What a steady state needs besides its equations when the process has poles at 1."""

import pyomo.environ as pyo

from pymamodels.layers.staged import LIMIT_WEIGHT, StagedBlock
from pymamodels.layers.values import settable
from pymamodels.stages.levels import without_drifts
from pymamodels.stages.stage import Named

# In units of the process's scales. It only places a level that nothing else cares about.
_STAYING_WEIGHT = 1e-2
# A level that cannot be balanced breaks its limits in the end, so this goes before them.
_IMBALANCE_WEIGHT = 30 * LIMIT_WEIGHT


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

    def offsets(self, given: Named) -> Named:
        """The state offsets, less the imbalances."""
        layer = self.layer
        drifts = {n: layer.filling[n] - layer.draining[n] for n in self.levels.drifting}
        return without_drifts(given, drifts)

    def close(self, states: Named) -> None:
        """Add the conditions on the stage's `states`, and set `penalty`."""
        if not (levels := self.levels):
            return
        layer, sizes = self.layer, self.layer.signal_sizes()
        layer.level_aim = settable(states, value=layer.process.initial_states)
        pairs = zip(levels.distances(states, layer.level_aim), levels.names, strict=True)
        away = [distance / sizes[name] for distance, name in pairs]
        layer.conserves = pyo.Constraint(range(levels.conserved), rule=lambda _, k: (away[k], 0))
        members = [*layer.filling.items(), *layer.draining.items()]
        layer.scaling_factor.update((each, 1 / sizes[name]) for name, each in members)
        imbalance = sum(each / sizes[name] for name, each in members)
        staying = sum(each**2 for each in away[levels.conserved :])
        self.penalty = layer.sampled.scales.cost * (
            _IMBALANCE_WEIGHT * layer.cost_growth * imbalance + _STAYING_WEIGHT * staying
        )
