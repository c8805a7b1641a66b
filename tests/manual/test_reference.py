"""Every public name is explained."""

import inspect
import runpy

from tests.manual.pages import ROOT

PACKAGES = runpy.run_path(str(ROOT / "docs" / "conf.py"))["public_packages"]()
PUBLIC = {
    f"{package.__name__}.{name}": getattr(package, name)
    for package in PACKAGES
    for name in package.__all__
}


def has_docstring(member):
    # A dataclass without a docstring is given its signature as one.
    return bool(member.__doc__) and not member.__doc__.startswith(f"{member.__name__}(")


def test_every_public_name_has_a_docstring():
    assert {"pymamodels.Process", "pymamodels.controllers.OffsetFreeEMPC"} <= PUBLIC.keys()
    named = {name: each for name, each in PUBLIC.items() if hasattr(each, "__name__")}
    assert [name for name, member in named.items() if not has_docstring(member)] == []


def test_every_public_method_has_a_docstring_of_its_own_or_its_bases():
    missing = [
        f"{name}.{attribute}"
        for name, kind in PUBLIC.items()
        if inspect.isclass(kind)
        for attribute, member in vars(kind).items()
        if inspect.isfunction(member) or isinstance(member, property | classmethod)
        if not attribute.startswith("_") and not inspect.getdoc(getattr(kind, attribute))
    ]
    assert missing == []
