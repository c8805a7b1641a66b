"""What is asked of closed loops. Each check runs them, and raises a `Finding` if they fail it."""

import numpy as np

from pymamodels import InputError
from tests.generated.loops import Finding, Loop

STEPS = 28  # Of a run that is judged move by move. All events are over by then.
TAIL = 12  # The samples that show where a loop has settled. Every period divides it.
_PATIENCE = (36, 72, 144)
_A_PROBE = 0.05  # A learner's first steps, as a share of an input's range.


def eventually(judge, *cases):
    """Run on until `judge` has no complaint about the loops, so that slowness is no finding."""
    loops = [Loop(case) for case in cases]
    for steps in _PATIENCE:
        for loop in loops:
            loop.run_to(steps)
        if not (complaint := judge(*loops)):
            return
    raise Finding(f"after {steps} steps, {complaint}")


def same_moves(case, other, tolerance):
    moves = [Loop(each).run_to(STEPS) for each in (case, other)]
    try:
        _compare(*moves, tolerance)
    except Finding:
        # Rounding, or a delay that only one of them was told of, can send two learners on
        # different probes. They must still arrive at the same place.
        if case.settings.modifiers != "default":
            raise
        same_end(case, other, tolerance)


def same_end(case, other, tolerance):
    """Both loops settle at the same inputs, or at the same values of what has a setpoint."""
    names = case.plant.inputs
    if case.settings.controller == "TrackingMPC":
        names = list(case.settings.setpoints)
    if case.settings.modifiers == "default":
        tolerance = max(tolerance, _A_PROBE)

    def judge(*loops):
        first, second = ([[each[n] for n in names] for each in tail(loop)] for loop in loops)
        gap = np.abs(np.subtract(first, second)).max()
        return gap > tolerance and f"the loops are still {gap:.2g} apart"

    eventually(judge, case, other)


def resumes(case, step, after_prepare):
    resumed = Loop(case)
    resumed.run_to(step)
    if after_prepare:
        resumed.prepare()
    resumed.restart()
    # The manual promises 1e-6.
    _compare(Loop(case).run_to(step + 8), resumed.run_to(step + 8), 1e-6)


def stays_within_limits(case, tolerance):
    loop = Loop(case)
    loop.run_to(STEPS)
    if complaint := broken_limit(case, loop.truth.path, tolerance):
        raise Finding(complaint)


def refuses_the_level(case):
    try:
        Loop(case).step()
    except InputError as error:
        if f"{case.spelling.name('level')} is a level" in str(error):
            return
        raise
    raise Finding("it takes a level that it cannot hold")


def tail(loop):
    """The signals, as read but without noise, at the ends of the last samples."""
    case, pieces = loop.case, loop.truth.pieces
    problem = case.problem()
    ends = loop.truth.path[::pieces][-TAIL:]
    return [problem.as_read(case.plant, signals) for signals in ends]


def broken_limit(case, path, tolerance):
    """A complaint about the limit that is broken most. Those on inputs are checked by `Loop`."""
    problem = case.problem()
    margins = [
        (margin, name)
        for signals in path
        for name, margin in problem.margins(case.plant, signals)
        if name in case.plant.limits
    ]
    margin, name = min(margins, default=(0.0, ""))
    return margin < -tolerance and f"{name} is {-margin:.3g} beyond its limit"


def _compare(moves, others, tolerance):
    gaps = np.abs(moves - others).max(axis=1)
    if gaps.max() > tolerance:
        first = np.argmax(gaps > tolerance)
        raise Finding(
            f"the moves differ from step {first} on, by up to {gaps.max():.2g} "
            f"and at the end by {gaps[-1]:.2g}"
        )
