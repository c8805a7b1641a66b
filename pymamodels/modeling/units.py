"""Labels for the units of measure that a model declares."""

import sys
from contextlib import suppress
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.units_container import UnitsError

from pymamodels.internals import pint_unit

# IDAES spells these out in base units.
_DERIVED = {"kg·m²/s³": "W", "kg·m²/s²": "J", "kg/m/s²": "Pa"}


def label_of(quantity: Any) -> str:
    """The units of a Pyomo variable or expression, such as "m³/s"; empty if it has none."""
    # Asking loads the whole registry of units. A model that has units has loaded it already.
    if quantity is not None and "pint" in sys.modules:
        with suppress(UnitsError, TypeError, ValueError):
            units = pyo.units.get_units(quantity)
            label = "" if units is None else f"{pint_unit(units):~P}"
            label = label.replace("\N{DOT OPERATOR}", "·")  # Pint's versions differ in the dot.
            return _DERIVED.get(label, label)
    return ""
