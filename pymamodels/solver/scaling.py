"""Read `scaling_factor` suffixes."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from pymamodels.errors import InputError
from pymamodels.solver.recording import Recording
from pymamodels.solver.survey import Survey


def scaling_suffixes(survey: Survey) -> list[Any]:
    """The suffixes that scale the block, those of outer blocks first."""
    return [
        suffix
        for suffix in survey.suffixes
        if suffix.local_name == "scaling_factor" and suffix.export_enabled()
    ]


class Scaling:
    """The factor of each leaf and constraint. That of the objective is negative to maximize.

    An entry for a member goes before one for its indexed component, and an outer block's entry
    before an inner one's. Last comes the entry for None in the nearest block that has one.
    """

    def __init__(self, recording: Recording, survey: Survey, suffixes: Sequence[Any]) -> None:
        objective = survey.objective
        self._factors = {
            id(key): factor for suffix in reversed(suffixes) for key, factor in suffix.items()
        }
        self._defaults = {id(each.parent_block()): each[None] for each in suffixes if None in each}
        self._top = id(survey.block())
        self.leaves = np.array([self._factor(leaf) for leaf in recording.leaves])
        self.constraints = np.array([self._factor(each) for each in recording.constraints])
        self.objective = 1.0 if objective is None else self._factor(objective) * objective.sense
        self._factors.clear()

    def equals(self, other: "Scaling") -> bool:
        return (
            self.objective == other.objective
            and np.array_equal(self.leaves, other.leaves)
            and np.array_equal(self.constraints, other.constraints)
        )

    def _default(self, member: Any) -> Any:
        block = member.parent_block()
        while block is not None and id(block) not in self._defaults:
            block = block.parent_block()
        return self._defaults.get(self._top if block is None else id(block), 1.0)

    def _factor(self, member: Any) -> float:
        given = self._factors.get(id(member))
        if given is None:
            given = self._factors.get(id(member.parent_component()))
        if given is None:
            given = self._default(member) if self._defaults else 1.0
        # The sign of a factor does not change the solution.
        factor = abs(float(given() if callable(given) else given))
        if not 0 < factor < math.inf:
            raise InputError(
                f"scaling_factor: {member.name} has {given}. Give it a finite factor above 0."
            )
        return factor
