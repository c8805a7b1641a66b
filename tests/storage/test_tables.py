import csv
import io
import random

import numpy as np
import pandas as pd
import pytest

from pymamodels.storage.tables import as_text, csv_text, from_text, write_csv

FORMULAS = ["=1+1", "+1+1", "-1+1", "@SUM(A1)", " =1", "\t=1", "a;=1", "a\r=1", 'a;"=1', "＝1"]


@pytest.mark.parametrize("separator", ",;\t")
@pytest.mark.parametrize("text", FORMULAS)
def test_no_cell_is_a_formula_whichever_separator_a_spreadsheet_uses(text, separator):
    written = csv_text(pd.DataFrame({"time": [0.0], text: [text]}))
    rows = csv.reader(io.StringIO(written, newline=""), delimiter=separator)
    starts = {cell.lstrip()[:1] for row in rows for cell in row}
    assert not starts & set("=+-@＝")


def test_numbers_stay_numbers_with_every_digit():
    frame = pd.DataFrame({"x": [-0.1 - 0.2, np.nan, 1e-300], "status": ["ok", "ok", "held"]})
    assert csv_text(frame).split() == ["x,status", "-0.30000000000000004,ok", ",ok", "1e-300,held"]


def test_the_guard_can_be_undone():
    draw = random.Random(0)
    for _ in range(2000):
        text = "".join(draw.choices("a='-;\t\r\n \"", k=draw.randrange(7)))
        assert from_text(as_text(text)) == text


@pytest.mark.parametrize(("name", "start"), [("Δp", b"\xef\xbb\xbf"), ("dp", b"dp")])
def test_only_a_table_that_is_not_ascii_has_a_byte_order_mark(tmp_path, name, start):
    write_csv(tmp_path / "a.csv", pd.DataFrame({name: [1.0]}))
    assert (tmp_path / "a.csv").read_bytes().startswith(start)
    assert list(pd.read_csv(tmp_path / "a.csv")) == [name]
