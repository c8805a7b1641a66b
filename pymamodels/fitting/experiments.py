"""Logs as experiments: arrays with a row for each sample."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pymamodels.checks import Array
from pymamodels.errors import InputError
from pymamodels.logs.format import LogFormat
from pymamodels.logs.header import TIME
from pymamodels.logs.resampling import resample
from pymamodels.logs.signals import LogSource, read_signals
from pymamodels.stages.numeric import Conditions
from pymamodels.stages.sampled import SampledModel


@dataclass(frozen=True)
class Experiment:
    """Row k holds the outputs at one time, and the inputs and disturbances that led to them."""

    times: Array
    inputs: Array
    disturbances: Array
    outputs: Array

    def __len__(self) -> int:
        return len(self.times)

    def conditions(self, model: SampledModel, row: int, parameters: Array) -> Conditions:
        drivers = {"inputs": self.inputs[row], "disturbances": self.disturbances[row]}
        return model.conditions(**drivers, parameters=parameters)


def read_experiments(
    model: SampledModel,
    logs: LogSource | Sequence[LogSource],
    columns: Mapping[str, str] | None,
    log_format: LogFormat | None,
) -> tuple[list[Experiment], list[str]]:
    """Every experiment of every log, and what the reader has to say."""
    process, experiments, notes = model.process, [], []
    outputs = list(process.output_names)
    for source in logs if isinstance(logs, list | tuple) else [logs]:
        log = read_signals(model, source, columns, log_format)
        notes += log.notes
        for rows in log.experiments():
            if process.kind != "steady":
                rows = resample(rows, model.sample_time, process.input_names, log.held)
            usable = rows.dropna(subset=list(process.input_names))
            if lost := len(rows.drop(usable.index).dropna(subset=outputs, how="all")):
                notes.append(f"{lost} rows with readings are left out, as they lack an input.")
            experiments.append(_experiment(model, usable))
    if not any(np.isfinite(each.outputs).any() for each in experiments):
        raise InputError("log: it has no reading of any output. Name their columns with columns=.")
    return [each for each in experiments if len(each)], notes


def _experiment(model: SampledModel, rows: pd.DataFrame) -> Experiment:
    process = model.process
    own = dict(zip(process.disturbance_names, process.initial_disturbances, strict=True))
    inputs = rows[list(process.input_names)].to_numpy(float)
    disturbances = rows[list(own)].ffill().bfill().fillna(own).to_numpy(float)
    # A dynamic log has in each row what acts from then on.
    led = np.arange(len(rows))
    led = led if process.kind == "steady" else np.maximum(led - 1, 0)
    outputs = rows[list(process.output_names)].to_numpy(float)
    return Experiment(rows[TIME].to_numpy(float), inputs[led], disturbances[led], outputs)
