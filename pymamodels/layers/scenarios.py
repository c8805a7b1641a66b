"""`Scenarios`: the values that uncertain parameters may take, and the tree that they span."""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from itertools import product
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from pymamodels.checks import Array, check_mapping, count, finite
from pymamodels.errors import InputError
from pymamodels.modeling.process import Process

Node: TypeAlias = tuple[int, int]
"""A step of the horizon, and a place among that step's nodes."""

_EXAMPLE = 'Pass {"k": [0.9, 1.0, 1.1]} for all combinations, or a list such as [{"k": 0.9}, ...].'


class Scenarios:
    """The branches of a scenario tree: Lucia (2014), section 2.1.

    Args:
        values: A list of values for each uncertain parameter, to branch into all combinations
            with the last parameter changing fastest. Or a list of branches, each a mapping by
            name; a parameter that a branch leaves out has the model's value there. Your model's
            components serve as keys too.
        probabilities: One for each branch, in any unit. The default is equal ones.
        robust_horizon: The number of samples at which the tree branches. After them the
            parameters keep their values.
        max_stages: A tree with more stages, one for each node, is refused.
    """

    def __init__(
        self,
        values: Mapping[str, Sequence[float]] | Sequence[Mapping[str, float]],
        *,
        probabilities: ArrayLike | None = None,
        robust_horizon: int = 1,
        max_stages: int = 5000,
    ) -> None:
        self.robust_horizon = count("robust_horizon", robust_horizon)
        self.max_stages = count("max_stages", max_stages)
        self.branches = self._combine(values) if isinstance(values, Mapping) else _listed(values)
        self.names = tuple(dict.fromkeys(name for branch in self.branches for name in branch))
        rows = [values] if isinstance(values, Mapping) else values
        is_named = all(isinstance(key, str) for row in rows for key in row)
        # An indexed component stands for several names, so only a process can count the branches.
        self._by_components = None if is_named else (values, probabilities)
        self.probabilities = self.normalized(probabilities if is_named else None)

    def named_as_in(self, process: Process) -> "Scenarios":
        """The same, with the process's names in place of components."""
        if self._by_components is None:
            return self
        values, probabilities = self._by_components
        named = partial(process.source.named, "scenarios", known=process.parameter_names)
        return Scenarios(
            named(values) if isinstance(values, Mapping) else list(map(named, values)),
            probabilities=probabilities,
            robust_horizon=self.robust_horizon,
            max_stages=self.max_stages,
        )

    def normalized(self, probabilities: ArrayLike | None) -> Array:
        """The given probabilities of the branches, checked and made to sum to 1."""
        size = len(self.branches)
        given = np.ones(size) if probabilities is None else np.ravel(probabilities)
        weights: Array = np.array([finite("probabilities", each) for each in given.tolist()])
        if len(weights) != size or (weights < 0).any() or not weights.any():
            raise InputError(
                f"probabilities: got {weights.tolist()}. Pass {size} numbers, one for each "
                "branch, none negative and not all zero."
            )
        return weights / float(weights.sum())

    def table(self, process: Process) -> Array:
        """The values, with a row for each branch and a column for each of `names`."""
        own = dict(zip(process.parameter_names, process.parameter_values, strict=True))
        rows = [own | check_mapping("scenarios", branch, own) for branch in self.branches]
        return np.array([[row[name] for name in self.names] for row in rows], dtype=float)

    def nominal(self, process: Process) -> int:
        """The branch that lies nearest to the model's own values."""
        table = self.table(process)
        own = process.parameter_values[[process.parameter_names.index(n) for n in self.names]]
        spans = np.where(np.ptp(table, axis=0) > 0, np.ptp(table, axis=0), 1.0)
        return int(np.argmin((((table - own) / spans) ** 2).sum(axis=1)))

    def widths(self, horizon: int) -> list[int]:
        """The number of nodes at each step. Refuses a tree that is too large."""
        if self.robust_horizon > count("horizon", horizon):
            raise InputError(
                f"robust_horizon: {self.robust_horizon} exceeds the horizon. "
                f"Pass at most {horizon}."
            )
        size = len(self.branches)
        widths = [size ** min(step + 1, self.robust_horizon) for step in range(horizon)]
        self._check_size(widths[-1], sum(widths))
        return widths

    def parent(self, node: Node) -> Node:
        """The node before `node`. The root is (-1, 0)."""
        step, place = node
        return step - 1, place // len(self.branches) if step < self.robust_horizon else place

    def path(self, leaf: Node) -> list[Node]:
        """The nodes of one scenario, from the first step to `leaf`."""
        nodes = [leaf]
        while nodes[-1][0] > 0:
            nodes.append(self.parent(nodes[-1]))
        return nodes[::-1]

    def branch(self, node: Node) -> int:
        """The branch whose values hold in the sample that ends at `node`."""
        return node[1] % len(self.branches)

    def _combine(self, values: Mapping[str, Any]) -> list[dict[str, float]]:
        lists = {
            name: [finite(f"scenarios[{name!r}]", each) for each in np.ravel(given).tolist()]
            for name, given in zip(map(str, values), values.values(), strict=True)
        }
        for name in (name for name, given in lists.items() if not given):
            raise InputError(f"scenarios[{name!r}]: it is empty. Pass at least one value.")
        self._check_size(math.prod(map(len, lists.values())), None)
        return [dict(zip(lists, row, strict=True)) for row in product(*lists.values())]

    def _check_size(self, scenarios: int, stages: int | None) -> None:
        if (stages or scenarios) > self.max_stages:
            size = f" and {stages:,} stages" if stages else ""
            raise InputError(
                f"scenarios: the tree would have {scenarios:,} scenarios{size}, but max_stages is "
                f"{self.max_stages:,}. List fewer branches, shorten robust_horizon or the "
                "horizon, or pass Scenarios(..., max_stages=) to raise the limit."
            )


def _listed(values: Any) -> list[dict[str, float]]:
    is_list = isinstance(values, Sequence) and all(isinstance(each, Mapping) for each in values)
    if not is_list or not values:
        raise InputError(f"scenarios: got {values!r}. {_EXAMPLE}")
    return [
        {str(key): finite(f"scenarios[{place}]['{key}']", value) for key, value in branch.items()}
        for place, branch in enumerate(values)
    ]
