"""Save a run with every digit, name, unit and limit, and load it again."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

import pandas as pd

from pymamodels.checks import instance, listing
from pymamodels.errors import InputError
from pymamodels.results.run import Run, Signals
from pymamodels.storage.encoding import encode
from pymamodels.storage.files import FilePath, damaged, read_document, write_document
from pymamodels.storage.held import newest
from pymamodels.storage.history import HISTORY_FILE, History, read_history
from pymamodels.storage.saved import MALFORMED, decode

SUFFIX = ".run.json"
KIND = "run"


def save_run(path: FilePath, run: Run) -> None:
    """Write `run` to one JSON file, which is replaced in one step or not at all."""
    instance("run", run, Run, "a Run, as simulate returns it")
    columns = [[encode(name), _column(str(name), values)] for name, values in run.frame.items()]
    content = {
        "name": run.name,
        "ending": run.ending,
        "signals": asdict(run.signals),
        "index": _column("index", run.frame.index.to_series()),
        "columns": columns,
    }
    write_document(Path(path), KIND, content)


def load_run(path: FilePath) -> Run:
    """Load a run.

    Args:
        path: A file from `save_run`; a scheme's CSV file from `pymamodels run`, or its folder if
            that holds one run; or the folder of `operate`, which may still be running.
    """
    path = _run_file(Path(path))
    content = read_document(path, KIND)
    try:
        signals = Signals(**content["signals"])
        frame = _frame(content) if "history" not in content else None
        name, ending = content["name"], content["ending"]
    except MALFORMED as error:
        raise damaged(path, f"its structure is wrong: {error!r}") from error
    if frame is None:
        frame = read_history(path.with_name(HISTORY_FILE), content["history"])
    return Run(frame, signals, name, ending)


def history_signals(folder: Path) -> Signals:
    """The roles of a history's columns, without reading its rows."""
    return Signals(**read_document((folder / HISTORY_FILE).with_suffix(SUFFIX), KIND)["signals"])


def describe_history(history: History, text: list[str], signals: Signals, name: str) -> None:
    """Let `load_run` read a growing history, in which the columns `text` hold no numbers."""
    layout = {"columns": history.columns, "text": text}
    content = {"name": name, "ending": "stopped", "signals": asdict(signals), "history": layout}
    write_document(history.path.with_suffix(SUFFIX), KIND, content)


def _run_file(path: Path) -> Path:
    if path.suffix == ".csv":
        if not (beside := path.with_suffix(SUFFIX)).exists():
            raise InputError(f"{path}: a CSV file is no whole run, and {beside.name} is missing.")
        return newest(beside)
    if not path.is_dir():
        return path
    found = sorted(path.glob(f"*{SUFFIX}"))
    if len(found) != 1:
        raise InputError(
            f"{path}: the folder holds {len(found)} runs ({listing(each.name for each in found)}). "
            f"Pass the path of one *{SUFFIX} file."
        )
    return newest(found[0])


def _column(name: str, values: pd.Series) -> dict[str, Any]:
    if pd.api.types.is_float_dtype(values):
        # Whole columns are often missing, and null is the shortest way to say so.
        items = values.astype(object).where(values.notna(), None).tolist()
    else:
        items = values.tolist()
    return {"dtype": str(values.dtype), "values": encode(items, f"run.frame[{name!r}]")}


def _frame(content: dict[str, Any]) -> pd.DataFrame:
    def series(column: dict[str, Any]) -> pd.Series:
        # Before version 3, pandas would turn a missing text into "nan".
        is_text = column["dtype"] == "str" and column["values"]
        return pd.Series(decode(column["values"]), dtype=None if is_text else column["dtype"])

    frame = pd.DataFrame({decode(name): series(column) for name, column in content["columns"]})
    index = pd.Index(series(content["index"]))
    return frame if index.equals(frame.index) else frame.set_axis(index)
