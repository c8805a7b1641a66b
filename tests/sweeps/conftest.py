import shutil
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import pytest

from pymamodels import sweep


@pytest.fixture
def project(tmp_path):
    """A copy of a user's folder, which a test may edit."""
    source = Path(__file__).with_name("project")
    return shutil.copytree(source, tmp_path / "project", ignore=shutil.ignore_patterns("__*"))


@pytest.fixture
def study(project):
    return f"{project / 'lag.py'}:study"


@pytest.fixture
def here():
    """`sweep` on threads of this process, which saves the time that a new process takes."""
    with ThreadPoolExecutor(2) as executor:
        yield partial(sweep, executor=executor, progress=False)


@pytest.fixture
def diary(tmp_path, monkeypatch):
    """Lists the process and the seed of each run that has begun."""
    folder = tmp_path / "diary"
    folder.mkdir()
    monkeypatch.setenv("LAG_DIARY", str(folder))
    return lambda: sorted(tuple(map(int, each.name.split("-")[:2])) for each in folder.iterdir())
