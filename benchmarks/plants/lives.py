"""Score controllers at their defaults over a plant's life: python -m benchmarks.plants.lives

A life lasts 60 settling times, and the first 10 are for learning. Steady-state RTO gets 150 points
instead, one settling time apart, and the first 25 are for learning. The lives are:

  still   Nothing changes.
  drift   A condition moves steadily.
  upsets  A condition jumps every 8 settling times.
  wander  A condition wanders and returns, with a time constant of 2 settling times.
  prices  A price changes every 10 settling times, and the controller is told.
  valves  Valves ignore moves below 1% of their range, unseen, and readings are rounded.
  gusty   As wander, but three times as far.

Each run is scored on the true values:

  captured  The profit at rest over that of the start's inputs, as a share of what the optimum of
            each moment earns over them, after learning.
  over      The share of samples beyond a limit by 1% of its span, after learning.
  worst     The largest excess over a limit in the whole life, in spans.
  travel    The input ranges covered in a settling time, after learning.
  untold    The samples that are the third in a row beyond a limit by 2.5% of its span, and whose
            status is not "violating".
  ends      Whether the last sixth earns more or less than the start's inputs would.

A run passes if it captures 0.9 (gusty: 0.85), is at most 5% over, has a worst of at most 5% (gusty
and upsets: 12%), and leaves nothing untold.
"""

import argparse
import itertools
import time
import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd

from benchmarks.plants import long_lived
from benchmarks.plants.__main__ import CONTROLLERS
from benchmarks.plants.plant import Running

LIVES = "still", "drift", "upsets", "wander", "prices", "valves", "gusty"
LENGTH, LEARNING = 60, 10  # In settling times.
POINTS = 2.5  # Of steady-state RTO, for each settling time that the others get.
NOISE = QUANTUM = 0.005  # Of an output's span.
STICTION = 0.01  # Of an input's range.


def course(plant, life, times, generator):
    """The condition that a life changes, and its values at `times`, which are in settling times."""
    hooks = plant.hooks
    moved = {"drift": hooks.drift, "upsets": hooks.upset}
    moved |= dict.fromkeys(("wander", "gusty"), hooks.wander)
    name, size = moved.get(life, hooks.price)
    nominal = plant.conditions[name]
    if life == "drift":
        return name, np.linspace(nominal, size, len(times))
    if life == "prices":
        return name, np.array(size)[(times // 10).astype(int) % len(size)]
    offsets = np.zeros(len(times))
    if life == "upsets":
        spells = (times // 8).astype(int)
        offsets = size * np.append(0, generator.uniform(-1, 1, spells[-1]))[spells]
    elif life in ("wander", "gusty"):
        # An Ornstein-Uhlenbeck process, sampled exactly.
        memory = np.exp(-times[1] / 2)
        kick = size * (3 if life == "gusty" else 1) * np.sqrt(1 - memory**2)
        for k, draw in enumerate(generator.standard_normal(len(times) - 1)):
            offsets[k + 1] = memory * offsets[k] + kick * draw
    return name, nominal + offsets


def read(plant, values, generator, rounded):
    spans = np.array(list(plant.spans.values()))
    readings = [values[name] for name in plant.spans]
    readings = readings + NOISE * spans * generator.standard_normal(len(spans))
    if rounded:
        readings = np.round(readings / (QUANTUM * spans)) * QUANTUM * spans
    return dict(zip(plant.spans, readings.tolist(), strict=True))


def yardsticks(plant, name, values):
    """The profits of the optimum and of the start's inputs, at each value of a condition."""
    grid = np.unique(values)
    if len(grid) > 9:
        grid = np.linspace(grid[0], grid[-1], 9)
    start = plant.rest(plant.start)
    best, profits = start, []
    for value in grid.tolist():
        best = plant.optimum(conditions={name: value}, near=best)
        held = plant.rest(plant.start | {name: value}, near=start)
        profits.append((plant.earns(best), plant.earns(held)))
    best, held = (np.interp(values, grid, each) for each in np.transpose(profits))
    return {"best": best, "held": held}


def live(plant, kind, life, seed, length=LENGTH):
    """A table with a row for each sample: the move's status, and the true values that follow.

    Args:
        seed: Anything that seeds NumPy's generator.
    """
    pace, stretch = (1, POINTS) if kind == "rto" else (plant.settling, 1)
    times = np.arange(round(length * stretch * pace)) / pace
    weather, noise = np.random.default_rng(seed).spawn(2)
    name, path = course(plant, life, times, weather)
    controller, running = CONTROLLERS[kind](plant), Running(plant)
    asked, valves, values, rest, rows = plant.start, plant.start, running.values, running.values, []
    for value in path.tolist():
        told = {name: value} if life == "prices" else {}
        move = controller.step(read(plant, values, noise, life == "valves") | asked | told)
        asked = dict(move.inputs)
        stuck = {
            each: valves[each]
            for each, (lower, _, upper) in plant.inputs.items()
            if life == "valves" and abs(asked[each] - valves[each]) < STICTION * (upper - lower)
        }
        valves = asked | stuck
        rest = plant.rest(valves | {name: value}, near=rest)
        values = rest if kind == "rto" else running.step(valves, conditions={name: value})
        outcome = {"profit": plant.earns(rest), "excess": max(plant.excesses(values), default=0)}
        rows.append(values | outcome | {"status": move.status, "message": move.message})
    judged = times >= LEARNING * stretch
    return pd.DataFrame(rows).assign(time=times, judged=judged, **yardsticks(plant, name, path))


@dataclass(frozen=True)
class Score:
    """The figures of one run, as this module's docstring defines them."""

    captured: float
    over: float
    worst: float
    travel: float
    untold: int
    below_start: bool

    @classmethod
    def of(cls, plant, run):
        # A move answers the readings of the sample before it.
        lasting = (run.excess > 0.025).shift(fill_value=False).rolling(3).sum() == 3
        late, gain = run[run.judged], run.profit - run.held
        ranges = pd.Series({n: upper - lower for n, (lower, _, upper) in plant.inputs.items()})
        return cls(
            captured=gain[run.judged].sum() / (late.best - late.held).sum(),
            over=(late.excess > 0.01).mean(),
            worst=max(run.excess.max(), 0),
            travel=(late[ranges.index].diff().abs().sum() / ranges).sum() / np.ptp(late.time),
            untold=int((lasting & (run.status != "violating")).sum()),
            below_start=gain.tail(len(run) // 6).mean() < 0,
        )

    def passes(self, life):
        return (
            self.captured >= (0.85 if life == "gusty" else 0.9)
            and self.over <= 0.05
            and self.worst <= (0.12 if life in ("gusty", "upsets") else 0.05)
            and self.untold == 0
        )

    def __str__(self):
        return (
            f"captured {self.captured:6.3f}, over {self.over:4.0%}, worst {self.worst:5.1%}, "
            f"travel {self.travel:4.2f}, untold {self.untold}, "
            f"ends {'BELOW' if self.below_start else 'above'} start"
        )


def report(plants, kind, lives, seeds, length):
    """Print a line for each run of one controller, and one for them all."""
    runs, scores, passed = list(itertools.product(plants, lives, seeds)), [], 0
    for name, life, seed in runs:
        plant, began = plants[name], time.process_time()
        label = f"{kind:12} {name:9} {life:6} {seed}"
        try:
            score = Score.of(plant, live(plant, kind, life, [seed, *name.encode()], length))
        except Exception as error:  # A crash fails its own run, and the others go on.
            print(f"{label} FAIL {error!r:.200}", flush=True)
            continue
        scores.append(score)
        passed += score.passes(life)
        verdict = "pass" if score.passes(life) else "FAIL"
        print(f"{label} {verdict} {score}, {time.process_time() - began:.1f} s", flush=True)
    print(
        f"{kind}: {passed} of {len(runs)} pass, {len(runs) - len(scores)} crash, "
        f"{sum(each.below_start for each in scores)} end below their start, "
        f"mean capture {sum(each.captured for each in scores) / len(runs):.3f}, "
        f"worst {max((each.worst for each in scores), default=np.nan):.1%}"
    )


def main(plants=long_lived.PLANTS, lives=LIVES, length=LENGTH):
    """Run the command line, with these defaults."""
    known = long_lived.PLANTS | plants
    layout = argparse.RawDescriptionHelpFormatter
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=layout)
    parser.add_argument("controller", choices=[*CONTROLLERS, "all"], nargs="?", default="all")
    parser.add_argument("--lives", nargs="+", choices=LIVES, default=lives)
    parser.add_argument("--plants", nargs="+", choices=known, default=list(plants))
    parser.add_argument("--seed", nargs="+", type=int, default=[0])
    parser.add_argument("--length", type=int, default=length, help="in settling times")
    given = parser.parse_args()
    if given.length <= LEARNING:
        parser.error(f"--length must exceed the {LEARNING} settling times that are for learning")
    warnings.simplefilter("ignore")
    chosen = {name: known[name] for name in given.plants}
    for kind in CONTROLLERS if given.controller == "all" else [given.controller]:
        report(chosen, kind, given.lives, given.seed, given.length)


if __name__ == "__main__":
    main()
