"""A quick walk over a block, to tell at every solve whether its structure has changed."""

import weakref
from collections.abc import Callable
from typing import Any

from pyomo.contrib.solver.common.util import IncompatibleModelError
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ActiveComponent
from pyomo.environ import Block, Constraint, Objective, Suffix

from pymamodels.errors import InputError
from pymamodels.internals import active_members, components_of, is_active, relation_of
from pymamodels.solver.snapshot import Snapshot, identical

_HARMLESS = {"Port", "Integral", "ExternalFunction"}


class UnsupportedModelError(InputError, IncompatibleModelError):
    """The model is not a continuous NLP that CasADi can evaluate."""


class Survey:
    """The active parts of a block.

    Attributes:
        constraints: All active constraints, block by block.
        ends: Where each block's run of `constraints` ends.
        suffixes: The active suffixes, those of outer blocks first.
    """

    def __init__(self, block: Any) -> None:
        if not isinstance(block, BlockData | Block):
            raise UnsupportedModelError(
                f"ipopt_casadi cannot solve a {type(block).__name__}. "
                "Pass a ConcreteModel or a Block from pyomo.environ."
            )
        if not block.parent_component().is_constructed():
            raise UnsupportedModelError(f"{block.name} is abstract. Solve its create_instance().")
        # A solver keeps surveys, and must not keep their models.
        self.block: Callable[[], Any] = weakref.ref(block)
        self.constraints: list[Any] = []
        self.ends: list[int] = []
        self.suffixes: list[Any] = []
        self._objectives: list[Any] = []
        blocks = list(block.values()) if block.is_indexed() else [block]
        for each in blocks:
            blocks += self._visit(each)
        self._blocks = list(map(weakref.ref, blocks))
        self._objectives = list({id(each): each for each in self._objectives}.values())
        if len(self._objectives) > 1:
            names = " and ".join(objective.name for objective in self._objectives[:2])
            raise UnsupportedModelError(f"{names} are both active. Deactivate all but one.")
        self.objective = self._objectives[0] if self._objectives else None
        self._content = list(map(relation_of, self.constraints))
        self._content += [objective.expr for objective in self._objectives]

    def matches(self, other: "Survey") -> bool:
        """Whether both hold the same constraints and objective, with the same expressions."""
        return self is other or (
            self.objective is other.objective
            and identical(self.constraints, other.constraints)
            and identical(self._content, other._content)
        )

    def snapshot(self) -> Snapshot:
        """While that is current, so is this survey."""
        if self.block().is_indexed():
            return Snapshot()
        return Snapshot([block() for block in self._blocks], self._objectives)

    def _visit(self, block: Any) -> list[Any]:
        children: list[Any] = []
        found = {Constraint: self.constraints, Block: children, Objective: self._objectives}
        for component in components_of(block):
            if not isinstance(component, ActiveComponent) or not is_active(component):
                continue
            kind = component.ctype
            if kind in found:
                found[kind] += active_members(component)
            elif kind is Suffix:
                self.suffixes.append(component)
            else:
                _refuse_if_binding(component)
        self.ends.append(len(self.constraints))
        return children


class Surveyor:
    """Surveys one block, and again only after it has been edited."""

    def __init__(self) -> None:
        self._survey: Survey | None = None
        self._snapshot = Snapshot()

    def __reduce__(self) -> tuple[Any, ...]:
        return Surveyor, ()

    def survey(self, block: Any) -> Survey:
        if (
            self._survey is None
            or self._survey.block() is not block
            or not self._snapshot.is_current()
        ):
            self._survey = Survey(block)
            self._snapshot = self._survey.snapshot()
        return self._survey


def _refuse_if_binding(component: Any) -> None:
    kind = component.ctype.__name__
    if kind in _HARMLESS or not any(each.active for each in component.values()):
        return
    fix = (
        "Apply TransformationFactory('network.expand_arcs') first."
        if kind == "Arc"
        else "Transform it into constraints, or use a solver that takes it, such as scip."
    )
    raise UnsupportedModelError(f"ipopt_casadi cannot take {component.name}, a {kind}. {fix}")
