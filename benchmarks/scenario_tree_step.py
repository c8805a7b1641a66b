"""Closed loops of `gallery`, with `ScenarioNMPC` and do-mpc both at their defaults. In CPU time.

python -m benchmarks.scenario_tree_step [--first] [PROBLEM...]
"""

import argparse
import pickle
from statistics import mean, median

from benchmarks.workers import Worker

OURS, PREPARED, THEIRS, EQUAL = "ours", "ours, prepared", "do-mpc", "do-mpc, our options"
STARTS = 7


def build_ours(held, name):
    from benchmarks.gallery import PROBLEMS

    held["controller"] = controller = PROBLEMS[name].controller()

    def step(measurements):
        move = controller.step(measurements)
        return move.inputs, move.status in ("ok", "retried", "violating")

    held["step"] = step


def build_theirs(held, pickled_problem, options):
    from benchmarks.do_mpc_controller import DoMpcController

    held["step"] = DoMpcController(pickle.loads(pickled_problem), options).step


def step(held, measurements):
    return held["step"](measurements)


def prepare(held):
    held["controller"].prepare()


def our_options(problem):
    """IPOPT's options in our third solve, for an objective that is not yet scaled."""
    from benchmarks.closed_loop import ScoredPlant
    from pymamodels.solver.block_solver import _IN_PROCESS
    from pymamodels.solver.ipopt import ipopt_options

    controller, plant = problem.controller(), ScoredPlant(problem)
    for _ in range(3):
        plant.step(controller.step(plant.states).inputs)
    options = ipopt_options(_IN_PROCESS | controller._solver._ipopt_options(True, True))
    return options | {"obj_scaling_factor": 1 / controller.model.scales.cost}


def close_loop(worker, problem, prepares):
    """The seconds of each step, the closed loop's cost, and the number of failed solves."""
    from benchmarks.closed_loop import ScoredPlant

    plant, seconds, failures = ScoredPlant(problem), [], 0
    while not plant.is_done:
        inputs, ok = worker.call(step, plant.states)
        seconds.append(worker.cpu[-1])
        failures += not ok
        plant.step(inputs)
        if prepares:
            worker.call(prepare)
    return seconds, plant.cost, failures


def compare(name, workers):
    from benchmarks.gallery import PROBLEMS

    problem, found = PROBLEMS[name], {}
    portable = pickle.dumps(problem.portable())
    builds = {
        OURS: (build_ours, name),
        PREPARED: (build_ours, name),
        THEIRS: (build_theirs, portable, {}),
        EQUAL: (build_theirs, portable, our_options(problem)),
    }
    for side, worker in workers.items():
        worker.call(*builds[side])
        seconds, cost, failures = close_loop(worker, problem, side == PREPARED)
        first = worker.cpu[0] + seconds[0]
        found[side] = mean(seconds[1:]), median(seconds[1:]), first, cost, failures
    return [
        [name, side, f"{1e3 * average:.3g}", f"{1e3 * middle:.3g}", f"{first:.2f}", f"{cost:.6g}"]
        + [str(failures), f"{average / found[OURS][0]:.1f}"]
        for side, (average, middle, first, cost, failures) in found.items()
    ]


def compare_first_moves(name):
    """Imports take most of that time, and vary, so it is the median of fresh processes in turn."""
    from benchmarks.closed_loop import ScoredPlant
    from benchmarks.gallery import PROBLEMS

    problem, seconds = PROBLEMS[name], {OURS: [], THEIRS: []}
    builds = (build_ours, name), (build_theirs, pickle.dumps(problem.portable()), {})
    for _ in range(STARTS):
        for times, build in zip(seconds.values(), builds, strict=True):
            worker = Worker()
            worker.call(*build)
            worker.call(step, ScoredPlant(problem).states)
            times.append(sum(worker.cpu))
            worker.stop()
    cells = (
        f"{side} {median(s):.2f} s ({min(s):.2f} to {max(s):.2f})" for side, s in seconds.items()
    )
    print(f"{name}:", ", ".join(cells), flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    usual = ["polymerization", "cstr", "bioreactor", "kite"]
    parser.add_argument("problems", nargs="*", default=usual, help=f"of {', '.join(usual)}")
    parser.add_argument("--first", action="store_true", help="time the first move alone")
    given = parser.parse_args()
    from pymamodels.cli.common import print_table

    for name in given.problems:
        if given.first:
            compare_first_moves(name)
            continue
        workers = {side: Worker() for side in (OURS, PREPARED, THEIRS, EQUAL)}
        header = ["", "", "mean, ms", "median, ms", "first move, s", "cost", "failed", "/ ours"]
        print_table([header, *compare(name, workers)])
        for worker in workers.values():
            worker.stop()
    print("The first move includes the imports and the build. A batch's cost is its duration.")


if __name__ == "__main__":
    main()
