"""What the checks of readings are worth, and what they cost.

python -m benchmarks.supervision {faults,alarms,upsets,time}
"""

import argparse
import time
import warnings
from itertools import product

import numpy as np

from benchmarks.plants import tuning
from benchmarks.plants.plant import Running
from pymamodels import ReadingChecks, Simulator
from pymamodels.controllers import (
    OffsetFreeEMPC,
    PeriodicMA,
    ScenarioNMPC,
    SingleLayerEMPC,
    TrackingMPC,
)
from pymamodels.flowsheets import STUDIES, cstr

NOISE, BEFORE, DURING, AFTER = 0.005, 100, 25, 25
PLANTS = [name for name, plant in tuning.PLANTS.items() if len(plant.start) < 10][:5]


def tracker(plant, **settings):
    name, rest = next(iter(plant.spans)), plant.optimum(0.0)
    return TrackingMPC(plant.model(), plant.sample_time, setpoints={name: rest[name]}, **settings)


def usual(kind, **fixed):
    return lambda plant, **settings: kind(plant.model(), plant.sample_time, **fixed, **settings)


CONTROLLERS = {
    "offset-free": usual(OffsetFreeEMPC),
    "single-layer": usual(SingleLayerEMPC),
    "periodic": usual(PeriodicMA, period=4),
    "tree": usual(ScenarioNMPC),
    "tracking": tracker,
}
# What is read, from the true reading, the last healthy one, and the samples since the fault began.
FAULTS = {
    "-9999": lambda value, last, age: -9999.0,
    "zero": lambda value, last, age: 0.0,
    "frozen": lambda value, last, age: last,
    "spikes": lambda value, last, age: value if age % 5 else 2 * value,
}


def loop(plant, controller, steps, fault=None, as_missing=False):
    """Yields each sample's move and true values. A `fault` acts on the first output."""
    running, generator, inputs = Running(plant), np.random.default_rng(0), plant.start
    name, last = next(iter(plant.spans)), None
    for step in range(steps):
        read = {
            each: running.values[each] + NOISE * span * generator.standard_normal()
            for each, span in plant.spans.items()
        }
        if fault and 0 <= step - BEFORE < DURING:
            wrong = fault(read[name], last, step - BEFORE)
            read[name] = np.nan if as_missing and wrong != read[name] else wrong
        else:
            last = read[name]
        move = controller.step(read | inputs)
        inputs = dict(move.inputs)
        yield move, running.step(inputs, 0.0)


def outcome(plant, make, *fault):
    """The mean profit from the fault on, and the inputs that have been at a bound since."""
    controller = make(plant)
    late = list(loop(plant, controller, BEFORE + DURING + AFTER, *fault))[BEFORE:]
    process = controller.process
    moves = np.array([list(move.inputs.values()) for move, _ in late])
    room = np.minimum(moves - process.input_lower, process.input_upper - moves)
    is_bound = (room < 1e-3 * process.input_ranges).any(axis=0)
    return np.mean([plant.earns(values) for _, values in late]), is_bound


def faults():
    passed = []
    for kind, make in CONTROLLERS.items():
        for name in PLANTS:
            plant = tuning.PLANTS[name]
            (healthy, bound), cells = outcome(plant, make), []
            for label, fault in FAULTS.items():
                (wrong, hit), (missing, anyway) = (outcome(plant, make, fault, x) for x in (0, 1))
                cost, least = ((healthy - each) / abs(healthy) for each in (wrong, missing))
                is_pushed = (hit & ~bound & ~anyway).any()
                passed.append(cost <= 2 * max(least, 0) + 0.005 and not is_pushed)
                cells.append(f"{label} {cost:.1%} ({least:.1%}){'' if passed[-1] else ' FAIL'}")
            print(f"{kind:13}{name:10}", ", ".join(cells), flush=True)
    print(f"{sum(passed)} of {len(passed)} cost at most twice what NaN does (in brackets) + 0.5%.")


def is_alarmed(controller):
    return bool(controller.supervisor.set_aside or controller.supervisor.faults)


def alarms():
    raised = []
    for kind in ("offset-free", "single-layer"):
        for name, plant in tuning.PLANTS.items():
            controller = CONTROLLERS[kind](plant)
            moves = loop(plant, controller, 500)
            found = [move.message for move, _ in moves if is_alarmed(controller)]
            raised.append(len(found))
            print(kind, name, len(found), *found[:1], flush=True)
    print(f"{sum(raised)} alarms in {500 * len(raised)} healthy noisy samples")
    for name, study in STUDIES.items():
        (plant, controller), count = study.build(), 0
        for _ in range(min(study.steps, 120)):
            plant.step(controller.step(plant.measure()).inputs)
            count += is_alarmed(controller)
        print(f"study {name}: {count} alarms", flush=True)


def follows_after(kind, plant, checks):
    """The samples until the predicted output has covered 90% of an upset at the hundredth."""
    controller, predicted, true = kind(cstr.model(), 0.25, checks=checks), [], []
    for _ in range(160):
        controller.step(plant.measure() | plant.inputs, manual=["q"])
        predicted.append(controller.estimate.predicted_outputs[1])
        true.append(plant.observe().outputs[1])
        plant.step(plant.inputs)
    covered = (np.array(predicted[100:]) - true[99]) / (true[-1] - true[99])
    return int(np.argmax(covered > 0.9))


def upsets():
    """In the CSTR, and in one so small that a step in a parameter is a jump in its readings."""
    for kind, volume, name in product((OffsetFreeEMPC, TrackingMPC), (1, 0.05), ("k_1", "c_A0")):
        changes = {"V": volume, "k_1": 1 / volume, "c_A0": 1.0}
        changes[name] = {0: changes[name], 25: 0.7 * changes[name]}
        checked, unchecked = (
            follows_after(kind, Simulator(cstr.plant(), 0.25, noise=1e-3, parameters=changes), each)
            for each in (ReadingChecks(), None)
        )
        print(f"{kind.__name__}, V = {volume}, {name}: {checked} samples, {unchecked} unchecked")


def cost_in_time():
    for kind, make in CONTROLLERS.items():
        seconds = np.zeros(2)
        for name in PLANTS:
            plant = tuning.PLANTS[name]
            controller = make(plant)
            controller.step = timed(controller.step, seconds, 0)
            for method in ("drivers", "screen", "faulty_inputs", "review", "moves"):
                own = getattr(controller.supervisor, method)
                setattr(controller.supervisor, method, timed(own, seconds, 1))
            before = seconds.copy()
            for step, _ in enumerate(loop(plant, controller, 120)):
                if step == 0:  # The first step builds things.
                    seconds[:] = before
        print(f"{kind}: the checks add {seconds[1] / (seconds[0] - seconds[1]):.1%} to a step")


def timed(function, seconds, place):
    def call(*arguments, **named):
        started = time.process_time()
        result = function(*arguments, **named)
        seconds[place] += time.process_time() - started
        return result

    return call


if __name__ == "__main__":
    parts = {"faults": faults, "alarms": alarms, "upsets": upsets, "time": cost_in_time}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    warnings.simplefilter("ignore")
    parts[parser.parse_args().part]()
