"""Run a controller against a plant over OPC UA, and serve a simulated plant to try it on."""

from importlib.util import find_spec

if find_spec("asyncua") is None:
    raise ModuleNotFoundError(
        "OPC UA needs the package asyncua. Run: pip install asyncua", name="asyncua"
    )

from pymamodels.operation.loop import operate
from pymamodels.operation.server import serve

__all__ = ["operate", "serve"]
