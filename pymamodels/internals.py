"""Every use of Pyomo's private attributes. `setup.cfg` bounds Pyomo's version for their sake.

Those that a public property also gives are here for speed: a step reads thousands of them.
"""

from collections.abc import Callable, Iterable
from operator import attrgetter
from typing import Any

from pyomo.core.base.block import Block
from pyomo.core.base.initializer import IndexedCallInitializer
from pyomo.core.base.set import OrderedScalarSet
from pyomo.core.base.var import Var
from pyomo.core.staleflag import StaleFlagManager

stored_value = attrgetter("_value")
"""Of a variable or mutable parameter, as it is: a number, None or `Param.NoValue`."""
stored_lower, stored_upper = attrgetter("_lb"), attrgetter("_ub")
"""A variable's own bounds, which may be expressions, without those of its domain."""
domain_of, is_fixed = attrgetter("_domain"), attrgetter("_fixed")
is_active, relation_of = attrgetter("_active"), attrgetter("_expr")
value_rule_of = attrgetter("_rule_init")
function_of = attrgetter("_fcn")
"""What an initializer or an external call wraps."""
points_of = attrgetter("_points")
"""Of a `PiecewiseLinearFunction`."""
curve_of, side_of = attrgetter("_domain_pts", "_range_pts"), attrgetter("_bound_type")
"""Of a `Piecewise` block."""
operands_of = attrgetter("_sets")
store_of = attrgetter("_data")
"""The mapping that holds a component's members."""
declarations_of = attrgetter("_decl_order")
"""A block's entries for its components. One is replaced when its component is deleted."""


def store_values(leaves: Iterable[Any], values: Iterable[Any]) -> None:
    """Set variables or mutable parameters, without a check against their domains."""
    for leaf, value in zip(leaves, values, strict=True):
        leaf._value = value


def set_variables(variables: Iterable[Any], values: Iterable[float]) -> None:
    """Give them these numbers, as `set_value` does without validation."""
    fresh = StaleFlagManager.get_flag(StaleFlagManager.get_flag(0))
    for variable, value in zip(variables, values, strict=True):
        variable._value = value
        variable._stale = fresh


def load_solution(variables: Iterable[Any], values: Iterable[float]) -> None:
    """Set these variables, and mark all others as stale."""
    StaleFlagManager.mark_all_as_stale()
    set_variables(variables, values)
    StaleFlagManager.mark_all_as_stale(delayed=True)


def components_of(block: Any) -> list[Any]:
    """A block's own components, in the order of their declaration."""
    return [component for component, _ in block._decl_order if component is not None]


def members_of(component: Any) -> Any:
    """The members of a component, in the order of their creation."""
    return component._data.values()


def members_in_order(members: Any) -> Any:
    """`members.values()`, without Pyomo's general walk if they fill one plain set."""
    index: Any = getattr(members, "_index_set", None)
    if type(index) is OrderedScalarSet and len(index._values) == len(members._data):
        return map(members._data.__getitem__, index._values)
    return members.values()


def variables_in(block: Any) -> list[Any]:
    """Those of a block and of all blocks within it."""
    blocks, variables = [block], list[Any]()
    for each in blocks:
        for component in components_of(each):
            if (kind := component._ctype) is Var or kind is Block:
                (variables if kind is Var else blocks).extend(component._data.values())
    return variables


def active_members(component: Any) -> list[Any]:
    return [each for each in component._data.values() if each._active]


def suffix_values(suffix: Any) -> Any:
    return suffix._dict.values()


def activate_alone(block: Any, wanted: bool) -> None:
    """A block's own methods would switch its members as well."""
    block._active = wanted
    block.parent_component()._active |= wanted


def all_capabilities(wrapper: Any) -> Any:
    return wrapper._all_true()


def rule_of(component: Any) -> Any:
    """The initializer of a block, constraint, expression or parameter, or None."""
    return getattr(component, "_rule", None)


def default_of(component: Any) -> Any:
    return getattr(component, "_default", None)


def bounds_rule_of(variable: Any) -> Any:
    return getattr(variable._rule_bounds, "_initializer", None)


def indexed_function(initializer: Any) -> Callable[..., Any] | None:
    """The user's function behind an initializer, if it is called with an index."""
    return initializer._fcn if type(initializer) is IndexedCallInitializer else None


def has_derivatives(external_function: Any) -> bool:
    return external_function._grad is not None or external_function._fgh is not None


def apply_operation(node: Any, operands: list[Any]) -> Any:
    """What a node of an expression makes of the values of its arguments."""
    return node._apply_operation(operands)


def pint_unit(units: Any) -> Any:
    return units._get_pint_unit()
