"""Drive a process plant to its economic optimum although its Pyomo model is wrong."""

from pathlib import Path

from pymamodels.version import __version__

# In a source checkout, `controllers` and `flowsheets` lie beside this package, not inside it.
_checkout = Path(__file__).resolve().parent.parent
if (_checkout / "setup.cfg").is_file() and (_checkout / "controllers").is_dir():
    __path__.append(str(_checkout))

__all__ = ["__version__"]
