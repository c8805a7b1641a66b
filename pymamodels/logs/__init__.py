"""Read a plant's log, and replay it through a controller."""

from pymamodels.logs.format import LogFormat
from pymamodels.logs.reader import read_log

__all__ = ["LogFormat", "read_log"]
