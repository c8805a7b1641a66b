"""Find out whether the rule of a time-indexed `Block` uses time itself.

Such a rule may change the model around it, so it is called again on a copy of the model.
"""

from collections.abc import Hashable, Iterator
from types import CellType, FunctionType, MethodType
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.block import BlockData

from pymamodels.modeling.block_source import computes_with_time
from pymamodels.modeling.rules import Rule, Rules, users_rule
from pymamodels.quiet import quiet_pyomo


def blocks_that_use_time(rules: Rules) -> Iterator[Any]:
    """The time-indexed blocks whose content depends on the time for which they are made."""
    timeline, copies = rules.timeline, dict[int, Any]()
    if timeline.kind != "continuous":
        return
    for block in timeline.model.component_objects(pyo.Block, active=True):
        position = timeline.position(block) if block.is_indexed() else None
        if position is None or (rule := users_rule(block)) is None:
            continue
        if not copies:
            with quiet_pyomo:
                timeline.model.model().clone(memo=copies)
        rebuild = _rebuilder(_redirected(rule, copies), copies[id(block)])
        indices = {timeline.split(block, index)[0]: index for index in block}
        verdicts = {rules.verdict_of(rebuild, block, each, tuple) for each in indices.values()}
        if "varies" in verdicts or ("unknown" in verdicts and computes_with_time(block, position)):
            yield block


def _redirected(function: Any, copies: dict[int, Any]) -> Any:
    """The same function, with its names and its helpers' names bound to the model's copy."""
    if isinstance(function, MethodType):
        return MethodType(_redirected(function.__func__, copies), _copy(function.__self__, copies))
    if not isinstance(function, FunctionType) or id(function) in copies:
        return _copy(function, copies)
    names = dict(function.__globals__)
    cells = tuple(CellType() for _ in function.__closure__ or ())
    defaults = tuple(_copy(each, copies) for each in function.__defaults__ or ())
    twin = copies[id(function)] = FunctionType(function.__code__, names, None, defaults, cells)
    twin.__kwdefaults__ = function.__kwdefaults__

    def redirect(value: Any) -> Any:
        is_helper = getattr(value, "__globals__", None) is function.__globals__
        return _redirected(value, copies) if is_helper else _copy(value, copies)

    names.update({name: redirect(value) for name, value in names.items()})
    for cell, original in zip(cells, function.__closure__ or (), strict=True):
        if original != CellType():
            cell.cell_contents = redirect(original.cell_contents)
    return twin


def _copy(value: Any, copies: dict[int, Any]) -> Any:
    return copies.get(id(value), value)


def _rebuilder(rule: Rule, block: Any) -> Rule:
    """A rule that builds a member of `block` anew, and returns all that this stated."""
    model = block.model()

    def rebuild(_: Any, *index: Any) -> list[Hashable]:
        member = block[index]
        for component in list(member.component_objects(descend_into=False)):
            member.del_component(component)
        before = list(model.component_data_objects(pyo.Constraint))
        result = rule(member, *index)
        made = result if isinstance(result, BlockData) else member
        older = set(map(id, before))
        stated = [
            *(
                each
                for each in model.component_data_objects(pyo.Constraint)
                if id(each) not in older
            ),
            *made.component_data_objects((pyo.Constraint, pyo.Expression)),
        ]
        numbers = [each for part in (model, made) for each in _numbers(part)]
        return [*(str(each.expr) for each in stated), *numbers]

    return rebuild


def _numbers(block: Any) -> Iterator[Hashable]:
    """The values that count; those of free variables are only guesses."""
    for variable in block.component_data_objects(pyo.Var):
        yield variable.bounds, variable.value if variable.fixed else None
    for parameter in block.component_objects(pyo.Param):
        if parameter.mutable:
            yield tuple(pyo.value(each, exception=False) for each in parameter.sparse_values())
