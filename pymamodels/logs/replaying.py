"""`replay`: a controller reads a plant's log, and says what it would have done."""

import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress

import numpy as np
import pandas as pd

from pymamodels.checks import Array, by_name, instance
from pymamodels.errors import SolveError
from pymamodels.estimation.default import estimator_or_default
from pymamodels.estimation.estimator import Estimate, Reading
from pymamodels.logs.format import LogFormat
from pymamodels.logs.header import TIME
from pymamodels.logs.resampling import resample
from pymamodels.logs.result import Replay
from pymamodels.logs.signals import LogSource, read_signals
from pymamodels.loop.controller import Controller
from pymamodels.loop.recorder import Row
from pymamodels.results.run import Signals
from pymamodels.stages.numeric import Conditions


def replay(
    controller: Controller,
    log: LogSource,
    *,
    columns: Mapping[str, str] | None = None,
    log_format: LogFormat | None = None,
    on_step: Callable[[int, int], None] | None = None,
) -> Replay:
    """Feed a log to a controller, sample by sample. The logged inputs count as applied.

    The controller keeps what it learns. Ctrl-C returns the rows so far, with a warning.

    Args:
        controller: Any controller.
        log: A CSV, TSV or xlsx file of at most 100 MB, a `DataFrame` with such columns, or a
            `Run`. Of a run, what was measured is used.
        columns: The log's title for a signal or for "time", where it differs. "#3" is the third
            column, and "" says that an output or a disturbance was not logged.
        log_format: Settles what the file leaves ambiguous.
        on_step: Called after each sample, with the number done and their total.
    """
    instance("controller", controller, Controller, "a controller, such as OffsetFreeEMPC(...)")
    process = controller.process
    readings = read_signals(controller.model, log, columns, log_format)
    samples = resample(readings.frame, controller.sample_time, process.input_names, readings.held)
    notes, rows = list(readings.notes), []
    was_advisory, controller.is_advisory = controller.is_advisory, True
    try:
        for row in _rows(controller, samples):
            rows.append(row)
            if on_step is not None:
                on_step(len(rows), len(samples))
    except KeyboardInterrupt:
        if not rows:
            raise
        notes.append(f"Interrupted: the replay holds {len(rows)} of {len(samples)} samples.")
        warnings.warn(notes[-1], stacklevel=2)
    finally:
        controller.is_advisory = was_advisory
    return Replay(pd.DataFrame(rows), Signals.of(process, controller.sample_time), notes)


def _rows(controller: Controller, samples: pd.DataFrame) -> Iterator[Row]:
    process, predictor = controller.process, _Predictor(controller)
    inputs = samples[list(process.input_names)]
    # A steady-state model pairs the outputs with the same row's inputs.
    applied = inputs if process.kind == "steady" else inputs.shift(1).fillna(inputs)
    for row, behind in zip(samples.to_dict("records"), applied.to_dict("records"), strict=True):
        measured = {name: value for name, value in row.items() if name != TIME} | behind
        started = time.perf_counter()
        move = controller.step(measured)
        seconds = time.perf_counter() - started
        predicted, open_loop = predictor.follow(measured)
        others = {
            **by_name((f"{name}_predicted" for name in process.output_names), predicted),
            **by_name((f"{name}_open_loop" for name in process.output_names), open_loop),
            **{f"{name}_advised": value for name, value in move.inputs.items()},
            "status": move.status,
            "step_seconds": seconds,
            **move.details,
            "message": move.message,
        }
        yield row | {name: value for name, value in others.items() if name not in row}


class _Predictor:
    """Follows a controller with its one-step predictions, and with its model left to itself."""

    def __init__(self, controller: Controller) -> None:
        self.controller, self.model = controller, controller.model
        self._missing = np.full(len(controller.process.output_names), np.nan)
        self._is_steady = controller.process.kind == "steady"
        self._estimator = None
        if controller.estimator is None and not self._is_steady:
            self._estimator = estimator_or_default(None, self.model).attach(self.model)
        self._estimate: Estimate | None = None
        self._states: Array | None = None
        self._bias = self._missing
        self._steps, self._disturbances = 0, controller.disturbances

    def follow(self, measured: Mapping[str, float]) -> tuple[Array, Array]:
        """The predicted and the open-loop outputs of the sample that the controller just took."""
        process, now = self.controller.process, self.controller.disturbances
        outputs = np.array([measured[name] for name in process.output_names])
        inputs = np.array([measured[name] for name in process.input_names])
        past = self._disturbances if self._steps and not self._is_steady else now
        reading = Reading(self._steps, outputs, inputs, past, now)
        self._steps, self._disturbances = self._steps + 1, now
        conditions = self.model.conditions(inputs=inputs, disturbances=past)
        if self._is_steady:
            return self._steady(outputs, conditions)
        return self._predicted(reading), self._open_loop(conditions)

    def _predicted(self, reading: Reading) -> Array:
        before = self._estimate
        if self._estimator is None:
            self._estimate = self.controller.estimate
        else:
            with suppress(SolveError):
                self._estimate = self._estimator.update(reading)
        if before is None or self._estimate is None or self._estimate is before:
            return self._missing
        return self._estimate.predicted_outputs

    def _open_loop(self, conditions: Conditions) -> Array:
        try:
            if self._states is not None:
                end = self.model.advance(self._states, conditions)
            elif self._estimate is not None:
                end = self.model.observe(self._estimate.states, conditions)
            else:
                return self._missing
        except SolveError:
            self._states = (
                None  # An unstable model has run away. It starts again from the estimate.
            )
            return self._missing
        self._states = end.states
        return end.outputs

    def _steady(self, outputs: Array, conditions: Conditions) -> tuple[Array, Array]:
        """Such a model predicts with the last known difference from the plant."""
        try:
            modeled = self.model.steady(conditions).outputs
        except SolveError:
            return self._missing, self._missing
        predicted = modeled + self._bias
        self._bias = np.where(np.isnan(outputs), self._bias, outputs - modeled)
        return predicted, modeled
