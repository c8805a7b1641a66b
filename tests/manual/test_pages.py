"""What the README and the manual show can be typed as it stands."""

import inspect
import os
import re
import shlex
import subprocess
import sys

import click
import pytest

from pymamodels import controllers, load_study
from pymamodels.cli import main
from tests.manual.pages import PAGES, ROOT, blocks, name_of, program_of


def commands_of(page):
    for _, code in blocks(page, "bash", "sh", "console", "shell", ""):
        for line in code.replace("\\\n", " ").splitlines():
            line = re.sub(r"^\$ |^(\w+=\S+ )+|python -m (?=pymamodels )", "", line)
            if line.startswith("pymamodels "):
                yield shlex.split(re.split(r" [&|>]", line)[0], comments=True)[1:]


COMMANDS = [
    pytest.param(words, id=f"{name_of(page)}: {' '.join(words)}")
    for page in PAGES
    for words in commands_of(page)
]


PROGRAMS = [
    pytest.param(page, marks=() if page.parent == ROOT else pytest.mark.slow)
    for page in PAGES
    if program_of(page)
]


@pytest.mark.parametrize("page", PROGRAMS, ids=name_of)
def test_the_python_of_a_page_runs(page, tmp_path):
    script = tmp_path / "page.py"
    script.write_text(program_of(page), encoding="utf-8")
    settings = os.environ | {"MPLBACKEND": "Agg", "PYTHONPATH": str(ROOT)}
    done = subprocess.run(
        [sys.executable, script], cwd=tmp_path, env=settings, capture_output=True, text=True
    )
    assert done.returncode == 0, f"The line numbers are those of {name_of(page)}.\n{done.stderr}"


@pytest.mark.parametrize("words", COMMANDS)
def test_a_command_parses_and_names_what_exists(words, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if {"--help", "--version"} & set(words):
        assert words[0] in ("--help", "--version", *main.commands)
        return
    given = main.commands[words[0]].make_context(words[0], words[1:]).params
    name = given.get("study_name") or given.get("study")
    if name and ":" not in name:
        study = load_study(name)
        for scheme in given.get("schemes") or [given.get("scheme")]:
            assert study.scheme_names(scheme)
        study.check_settings([*given.get("settings", {}), *given.get("grid", {})])


def test_the_page_on_the_command_line_has_every_command_and_option():
    text = (ROOT / "docs" / "cli.md").read_text(encoding="utf-8")
    for name, command in main.commands.items():
        assert f"`pymamodels {name}" in text
        options = (each.opts[0] for each in command.params if isinstance(each, click.Option))
        assert [option for option in options if not re.search(f"`{option}[ `]", text)] == []


def test_the_table_of_settings_is_that_of_the_controllers():
    text = (ROOT / "docs" / "choosing.md").read_text(encoding="utf-8")
    table = text.partition("## Which settings each takes")[2].partition("\n## ")[0]
    header, _, *rows = (line.split("|")[1:-1] for line in table.splitlines() if line[:1] == "|")
    claims = {
        (kind.strip(" `"), setting): cell.strip() == "yes"
        for settings, *cells in rows
        for setting in re.findall(r"`(\w+)`", settings)
        for kind, cell in zip(header[1:], cells, strict=True)
    }
    assert len(claims) > 100
    assert claims == {
        (kind, setting): setting in inspect.signature(getattr(controllers, kind)).parameters
        for kind, setting in claims
    }
