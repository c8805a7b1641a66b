"""The `pymamodels` command. Each imports the toolkit only when it runs, so `--help` is quick."""

import click

from pymamodels.cli.common import Commands
from pymamodels.cli.fit import fit
from pymamodels.cli.operate import operate, serve
from pymamodels.cli.replay import replay
from pymamodels.cli.run import list_studies, run
from pymamodels.cli.sweep import sweep
from pymamodels.cli.watch import watch
from pymamodels.version import __version__


@click.group(cls=Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="pymamodels")
def main() -> None:
    """Drive a process plant to its economic optimum although its model is wrong.

    STUDY is a name from `pymamodels list`, or file.py:name for a study of your own.
    """


for command in (list_studies, run, sweep, replay, fit, operate, serve, watch):
    main.add_command(command)
