"""The blocks from which optimization layers are composed."""

from pymamodels.layers.chain import Chain
from pymamodels.layers.horizon import Horizon
from pymamodels.layers.layer import Costs, Layer
from pymamodels.layers.steady import SteadyLayer
from pymamodels.layers.terms.setpoints import Band
from pymamodels.layers.terms.settings import Terms
from pymamodels.layers.tree import Tree
from pymamodels.layers.values import assign, settable, values_of

__all__ = [
    "Band",
    "Chain",
    "Costs",
    "Horizon",
    "Layer",
    "SteadyLayer",
    "Terms",
    "Tree",
    "assign",
    "settable",
    "values_of",
]
