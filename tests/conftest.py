import importlib

import matplotlib
import pytest

matplotlib.use("Agg")


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_setupnodes():
    """IDAES makes its folders at its first import, and two workers that do so at once collide."""
    importlib.import_module("idaes")
