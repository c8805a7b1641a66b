"""The notebooks are stored as `notebooks/execute.py` leaves them."""

import json
import re

import pytest

from tests.manual.pages import ROOT, name_of


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=name_of)
def test_a_notebook_is_stored_run_in_order_with_plots_and_no_local_paths(path):
    cells = json.loads(path.read_text(encoding="utf-8"))["cells"]
    code = [cell for cell in cells if cell["cell_type"] == "code"]
    assert [cell["execution_count"] for cell in code] == list(range(1, len(code) + 1))
    outputs = [output for cell in code for output in cell["outputs"]]
    pictures = [output.get("data", {}).pop("image/png", None) for output in outputs]
    pictures = list(filter(None, pictures))
    assert 0 < len(set(map(str, pictures))) == len(pictures)
    assert "error" not in [output["output_type"] for output in outputs]
    assert not re.findall(r"/(?:tmp|home|Users|usr|opt|var)/\S*|site-packages", json.dumps(outputs))
    assert path.stat().st_size < 500_000
    assert f"notebooks/{path.name}" in (ROOT / "docs" / "index.md").read_text(encoding="utf-8")
