"""Keep the variables of the user's own model out of a layer."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import pyomo.environ as pyo
from pyomo.core.expr.visitor import identify_variables

from pymamodels.errors import InputError
from pymamodels.internals import active_members, components_of
from pymamodels.layers.staged import StagedBlock
from pymamodels.solver.snapshot import Snapshot, identical
from pymamodels.storage.blocks import _NOTE, _components

_BUILT_IN = "equation"  # The stages' own rows, which are most of a layer.
# The rows of the move limits come and go as a controller holds inputs and changes limits.
_NOT_THE_USERS = (_BUILT_IN, "move_within_limit")
_ROWS = (pyo.Constraint, pyo.Objective)


class OwnVariables:
    """Refuses a constraint or an objective that holds a variable of the source model.

    No stage is tied to such a variable, so a solver would ignore the constraint's intent, and
    overwrite the user's model.

    Attributes:
        checked: The expressions at the latest `check`. It is a new list whenever they differ.
        rules: Where `rules_of` keeps what it has read from them.
    """

    def __init__(self, layer: StagedBlock) -> None:
        self.layer = layer
        self.checked: list[Any] = []
        self.rules: Any = None
        self._built: list[Any] | None = None
        self._built_later: set[str] = set()
        self._snapshot = Snapshot()

    def note_built(self) -> None:
        """From now on, any change of a constraint or of the objective is the user's."""
        self._built = self.checked = [member.expr for member in self.members()]
        self._snapshot = Snapshot()

    @contextmanager
    def building(self) -> Iterator[None]:
        """What the layer adds to itself meanwhile is not the user's."""
        before = {id(member.expr) for member in self.members()}
        was_extended = self._built is not None and before != set(map(id, self._built))
        names = dict(_components(self.layer)).keys()
        yield
        self._built_later |= dict(_components(self.layer)).keys() - names
        if self._built is not None and not was_extended:
            self.note_built()

    @property
    def is_extended(self) -> bool:
        """Whether the user had changed the problem by the latest `check`."""
        return self._built is not None and not identical(self._built, self.checked)

    def members(self) -> list[Any]:
        """The active constraints, objectives and costs, but for the process's own equations."""
        return self._walk()[1]

    def added(self) -> list[Any]:
        """The user's active constraints: those that came after the layer's first solver."""
        built = vars(self.layer).get(_NOTE)
        if built is None:
            return []
        own = built.keys() | self._built_later
        new = {id(each) for name, each in _components(self.layer) if name not in own}
        rows = (member for member in self.members() if member.ctype is pyo.Constraint)
        return [row for row in rows if id(row.parent_component()) in new]

    def check_new(self, component: Any) -> None:
        """Check a component that has just been added, and take it out again if it is refused."""
        try:
            for member in component.values():
                self._check(member, member.expr)
        except InputError:
            self.layer.del_component(component)
            raise

    def check(self) -> None:
        """Check what has been added or rewritten anywhere in the layer since the last call."""
        if self._snapshot.is_current():
            return
        blocks, members = self._walk()
        expressions = [member.expr for member in members]
        if not identical(expressions, self.checked):
            known = set(map(id, self.checked))
            for member, expression in zip(members, expressions, strict=True):
                if id(expression) not in known:
                    self._check(member, expression)
            self.checked = expressions
        named = [member for member in members if member.ctype is not pyo.Constraint]
        self._snapshot = Snapshot(blocks, named, skipped=_BUILT_IN)

    def _walk(self) -> tuple[list[Any], list[Any]]:
        """The active blocks, and the members that are to be checked."""
        layer = self.layer
        blocks, costs = [layer], map(layer.component, ("economics", "penalty"))
        members = [each for each in costs if each is not None]
        for block in blocks:
            for component in components_of(block):
                if (kind := component.ctype) is pyo.Block:
                    blocks += active_members(component)
                elif kind in _ROWS and component.local_name not in _NOT_THE_USERS:
                    members += active_members(component)
        return blocks, members

    def _check(self, member: Any, expression: Any) -> None:
        source = self.layer.process.source
        for variable in identify_variables(expression):
            block = variable.parent_block()
            while not (block is None or block is source.block or isinstance(block, StagedBlock)):
                block = block.parent_block()
            is_foreign = block is not None and block is source.block
            if is_foreign and (not variable.fixed or source.moves_with_time(variable)):
                step = ", step" if hasattr(self.layer, "horizon") else ""
                raise InputError(
                    f"{member.name}: it holds {variable.name}, a variable of the model that the "
                    f"process was read from, which is no part of {self.layer.name}. Write "
                    f"{self.layer.local_name}.at(model.{variable.name}{step}) in its place."
                )
