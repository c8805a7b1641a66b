"""Run the Tennessee Eastman plant for least cost: python -m benchmarks.eastman CONTROLLER

The plant is that of Downs and Vogel (1993) under the PI loops of Ricker (1996), both from the
package `tep-studio`. Once an hour, the controller reads the hour's mean cost and moves five
setpoints. Its model is a guess: one lag, and one slope for each setpoint. The base case costs
170.6 $/h. Ricker's optimum costs 114.3 $/h, and moves two valves that stay fixed here.
"""

import argparse
import dataclasses
import warnings

import numpy as np
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar
from scipy.linalg.blas import daxpy
from tep_studio import RickerMultiLoopController, TennesseeEastmanProcess
from tep_studio.simulation.native import ffi, lib

from pymamodels import Process
from pymamodels.controllers import OffsetFreeEMPC, SingleLayerEMPC

CONTROLLERS = {"offset-free": OffsetFreeEMPC, "single-layer": SingleLayerEMPC}
BOUNDS = {
    "reactor_pressure": (2650, 2800),
    "reactor_level": (65, 80),
    "reactor_temperature": (118, 126),
    "ya": (52, 68),  # A's share of the A and C in the reactor's feed, in percent.
    "yac": (48, 62),  # The share of both in that feed.
}
# The cost's slopes in $/h for each unit of a setpoint, in the order of BOUNDS.
GUESSES = {
    "rough": (-0.15, -0.3, 1.0, 0.0, 0.5),
    "steep": (-0.6, 1.5, -6.0, -2.5, 3.0),
    "flat": (0.03, 0.1, -0.3, 0.2, -0.15),
}
BASE_COST, LAG = 170.0, 3.0
STEPS = 2000  # In an hour. The plant is too stiff for longer ones.
RAMP = 20  # A setpoint takes the hour to reach its new value, in so many stairs.
WANDERING_FEED = 7  # The index of Downs and Vogel's disturbance 8.


def model(start, slopes):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    for name, bounds in BOUNDS.items():
        m.add_component(name, pyo.Var(m.t, bounds=bounds, initialize=start[name]))
    inputs = [m.component(name) for name in BOUNDS]
    m.spend = pyo.Var(m.t, initialize=BASE_COST)
    m.rate = DerivativeVar(m.spend)

    @m.Constraint(m.t)
    def lag(m, t):
        terms = zip(slopes, inputs, strict=True)
        at_rest = BASE_COST + sum(slope * (each[t] - start[each.name]) for slope, each in terms)
        return LAG * m.rate[t] + m.spend[t] == at_rest

    return Process(m, inputs, [m.spend], cost=m.spend)


class Eastman:
    """The plant under its loops, as `tep-studio` runs it by default.

    Each step is one of Runge and Kutta's fourth-order method, and the loops act before each.
    """

    stride = 1  # The steps between two actions of the loops.

    def __init__(self, seed, upsets):
        self.plant, self.loops = TennesseeEastmanProcess(), RickerMultiLoopController()
        self.readings, _ = self.plant.reset(mode="mode1", seed=seed + 1)
        self.loops.reset(self.readings)
        self.disturbances = np.zeros(self.plant.kernel.nidv)
        self.disturbances[WANDERING_FEED] = upsets

    @property
    def setpoints(self):
        return {name: getattr(self.loops.setpoints, name) for name in BOUNDS}

    def hour(self, setpoints):
        """The next hour's mean cost, as measured and as it is, or None if the plant trips."""
        costs, before = [], self.setpoints
        for share in (np.arange(1, RAMP + 1) / RAMP).tolist():
            stair = {name: old + share * (setpoints[name] - old) for name, old in before.items()}
            self.loops.setpoints = dataclasses.replace(self.loops.setpoints, **stair)
            for _ in range(STEPS // RAMP // self.stride):
                valves, _ = self.loops.compute_action(self.readings, time=self.plant.time)
                if not self.advance(valves, costs):
                    return None
        return np.mean(costs, axis=0)

    def advance(self, valves, costs):
        """Take a stride, and append the costs of its steps. Returns whether the plant runs on."""
        end = self.plant.advance(valves, control_interval=1 / STEPS, disturbances=self.disturbances)
        self.readings, terms = end.measurements, end.objective_terms
        costs.append([terms[f"operating_cost_{k}_per_hour"] for k in ("measured", "internal")])
        return not end.shutdown_status["terminated"]


class QuickEastman(Eastman):
    """The same plant by Euler's method, with loops that act every 9 s instead of every 1.8 s.

    It calls the compiled equations directly, because their wrapper takes longer than they do.
    Noise and upsets share one random generator. Rates at the middle of each step and readings at
    its end draw from it in the order that `Eastman` does, so a seed gives both the same upsets.
    """

    stride = 5

    def __init__(self, seed, upsets):
        super().__init__(seed, upsets)
        kernel = self.plant.kernel
        self.rates = np.zeros(kernel.nx)
        sizes = kernel.nyadd, kernel.nydist, kernel.nymonitor, kernel.nycomp
        arrays = self.plant.state, self.rates, self.readings, *map(np.zeros, sizes)
        self.pointers = [ffi.from_buffer("double[]", each) for each in arrays]

    def advance(self, valves, costs):
        plant, handle = self.plant, self.plant.kernel._handle
        state, rates, readings, further, upsets, monitors, fractions = self.pointers
        lib.tep_set_inputs(
            handle,
            ffi.from_buffer("double[]", valves),
            ffi.from_buffer("double[]", self.disturbances),
        )
        for _ in range(self.stride):
            lib.tep_derivatives(handle, plant.time + 0.5 / STEPS, state, rates)
            daxpy(self.rates, plant.state, len(self.rates), 1 / STEPS)
            plant.time += 1 / STEPS
            lib.tep_outputs(
                handle, plant.time, state, readings, further, upsets, monitors, fractions
            )
            costs.append((monitors[60], monitors[61]))
        return lib.tep_shutdown_code(handle) == 0


def run(plant, controller, hours):
    """Yields each hour's true cost and setpoints, until the plant trips."""
    setpoints = plant.setpoints
    for _ in range(hours):
        costs = plant.hour(setpoints)
        if costs is None:
            return
        measured, true = costs
        yield true, *setpoints.values()
        setpoints = dict(controller.step({"spend": measured} | setpoints).inputs)


def report(rows, hours):
    costs = np.array([row[0] for row in rows])
    if len(costs) < hours:
        verdict = f"TRIP after {len(costs)} h"
    else:
        verdict = f"{costs[2 * hours // 3 :].mean():.1f} $/h in the last third, "
        verdict += f"{costs.mean():.1f} in all"
    if not rows:
        return verdict
    means = " ".join(f"{costs[at : at + 50].mean():.1f}" for at in range(0, len(costs), 50))
    ends = " ".join(f"{each:.1f}" for each in np.mean(rows[-30:], axis=0)[1:])
    return f"{verdict} | by 50 h: {means} | last setpoints: {ends}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("controller", choices=CONTROLLERS)
    parser.add_argument("--guess", nargs="+", choices=GUESSES, default=["rough"])
    parser.add_argument("--seed", nargs="+", type=int, default=[0])
    parser.add_argument("--upsets", action="store_true", help="the feed's composition wanders")
    parser.add_argument("--hours", type=int, default=450)
    parser.add_argument("--reference", action="store_true", help="integrate as tep-studio does")
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    for guess in given.guess:
        for seed in given.seed:
            plant = (Eastman if given.reference else QuickEastman)(seed, given.upsets)
            controller = CONTROLLERS[given.controller](model(plant.setpoints, GUESSES[guess]), 1.0)
            rows = list(run(plant, controller, given.hours))
            print(f"{guess:5} {seed} {report(rows, given.hours)}", flush=True)


if __name__ == "__main__":
    main()
