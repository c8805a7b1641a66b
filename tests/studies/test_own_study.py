"""Studies from a user's file and from other packages."""

import re
from pathlib import Path

import pandas as pd
import pytest
from click.testing import CliRunner

from pymamodels import InputError, load_study
from pymamodels.cli import main
from pymamodels.studies.catalog import installed_studies

MANUAL = (Path(__file__).parents[2] / "docs" / "own-study.md").read_text(encoding="utf-8")
TEMPLATE = re.search(r"```python\n(.*?)```", MANUAL, re.DOTALL)[1]


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path / "site")
    return tmp_path


def test_the_template_reaches_its_optimum_on_the_command_line(folder):
    Path("tank.py").write_text(TEMPLATE)
    result = CliRunner().invoke(main, ["run", "tank.py:study", "--scheme", "all", "--out", "out"])
    assert result.exit_code == 0, result.output
    # The profit q (4 / (1 + q) - 1) peaks at q = 1, where it is 1.
    adaptive, plain = (pd.read_csv(f"out/{name}.csv").iloc[-1] for name in ("adaptive", "plain"))
    assert adaptive["settled_profit"] > 0.999
    assert plain["settled_profit"] < 0.99


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_files_as_editors_save_them(folder, encoding):
    text = TEMPLATE.replace("A tank", "A tank at 80 °C").replace("\n", "\r\n")
    (folder / "my plant").mkdir()
    (folder / "my plant" / "tank 2.py").write_bytes(text.encode(encoding))
    assert load_study("my plant/tank 2.py:study").description.startswith("A tank at 80 °C")


def test_a_file_imports_its_neighbour_and_an_edit_is_seen_at_once(folder):
    Path("own_tank_template.py").write_text(TEMPLATE)
    for steps in (11, 22):
        Path("variant.py").write_text(
            "from dataclasses import replace\nfrom own_tank_template import study\n"
            f"short = replace(study, steps={steps})\n"
        )
        assert load_study("variant.py:short").steps == steps


@pytest.mark.parametrize(
    ("text", "name", "message"),
    [
        (TEMPLATE, "own.py", "Add the study's name: own.py:study"),
        (TEMPLATE, "other.py:study", "no Python file other.py"),
        (TEMPLATE, "own.py:stdy", "Did you mean 'study'"),
        (TEMPLATE, "own.py:plant", "got function. Pass the name of a Study"),
        ("", "own.py:study", "own.py defines no study"),
        ("x = 1\ny = (", "own.py:study", "own.py.*line 2"),
        ("x = 1\nimport absent_package", "own.py:study", "line 2: ModuleNotFoundError"),
        ("import sys\nsys.exit(0)", "own.py:study", "exits when it is loaded"),
    ],
    ids=range(8),
)
def test_mistakes(folder, text, name, message):
    Path("own.py").write_text(text)
    with pytest.raises(InputError, match=message):
        load_study(name)


def test_other_packages_add_studies_and_a_broken_one_is_left_out(folder):
    metadata = folder / "site" / "tanks-1.0.dist-info"
    metadata.mkdir(parents=True)
    (metadata / "METADATA").write_text("Name: tanks\nVersion: 1.0\n")
    (metadata / "entry_points.txt").write_text(
        "[pymamodels.studies]\nbroken = absent_package:study\ntank = installed_tank:study\n"
    )
    (folder / "site" / "installed_tank.py").write_text(TEMPLATE)
    with pytest.warns(UserWarning, match="absent_package:study are left out"):
        assert {"cstr", "tank"} <= set(installed_studies())
