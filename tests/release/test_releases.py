"""A program that was written against a release keeps working. Never edit a release's folder."""

import dataclasses
import inspect
import json
import os
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import click
import pytest

from pymamodels.cli import main
from tests.manual.pages import PAGES, ROOT, program_of
from tests.release.interface import (
    command_line,
    parameters_of,
    resolve,
    studies,
    without_blank_lines,
)

RELEASES = sorted(each.parent for each in Path(__file__).parent.glob("*/interface.json"))
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
each_release = pytest.mark.parametrize("release", RELEASES, ids=lambda folder: folder.name)


def frozen(release, section):
    return json.loads((release / "interface.json").read_text())[section]


def broken_calls(then, now):
    """The ways in which a call that fitted the parameters `then` may not fit those `now`."""
    if then is None:
        return
    kinds = {name: kind for name, kind, _ in now}
    defaults = {name: default for name, _, default in now}
    places = [name for name, kind, _ in now if kind in POSITIONAL]
    for place, (name, kind, default) in enumerate(then):
        if kind.startswith("VAR_"):
            continue
        if kind in POSITIONAL and places[place : place + 1] != [name]:
            yield f"{name} left its position"
        elif name not in kinds and "VAR_KEYWORD" not in kinds.values():
            yield f"{name} is gone"
        elif default != "required" and defaults.get(name) == "required":
            yield f"{name} lost its default"
    known = {name for name, _, _ in then}
    for name, kind, default in now:
        if name not in known and default == "required" and not kind.startswith("VAR_"):
            yield f"{name} is new and has no default"


def broken_members(owner, members):
    fields = dataclasses.fields(owner) if dataclasses.is_dataclass(owner) else ()
    for name, parameters in members.items():
        if hasattr(owner, name):
            now = parameters_of(getattr(owner, name))
            yield from (f"{name}: {fault}" for fault in broken_calls(parameters, now))
        elif name in {field.name for field in fields}:
            continue
        elif parameters is not None or not is_set_on_instances(owner, name):
            yield f"{name} is gone"


def is_set_on_instances(kind, name):
    own = (base for base in kind.__mro__ if base.__module__.startswith("pymamodels"))
    return any(f"self.{name} =" in inspect.getsource(base) for base in own)


@pytest.mark.parametrize(
    ("now", "fault"),
    [
        (lambda b, a=1, *, c=2: 0, "a left its position"),
        (lambda a, b=1: 0, "c is gone"),
        (lambda a, b, *, c=2: 0, "b lost its default"),
        (lambda a, b=1, *, c=2, d: 0, "d is new and has no default"),
    ],
)
def test_a_broken_signature_is_noticed(now, fault):
    then = parameters_of(lambda a, b=1, *, c=2: 0)
    assert fault in broken_calls(then, parameters_of(now))


@each_release
def test_every_public_name_takes_the_calls_that_it_took(release):
    faults = []
    for path, then in frozen(release, "names").items():
        package, _, name = path.rpartition(".")
        if name not in import_module(package).__all__:
            faults.append(f"{path} is no longer public")
            continue
        member = resolve(path)
        found = [
            *broken_calls(then.get("parameters"), parameters_of(member)),
            *broken_members(member, then.get("members", {})),
        ]
        faults += [f"{path}: {fault}" for fault in found]
    assert not faults, "\n".join(faults)


@each_release
def test_every_command_keeps_its_arguments_and_flags(release):
    now = command_line()
    for name, then in frozen(release, "commands").items():
        assert now[name]["arguments"] == then["arguments"]
        assert set(now[name]["options"]) >= set(then["options"])
        assert set(now[name]["required"]) <= set(then["required"])


@each_release
def test_every_study_keeps_its_schemes_and_settings(release):
    now = studies()
    for name, then in frozen(release, "studies").items():
        assert set(now[name]["schemes"]) >= set(then["schemes"])
        assert set(now[name]["settings"]) >= set(then["settings"])


@each_release
def test_the_commands_of_the_manual_still_parse(release, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    lines = (release / "commands.jsonl").read_text().splitlines()
    for name, *words in map(json.loads, lines):
        if not {"--help", "--version"} & {name, *words}:
            command = main.get_command(click.Context(main), name)
            assert command.make_context(name, words).args == []


def rewritten_programs():
    """Those that today's manual still shows word for word run in its own tests."""
    today = {without_blank_lines(program_of(page)) for page in PAGES}
    programs = (each for release in RELEASES for each in sorted(release.glob("manual/*.py.txt")))
    return [each for each in programs if each.read_text(encoding="utf-8") not in today]


@pytest.mark.slow
@pytest.mark.parametrize(
    "program", rewritten_programs(), ids=lambda path: f"{path.parents[1].name}/{path.name}"
)
def test_a_program_of_the_manual_still_runs(program, tmp_path):
    script = tmp_path / "page.py"
    script.write_bytes(program.read_bytes())
    settings = os.environ | {"MPLBACKEND": "Agg", "PYTHONPATH": str(ROOT)}
    done = subprocess.run(
        [sys.executable, script], cwd=tmp_path, env=settings, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
