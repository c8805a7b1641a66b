"""The schedules of `pymamodels.schedules`, under their released path."""

from pymamodels.schedules import Schedule as Schedule
from pymamodels.schedules import Schedules as Schedules
