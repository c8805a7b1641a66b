"""The manual holds together: on a git host, and as Sphinx builds it."""

import re
import subprocess
import sys

import pytest

from tests.manual.pages import PAGES, ROOT, name_of
from tests.manual.test_reference import PUBLIC


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_and_benchmarks_that_a_page_names_exist(page):
    text = page.read_text(encoding="utf-8")
    prose = re.sub(r"(?s)```.*?```|`[^`\n]*`|\$\$.*?\$\$", "", text)
    paths = [page.parent / link for link in re.findall(r"\]\((?!\w+:)([^)#\s]+)[^)]*\)", prose)]
    for module in re.findall(r"python -m (benchmarks[\w.]*\w)", text):
        path = ROOT.joinpath(*module.split("."))
        paths.append(path if path.is_dir() else path.with_suffix(".py"))
    assert [path for path in paths if not path.exists()] == []


@pytest.mark.slow
def test_the_manual_builds_without_a_warning_and_lists_every_public_name(tmp_path):
    command = [sys.executable, "-m", "sphinx", "-W", "-q", "docs", tmp_path]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    page = (tmp_path / "api.html").read_text(encoding="utf-8")
    listed = {
        id(member)
        for name, member in PUBLIC.items()
        if f'id="{name}"' in page or f'id="module-{name}"' in page
    }
    assert [name for name, member in PUBLIC.items() if id(member) not in listed] == []
