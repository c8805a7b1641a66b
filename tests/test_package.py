"""The package as a user gets it: its layout, its imports and its wheel."""

import ast
import configparser
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
FOLDERS = ("pymamodels", "controllers", "flowsheets")


def imports_of(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_setup_lists_every_package():
    setup = configparser.ConfigParser()
    setup.read(ROOT / "setup.cfg")
    files = (each for folder in FOLDERS for each in (ROOT / folder).rglob("*.py"))
    found = {".".join(each.parent.relative_to(ROOT).parts) for each in files}
    expected = {name if name.startswith("pymamodels") else f"pymamodels.{name}" for name in found}
    assert set(setup["options"]["packages"].split()) == expected


@pytest.mark.parametrize(
    ("folder", "forbidden"),
    [
        ("pymamodels", ("pymamodels.controllers", "pymamodels.flowsheets", "casadi")),
        ("controllers", ("pymamodels.flowsheets", "casadi")),
        ("flowsheets", ("casadi",)),
    ],
)
def test_imports_run_one_way_and_only_the_solver_knows_casadi(folder, forbidden):
    wrong = [
        (path.name, name)
        for path in (ROOT / folder).rglob("*.py")
        for name in imports_of(path)
        if name.startswith(forbidden) and (path.parent.name, name[:6]) != ("solver", "casadi")
    ]
    assert not wrong


def test_slow_and_optional_libraries_are_imported_only_when_used():
    program = "import sys, pymamodels.cli, pymamodels.flowsheets; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", program], cwd=ROOT, text=True).split()
    assert not {"idaes", "asyncua", "distributed", "matplotlib.pyplot"} & set(loaded)


def test_importing_the_package_gives_its_solver_its_names_and_its_subpackages():
    program = """
import pyomo.environ as pyo, pymamodels
assert set(pymamodels.__all__) <= set(dir(pymamodels)) and not hasattr(pymamodels, "Proces")
solver = pyo.SolverFactory("ipopt_casadi", options={"tol": 1e-9})
assert isinstance(solver, pymamodels.solver.IpoptCasadi) and solver.options["tol"] == 1e-9
from pymamodels import *
"""
    subprocess.run([sys.executable, "-c", program], cwd=ROOT, check=True)


@pytest.mark.slow
def test_the_readmes_program_runs_from_a_wheel_beside_a_users_own_flowsheets(tmp_path):
    source, site, work = tmp_path / "source", tmp_path / "site", tmp_path / "work"
    shutil.copytree(ROOT, source, ignore=shutil.ignore_patterns(".*", "build", "*.egg-info"))
    install = [sys.executable, "-m", "pip", "install", "-q", "--no-deps", "--target", site, source]
    subprocess.run(install, check=True)
    assert {each.name.split("-")[0] for each in site.iterdir()} == {"pymamodels", "bin"}
    (work / "flowsheets").mkdir(parents=True)
    (work / "flowsheets" / "__init__.py").write_text("raise ImportError")
    program = (ROOT / "README.md").read_text(encoding="utf-8").split("```python")[1].split("```")[0]
    program += "import pymamodels.flowsheets as own; print(own.__file__)"
    environment = os.environ | {"PYTHONPATH": str(site), "MPLBACKEND": "Agg"}
    output = subprocess.check_output([sys.executable, "-c", program], cwd=work, env=environment)
    flow, place = output.decode().splitlines()
    assert float(flow) == pytest.approx(1.043, abs=0.03)
    assert Path(place).is_relative_to(site)
