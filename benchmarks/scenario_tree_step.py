"""The nominal polymerization batch under multi-stage NMPC, here and in do-mpc.

Each controller has a process of its own, and they take turns so that all meet the same load.
Imports are inside the functions, so that each process loads and is charged for its own only.
"""

import argparse
import pickle
from statistics import mean
from types import SimpleNamespace

from benchmarks.workers import Worker

OURS, THEIRS = "pymamodels", "do-mpc"
OURS_TIGHT, THEIRS_TUNED = "pymamodels, tol=1e-8", "do-mpc, our options"


def build_ours(held, changes):
    from pymamodels.flowsheets import polymerization

    controller = polymerization.controller(changes)

    def step(measurements):
        move = controller.step(measurements)
        return move.inputs, move.status in ("ok", "retried")

    held["step"] = step


def build_theirs(held, pickled_case, options):
    from benchmarks.do_mpc_reactor import DoMpcController

    held["step"] = DoMpcController(pickle.loads(pickled_case), options).step


def step(held, measurements):
    return held["step"](measurements)


def portable_case():
    """The reactor in a form that do-mpc's process can load without Pyomo."""
    import casadi

    from pymamodels.flowsheets import polymerization_reactor as case

    symbols = {name: casadi.SX.sym(name) for name in [*case.STATES, *case.INPUTS, *case.UNCERTAIN]}
    rates = case.rates(symbols, casadi.exp)
    names = list(symbols), [f"d{name}" for name in rates]
    function = casadi.Function("rates", list(symbols.values()), list(rates.values()), *names)
    tables = ("STATES", "INPUTS", "UNCERTAIN", "MOVE_PENALTY", "HORIZON", "SAMPLE_TIME")
    return pickle.dumps(SimpleNamespace(rates=function, **{n: getattr(case, n) for n in tables}))


def our_options():
    """IPOPT's options in our warm solves, for an objective that is not yet scaled."""
    from pymamodels.flowsheets import polymerization
    from pymamodels.solver.block_solver import _IN_PROCESS
    from pymamodels.solver.ipopt import ipopt_options

    controller = polymerization.controller()
    options = ipopt_options(_IN_PROCESS | controller._solver._ipopt_options(True, True))
    return options | {"obj_scaling_factor": 1 / controller.model.scales.cost}


def run_batches(workers, most_steps):
    """Returns each controller's batch time, or None if cut short, and its failed solves."""
    from pymamodels.flowsheets.polymerization import STUDY

    plants = {name: STUDY.build_plant() for name in workers}
    failures = dict.fromkeys(workers, 0)
    for _ in range(most_steps):
        for name, plant in plants.items():
            if not STUDY.until(plant.states):
                inputs, ok = workers[name].call(step, plant.measure())
                failures[name] += not ok
                plant.step(inputs)
    hours = {
        name: plant.time if STUDY.until(plant.states) else None for name, plant in plants.items()
    }
    return hours, failures


def figures(worker, clock):
    build, *steps = getattr(worker, clock)
    return mean(steps), max(steps), build + steps[0], worker.megabytes


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=200, help="stop after so many samples")
    parser.add_argument("--defaults-only", action="store_true", help="skip the equal-options pairs")
    parser.add_argument("--clock", choices=["wall", "cpu"], default="wall")
    arguments = parser.parse_args()
    names = [OURS, THEIRS] + ([] if arguments.defaults_only else [OURS_TIGHT, THEIRS_TUNED])
    workers = {name: Worker() for name in names}
    from pymamodels.cli.common import print_table

    builds = {
        OURS: (build_ours, {}),
        THEIRS: (build_theirs, portable_case(), {}),
        OURS_TIGHT: (build_ours, {"barrier": None}),
        THEIRS_TUNED: (build_theirs, portable_case(), our_options()),
    }
    for name, worker in workers.items():
        worker.call(*builds[name])
    hours, failures = run_batches(workers, arguments.steps)
    found = {name: figures(worker, arguments.clock) for name, worker in workers.items()}
    rows = [["", "mean step, s", "slowest, s", "first move, s", "peak MB", "batch, h", "failed"]]
    for name, numbers in found.items():
        batch = "" if hours[name] is None else f"{hours[name]:.3f}"
        rows.append([name, *(f"{each:.3g}" for each in numbers), batch, str(failures[name])])
    for ours, theirs in ((OURS, THEIRS), (OURS_TIGHT, THEIRS), (OURS, THEIRS_TUNED)):
        if ours in found and theirs in found:
            ratios = (a / b for a, b in zip(found[ours], found[theirs], strict=True))
            rows.append([f"{ours} / {theirs}", *(f"{each:.3f}" for each in ratios), "", ""])
    print_table(rows)
    print(
        "Targets against do-mpc's defaults: 0.1 for the mean step, 1.5 for first move and memory."
    )


if __name__ == "__main__":
    main()
