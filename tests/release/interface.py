"""Describe the public interface. To freeze a release: python -m tests.release.interface"""

import dataclasses
import inspect
import json
import runpy
import sys
from importlib import import_module
from pathlib import Path

import click

import pymamodels
from pymamodels.cli import main
from tests.manual.pages import PAGES, ROOT, program_of
from tests.manual.test_pages import commands_of

PLAIN = (type(None), bool, int, float, str)


def parameters_of(function):
    """Each parameter as [name, kind, default], where only a plain default is spelled out."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return None
    return [[each.name, each.kind.name, _default(each.default)] for each in parameters]


def _default(value):
    if value is inspect.Parameter.empty:
        return "required"
    return repr(value) if isinstance(value, PLAIN) else "optional"


def is_own(member):
    return getattr(member, "__module__", "").startswith("pymamodels")


def members_of(kind):
    """The public methods with their parameters, and the other attributes with None."""
    own = (base for base in kind.__mro__ if is_own(base))
    names = {name for base in own for name in vars(base) if not name.startswith("_")}
    if dataclasses.is_dataclass(kind):
        names |= {field.name for field in dataclasses.fields(kind)}
    found = {name: getattr(kind, name, None) for name in sorted(names)}
    return {
        name: parameters_of(member) if inspect.isroutine(member) else None
        for name, member in found.items()
    }


def describe(member):
    if inspect.isclass(member):
        return {"parameters": parameters_of(member), "members": members_of(member)}
    if inspect.ismodule(member):
        names = (name for name in vars(member) if not name.startswith("_"))
        found = {name: getattr(member, name) for name in names}
        return {
            "members": {
                name: parameters_of(each)
                for name, each in found.items()
                if inspect.isfunction(each) and each.__module__ == member.__name__
            }
        }
    return {"parameters": parameters_of(member)} if inspect.isfunction(member) else {}


def resolve(path):
    package, _, name = path.rpartition(".")
    return getattr(import_module(package), name)


def command_line():
    context = click.Context(main)
    commands = {name: main.get_command(context, name) for name in main.list_commands(context)}
    return {
        name: {
            "arguments": [each.name for each in command.params if isinstance(each, click.Argument)],
            "required": sorted(each.name for each in command.params if each.required),
            "options": sorted(
                flag
                for each in command.params
                if isinstance(each, click.Option)
                for flag in each.opts + each.secondary_opts
            ),
        }
        for name, command in commands.items()
    }


def studies():
    loaded = {
        name: pymamodels.load_study(name) for name in resolve("pymamodels.flowsheets.STUDIES")
    }
    return {
        name: {"schemes": list(study.schemes), "settings": sorted(study.settings)}
        for name, study in loaded.items()
    }


def freeze(folder):
    packages = runpy.run_path(str(ROOT / "docs" / "conf.py"))["public_packages"]()
    paths = [f"{package.__name__}.{name}" for package in packages for name in package.__all__]
    interface = {
        "names": {path: describe(resolve(path)) for path in paths},
        "commands": command_line(),
        "studies": studies(),
    }
    sections = (
        f'"{title}": {{\n'
        + ",\n".join(f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in rows.items())
        for title, rows in interface.items()
    )
    (folder / "manual").mkdir(parents=True)
    (folder / "interface.json").write_text("{" + "\n},\n".join(sections) + "\n}}\n")
    lines = [json.dumps(words) + "\n" for page in PAGES for words in commands_of(page)]
    (folder / "commands.jsonl").write_text("".join(lines))
    for page in filter(program_of, PAGES):
        program = without_blank_lines(program_of(page))
        (folder / "manual" / f"{page.stem}.py.txt").write_text(program, encoding="utf-8")


def without_blank_lines(program):
    return "".join(line for line in program.splitlines(keepends=True) if line.strip())


if __name__ == "__main__":
    freeze(Path(sys.argv[1]) if sys.argv[1:] else Path(__file__).parent / pymamodels.__version__)
