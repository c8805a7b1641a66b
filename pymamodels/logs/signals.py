"""Read a model's signals, in its units, from a log or from a run."""

import os
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import TypeAlias

import pandas as pd

from pymamodels.checks import by_name, instance
from pymamodels.errors import InputError
from pymamodels.logs.format import LogFormat
from pymamodels.logs.header import TIME
from pymamodels.logs.reader import Log, read_log
from pymamodels.modeling.process import Process
from pymamodels.results.run import Run, require_own_columns
from pymamodels.results.stored import SUFFIX, load_run
from pymamodels.stages.sampled import SampledModel

LogSource: TypeAlias = str | os.PathLike[str] | pd.DataFrame | Run


def read_signals(
    model: SampledModel,
    source: LogSource,
    columns: Mapping[str, str] | None,
    log_format: LogFormat | None,
) -> Log:
    """The readings of the model's inputs, outputs and disturbances."""
    process, form = model.process, log_format or LogFormat()
    instance("log_format", form, LogFormat, "LogFormat(...)")
    require_own_columns(process, "a log")
    table, run = _table_and_run(source)
    log = read_log(
        table,
        [*process.input_names, *process.output_names, *process.disturbance_names],
        time_unit=process.units.get(TIME),
        columns=columns,
        log_format=_with_units_of(run, process, columns or {}, form) if run else form,
        units=process.units,
        outputs=process.output_names,
    )
    _refuse_coarse_times(log, model)
    _refuse_shifted_differences(log, process)
    if log.is_simulated and process.kind == "steady":
        # A run has the readings from before each move, and such a model needs those after it.
        after = {
            name: pd.concat(rows[name].shift(-1) for rows in log.experiments())
            for name in process.output_names
        }
        log = replace(log, frame=log.frame.assign(**after))
    return replace(log, notes=[*log.notes, *_range_notes(process, log)])


def _table_and_run(source: LogSource) -> tuple[str | os.PathLike[str] | pd.DataFrame, Run | None]:
    """What to read the rows from, and the run that they belong to."""
    if isinstance(source, Run):
        return source.frame, source
    if isinstance(source, str | os.PathLike):
        path = Path(source)
        if os.path.isdir(path) or path.name.endswith(SUFFIX):
            return _table_and_run(load_run(path))
        if path.suffix == ".csv":
            with suppress(InputError):  # Most have no run beside them.
                return source, load_run(path)
    return source, None


def _with_units_of(
    run: Run, process: Process, columns: Mapping[str, str], form: LogFormat
) -> LogFormat:
    """Add the run's own units, which its titles lack, where the model has others."""
    signals = [TIME, *process.input_names, *process.output_names, *process.disturbance_names]
    known = {name: run.signals.units.get(columns.get(name, name)) for name in signals}
    units = {n: unit for n, unit in known.items() if unit and process.units.get(n, unit) != unit}
    form = replace(form, time_unit=form.time_unit or units.get(TIME))
    units.pop(TIME, None)
    return replace(form, units=units | dict(form.units))


def _refuse_coarse_times(log: Log, model: SampledModel) -> None:
    """Rows that share a time are averaged, which must not blur what the model can tell apart."""
    step = log.frame[TIME].diff().median()
    if log.is_coarse and (model.process.kind == "steady" or step > 1.001 * model.sample_time):
        raise InputError(
            "log: most rows share their time with others that have different readings, as when "
            "the seconds are cut off. Export finer times, name another column with "
            "--map time=COLUMN, or pass --interval if the rows are evenly spaced."
        )


def _refuse_shifted_differences(log: Log, process: Process) -> None:
    """A difference of 5 °C is 5 K, and only its size tells it from a temperature."""
    for name, (label, offset) in log.offsets.items():
        middle, expected = log.frame[name].median(), process.first_values[name]
        if abs(middle - offset - expected) < abs(middle - expected):
            raise InputError(
                f"log: as a temperature in {label}, {name} is about {middle:.4g} "
                f"{process.units[name]}, and the model starts at {expected:.4g}. If that is right, "
                f"pass --unit '{name}={label}'. For a difference of temperatures, pass "
                f"--unit {name}=K for Celsius degrees or --unit {name}=delta_degF."
            )


def _range_notes(process: Process, log: Log) -> Iterator[str]:
    """Sentences on what a log has that its model does not expect."""
    bounds = process.input_lower, process.input_upper
    for name, lower, upper in zip(process.input_names, *bounds, strict=True):
        least, most = log.frame[name].min(), log.frame[name].max()
        if least < lower or most > upper:
            yield (
                f"{name} runs from {least:.4g} to {most:.4g}, beyond the model's bounds of "
                f"{lower:g} and {upper:g}. If the log has another unit, pass --unit {name}=UNIT."
            )
    for name, value in by_name(process.disturbance_names, process.initial_disturbances).items():
        if log.frame[name].isna().all():
            yield f"The log has no reading of {name}, so the model's {value:g} is used."
