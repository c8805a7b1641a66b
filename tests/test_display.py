"""Moves and runs in a notebook's output cell."""

import pandas as pd

from pymamodels import Move, Run, load_study


def test_a_move_shows_its_inputs_details_and_reason_as_text():
    html = Move({"<b>q": 1.25}, "held", "<script>", {"a&b": 2.0})._repr_html_()
    assert "<td>&lt;b&gt;q</td><td>1.25</td>" in html and "<td>a&amp;b</td><td>2</td>" in html
    assert "Move: held" in html and "&lt;script&gt;" in html


def test_a_run_shows_its_summary_and_its_name_as_text():
    run = load_study("cstr").run("disturbance-only", steps=3)
    run.name = "<img src=x>"
    html = run._repr_html_()
    assert "&lt;img src=x&gt;" in html and "<img" not in html
    assert "<td>plant optimum</td><td>1.043</td>" in html and "3 ok" in html
    assert "0 samples, failed" in Run(pd.DataFrame(), run.signals, ending="failed")._repr_html_()
