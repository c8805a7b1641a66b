"""`simulate`: a controller and a simulated plant in closed loop."""

import math
import time
import warnings
from collections.abc import Callable, Mapping

import pandas as pd

from pymamodels.checks import check_function, count, instance, listing
from pymamodels.errors import InputError
from pymamodels.loop.controller import Controller
from pymamodels.loop.recorder import Recorder, Reference, Row
from pymamodels.plant.simulator import Simulator
from pymamodels.results.run import Run, Signals


def simulate(
    plant: Simulator,
    controller: Controller,
    steps: int,
    *,
    until: Callable[[Mapping[str, float]], bool] | None = None,
    reference: Reference = "steady",
    on_step: Callable[[Row], None] | None = None,
) -> Run:
    """Run the closed loop. Calling it again with the same objects goes on where it stopped.

    Ctrl-C returns the run so far, with a warning. Any error carries the run so far as `error.run`.

    Args:
        plant: The simulated plant.
        controller: It gets the plant's measurements and its present inputs, and nothing else.
        steps: The number of samples.
        until: Ends the run early, after the first sample at whose end this function of the
            plant's true states returns True.
        reference: "steady" adds the plant's steady-state optimum and the settled profit or cost to
            the run. A function of the plant may return other optimal values by name. None adds
            neither.
        on_step: Called with each row.
    """
    _check_pair(plant, controller)
    for setting, function, argument in (("until", until, "states"), ("on_step", on_step, "row")):
        if function is not None:
            check_function(setting, function, argument)
    recorder = Recorder(plant, reference)
    rows: list[Row] = []

    def run_so_far(ending: str) -> Run:
        signals = Signals.of(plant.process, plant.sample_time)
        return Run(pd.DataFrame(rows), signals, ending=ending)

    try:
        for _ in range(count("steps", steps)):
            _one_sample(plant, controller, recorder, rows)
            is_stopped = until is not None and bool(until(plant.states))
            rows[-1] |= recorder.off_spec(controller._specification_due(is_stopped))
            if on_step is not None:
                on_step(rows[-1])
            if is_stopped:
                return run_so_far("stopped")
    except KeyboardInterrupt:
        warnings.warn(f"Interrupted: the run holds {len(rows)} of {steps} samples.", stacklevel=2)
        return run_so_far("interrupted")
    except Exception as error:
        error.run = run_so_far("failed")  # type: ignore[attr-defined]
        error.add_note(f"The first {len(rows)} samples are kept in this error's `run` attribute.")
        raise
    return run_so_far("finished")


def _one_sample(
    plant: Simulator, controller: Controller, recorder: Recorder, rows: list[Row]
) -> None:
    model = controller.process
    known = {*model.output_names, *model.disturbance_names}
    measured = {name: value for name, value in plant.measure().items() if name in known}
    measured |= plant.inputs
    started = time.perf_counter()
    move = controller.step(measured)
    rows.append(recorder.row(move, time.perf_counter() - started))
    plant.step(move.inputs)


def _check_pair(plant: Simulator, controller: Controller) -> None:
    instance("plant", plant, Simulator, "Simulator(process, sample_time)")
    instance("controller", controller, Controller, "a controller, such as OffsetFreeEMPC(...)")
    real, model = plant.process, controller.process
    if set(real.input_names) != set(model.input_names):
        raise InputError(
            f"controller: it sets {listing(model.input_names)}, but the plant's inputs are "
            f"{listing(real.input_names)}. Give both the same names by passing inputs= as a dict."
        )
    if absent := [name for name in model.output_names if name not in real.output_names]:
        raise InputError(
            f"controller: it reads {listing(absent)}, but the plant's outputs are "
            f"{listing(real.output_names)}. Give both the same names by passing outputs= as a dict."
        )
    is_dynamic = "steady" not in (real.kind, model.kind)
    if is_dynamic and not math.isclose(plant.sample_time, controller.sample_time):
        raise InputError(
            f"sample_time: the plant's is {plant.sample_time:g} and the controller's is "
            f"{controller.sample_time:g}. Give the Simulator the controller's; it refines its own "
            "grid within a sample."
        )
