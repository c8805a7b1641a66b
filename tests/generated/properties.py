"""The properties, and which one a seed checks.

A property takes a random generator and a function that draws a case for its `Needs`. It returns the
case and its check. It calls nothing of pymamodels, so it cannot discard a case for being hard.
"""

import random
import traceback
import warnings
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from pymamodels import PymamodelsError
from tests.generated import checks
from tests.generated.cases import Needs, draw_case
from tests.generated.loops import Finding, Loop
from tests.generated.plants import NOMINAL, IllPosed
from tests.generated.references import best_orbit_profit, best_rest, profit_spread
from tests.generated.settings import CONTROLLERS

_DYNAMIC = ("continuous", "discrete")
# Two spellings that should give the solver the same problem differ by rounding. A solve that ends
# one iteration sooner leaves the root of IPOPT's 1e-8 in an input whose bound is only just active.
_SAME_PROBLEM = 1e-4
# With other variables, bounds or scales the solver takes another path to the same solution. A plan
# is solved to 1e-6, and each of the two may be off by the root of that.
_SAME_SOLUTION = 2e-3
# Two loops that have all but settled, or a limit or setpoint at the end of one.
_SETTLED = 3e-3
# A plan knows its states at three points of a sample, and a swing may peak between them.
_BETWEEN_POINTS = 0.01
_PAPERS_STEP = 0.05  # The default step for a gradient, as a share of an input's range.


def _same(case, tolerance=_SAME_PROBLEM, **changes):
    if tolerance == _SAME_SOLUTION or "extra" in changes:
        # The correction of a prepared solution is only of first order, and whether a step takes it
        # or solves in full depends on the solver's path, which a further state changes too. So does
        # the automatic barrier, whose 1e-4 may move an input near its limit by the root of that.
        case = case.with_settings(prepares=False, exact_barrier=True)
    other = case.spelled(**changes)
    return other, partial(checks.same_moves, case, other, tolerance)


def _same_end(case, other):
    return other, partial(checks.same_end, case, other, _SETTLED)


def variable_or_expression(rng, draw):
    case = draw(Needs()).spelled(as_variables=())
    names = ["meter"] * bool(case.plant.meter) + ["blend"] * ("blend" in case.plant.limits)
    names += ["profit"] * (not names or rng.random() < 0.5)
    return _same(case, _SAME_SOLUTION, as_variables=tuple(names))


def order(rng, draw):
    case = draw(Needs())
    if case.settings.modifiers == "differences":  # It steps the inputs in the order of their list.
        case = case.with_settings(modifiers="none")
    return _same(case, is_reversed=True)


def nesting(rng, draw):
    case = draw(Needs())
    return _same(case, is_nested=True, limits_as_bounds=not case.spelling.limits_as_bounds)


def units(rng, draw):
    case = draw(Needs())
    plant, chosen = case.plant, {}
    for name in (*plant.inputs, *plant.states, "meter", *NOMINAL):
        scale = rng.choice([1, 1e-3, 60, 1e4])
        # An offset of ten ranges is about that of a temperature in kelvin.
        chosen[name] = scale, rng.choice([0, 0, 10]) * scale
    if None in plant.limits.get("level", ()):
        # With an open side, its value is the only measure of a level that default weights have.
        chosen["level"] = chosen["level"][0], 0
    money, sample_time = rng.choice([1e-3, -1.0, 1e4]), rng.choice([0.01, 900.0])
    return _same(case, _SAME_SOLUTION, units=chosen, money=money, sample_time=sample_time)


def names(rng, draw):
    case = draw(Needs())
    signals = rng.sample([*case.plant.inputs, *case.plant.outputs], 2)
    others = ["time", "status", "input", "state", "stage", "penalty", "objective", "phase", "step"]
    words = rng.choice(["cost", "profit"]), rng.choice(others)
    return _same(case, names=dict(zip(signals, words, strict=True)))


def unused_output(rng, draw):
    # A further reading rightly changes what an estimator makes of a wrong model, and a tracker's
    # default weights count every output. So the model is perfect, and only the end is compared.
    case = draw(Needs(is_perfect=True))
    return _same_end(case, case.spelled(extra="spare", measures_extra=True))


def total(rng, draw):
    extra, is_measured = rng.choice(["clock", "fed", "made"]), rng.random() < 0.6
    if extra == "made" and is_measured:
        # The total of a state tells an estimator about that state, as an unused output does.
        case = draw(Needs(is_perfect=True, kinds=_DYNAMIC))
        return _same_end(case, case.spelled(extra=extra, measures_extra=True))
    return _same(draw(Needs(kinds=_DYNAMIC)), extra=extra, measures_extra=is_measured)


def far_bound(rng, draw):
    case = draw(Needs())
    distance, states = rng.choice([50.0, 1e3, 1e6]), case.plant.states
    sides = rng.choice([(-distance, None), (None, distance), (-distance, distance)])
    bounds = dict.fromkeys([rng.choice(states), states[-1]], sides)
    return _same(case, _SAME_SOLUTION, far_bounds=bounds)


def switched_off_term(rng, draw):
    term = rng.choice(["leak", "side reaction", "root", "bonus"])
    if term == "bonus":
        return _same(draw(Needs(kinds=_DYNAMIC)), switched_off=term, extra="made")
    return _same(draw(Needs()), switched_off=term)


def shift_register(rng, draw):
    # An estimator cannot know that a register's states are free of error, so the model is perfect.
    case = draw(
        Needs(is_perfect=True, kinds=("discrete",), delays=("inputs", "upset"), delay_share=1)
    )
    if set(case.plant.meter) & set(case.plant.delays):
        raise IllPosed("A meter on a register shows the coming sample, and not the last one.")
    if cycle := case.settings.cycle:
        # A register starts at the model's value, and a declared delay takes the first reading for
        # its past, so the two must agree.
        case = case.with_settings(cycle=(cycle[0] | {"upset": NOMINAL["upset"]}, *cycle[1:]))
    # A default horizon allows for dead time that is declared.
    return _same(case.with_settings(sets_horizon=True), _SAME_SOLUTION, has_registers=True)


def late_reading(rng, draw):
    late = draw(Needs(is_perfect=True, delays=("outputs",), delay_share=1))
    return _same_end(late.with_plant(delays={}), late)


def optimum(rng, draw, delay_share=0.0):
    case = draw(Needs(is_perfect=True, delay_share=delay_share, greedy_share=0.4))
    if case.plant.kind != "steady" and rng.random() < 0.15:
        case = case.spelled(extra=rng.choice(["clock", "fed"]), measures_extra=True)
    return case, partial(checks.eventually, _solves_its_problem(case), case)


def optimum_with_dead_time(rng, draw):
    return optimum(rng, draw, delay_share=1.0)


def dead_time_at_a_limit(rng, draw):
    """A late input that holds a state at its limit comes to rest, and does not overshoot. An error
    in the dead time shows most here, since no move can make up for it in time.
    """
    needs = Needs(is_perfect=True, is_calm=True, is_plain=True, kinds=("continuous",))
    case = draw(replace(needs, delays=("inputs",), delay_share=1, greedy_share=0.7))
    plant = case.plant
    best = best_rest(plant, case.problem())
    margins = case.problem().margins(plant, best)
    active = [name for name, margin in margins if name in plant.lags and margin < 1e-6]
    if not any(set(plant.drives[name]) & set(plant.inputs) <= set(plant.delays) for name in active):
        raise IllPosed("No state is held at its limit by late inputs alone.")
    solves = _solves_its_problem(case)

    def judge(loop):
        swing = np.ptp(loop.moves[-checks.TAIL :], axis=0).max()
        overshoot = checks.broken_limit(case, loop.truth.path, _BETWEEN_POINTS)
        return solves(loop) or (swing > 0.1 and f"an input swings by {swing:.2g}") or overshoot

    return case, partial(checks.eventually, judge, case)


def _solves_its_problem(case):
    is_tracking = case.settings.controller == "TrackingMPC"
    return _meets_setpoints(case) if is_tracking else _earns_the_most(case)


def _earns_the_most(case):
    plant, problem = case.plant, case.problem()
    if len(problem.disturbances) > 1:
        best = best_orbit_profit(plant, problem)
    else:
        best = plant.profit(best_rest(plant, problem))
    spread = profit_spread(plant)

    def judge(loop):
        # To earn more than the best takes a broken limit, or a level that is still on its way.
        loss = (best - np.mean(loop.truth.earnings[-checks.TAIL :])) / spread
        broken = checks.broken_limit(case, checks.tail(loop), _SETTLED)
        return broken or (loss > 0.01 and f"it earns {loss:.1%} less than the optimum")

    return judge


def _meets_setpoints(case):
    settings = case.settings
    steady = {name: value for name, value in settings.setpoints.items() if name != "level"}

    def nearness(signals):
        return -sum((signals[name] - value) ** 2 for name, value in steady.items())

    best = best_rest(case.plant, case.problem(), nearness) | {
        "level": settings.setpoints.get("level")
    }
    width = 0.02 * (settings.setpoint_form == "band")

    def judge(loop):
        ends = checks.tail(loop)
        for name, value in settings.setpoints.items():
            miss = max(abs(signals[name] - value) for signals in ends)
            if miss > max(abs(best[name] - value), width) + _SETTLED:
                return f"{name} is {miss:.3g} from its setpoint, and can be at {best[name]:.4g}"
        return checks.broken_limit(case, ends, _SETTLED)

    return judge


def biased_reading(rng, draw):
    """On linear lags that are all measured, a bias has one right answer, whether an estimator puts
    it on the states or on the outputs: the optimum of the plant as it is read.
    """
    case = draw(Needs(is_perfect=True, is_plain=True, delay_share=0.15))
    plant, settings = case.plant, case.settings
    limited = [name for name in plant.outputs if name in plant.limits]
    name = rng.choice(limited if limited and rng.random() < 0.7 else plant.outputs)
    if settings.controller == "ScenarioNMPC" and name != "meter" and not settings.estimator:
        # By default it takes the readings as its states, and claims no freedom from offset.
        case = case.with_settings(estimator="kalman")
    biased = case.with_settings(bias={name: rng.choice([-0.1, 0.1])})
    if settings.controller == "TrackingMPC":
        if len(settings.setpoints) > 1 or name not in (*settings.setpoints, *limited):
            raise IllPosed("The bias is idle, or may set the setpoints against each other.")
        return biased, partial(checks.eventually, _meets_setpoints(biased), biased)
    before, after = (
        np.array([best_rest(plant, each.problem())[n] for n in plant.inputs])
        for each in (case, biased)
    )
    if (shift := np.abs(after - before).max()) < 0.02:
        raise IllPosed("The bias hardly moves the optimum.")

    def judge(loop):
        miss = np.abs(np.array(loop.moves[-checks.TAIL :]) - after).max()
        if miss > shift / 3:
            return f"the bias moves the optimum by {shift:.3g}, and the inputs are {miss:.3g} off"
        return checks.broken_limit(biased, checks.tail(loop), _SETTLED)

    return biased, partial(checks.eventually, judge, biased)


def ranked_limits(rng, draw):
    """Of two limits that cannot both hold, the first holds and the second gives way least."""
    case = draw(Needs(is_perfect=True, is_plain=True, is_calm=True, delay_share=0.15))
    plant = case.plant
    if not (limited := [name for name in plant.limits if name != "meter"]):
        raise IllPosed("There is no limit to contradict.")
    first = limited[0]
    second, sign = (
        rng.choice([n for n in (*plant.lags, "blend") if n != first]),
        rng.choice([-1, 1]),
    )
    case = case.with_plant(limits={first: plant.limits[first]})
    case = case.with_settings(back_off=(), ranks={first: 1, second: 2})
    problem = case.problem()
    unlimited = replace(problem, limits={n: x for n, x in problem.limits.items() if n != first})
    near, far = (
        best_rest(plant, each, lambda signals: sign * signals[second])[second]
        for each in (problem, unlimited)
    )
    if abs(far - near) < 0.1:
        raise IllPosed("The two limits hardly conflict.")
    side = round((near + far) / 2, 3)
    both = case.with_plant(limits=case.plant.limits | {second: (side, None)[::sign]})

    def judge(loop):
        ends = checks.tail(loop)
        short = np.mean([sign * (near - signals[second]) for signals in ends])
        broken = checks.broken_limit(case, ends, _SETTLED)
        # A tree's own problem has no steady state in it, and may trade the present for its end.
        is_short = short > 0.01 and case.settings.controller != "ScenarioNMPC"
        return broken or (is_short and f"{second} gives way by {short:.3g} more than it must")

    return both, partial(checks.eventually, judge, both)


def hard_limits(rng, draw):
    """`Loop` checks every move of every property. Here the learners probe, and a valve sticks."""
    case = draw(Needs(any_modifiers=True))
    settings = case.settings
    if rng.random() < 0.4 and not (settings.set_limits or settings.cap):
        # The nudge that tests a stuck valve is 1% of its range.
        case = case.with_settings(stuck=(case.plant.inputs[-1], 1, 20), move_limit=0.008)
    elif not settings.move_limit:
        case = case.with_settings(move_limit=rng.choice([0.02, 0.1]))
    if settings.modifiers in ("differences", "past points") and (
        settings.controller == "ModifierAdaptation" and case.settings.move_limit < _PAPERS_STEP
    ):
        # No gradient could be measured within that limit, and the controller rightly refuses it.
        case = case.with_settings(move_limit=_PAPERS_STEP)
    return case, lambda: Loop(case).run_to(30)


def limits_between_samples(rng, draw):
    case = draw(Needs(is_perfect=True, is_calm=True, kinds=("continuous",), greedy_share=0.8))
    plant = case.plant
    if not set(plant.limits) - {"meter"} or (not plant.swings and rng.random() < 0.8):
        raise IllPosed("Most cases shall have a limit that a swing could pass.")
    return case, partial(checks.stays_within_limits, case, _BETWEEN_POINTS)


def resume(rng, draw):
    case = draw(Needs(any_modifiers=True)).with_settings(prepares=rng.random() < 0.5)
    return case, partial(checks.resumes, case, rng.randint(1, 16), rng.random() < 0.5)


PROPERTIES = (
    variable_or_expression,
    order,
    nesting,
    units,
    names,
    unused_output,
    total,
    far_bound,
    switched_off_term,
    shift_register,
    late_reading,
    optimum,
    optimum_with_dead_time,
    dead_time_at_a_limit,
    biased_reading,
    ranked_limits,
    hard_limits,
    limits_between_samples,
    resume,
)


@dataclass(frozen=True)
class Outcome:
    """What a seed checked, and its finding if it has one."""

    property: str
    case: str
    finding: str | None


def pose(seed, learners=False):
    """The seed's property, case and check. Seeds pair each property with each controller."""
    turn, place = divmod(seed, len(PROPERTIES))
    chosen, controller = PROPERTIES[place], list(CONTROLLERS)[(turn + place) % len(CONTROLLERS)]
    rng = random.Random(seed)
    draw = partial(draw_case, rng, controller, learners=learners)
    while True:
        try:
            return chosen.__name__, *chosen(rng, draw)
        except IllPosed:
            continue


def examine(seed, learners=False):
    name, case, check = pose(seed, learners)
    if case.plant.level and case.settings.controller == "ModifierAdaptation":
        # It has no feedback, so any error of the balance would run the level out of its limits.
        check = partial(checks.refuses_the_level, case)
    finding = None
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # A warning excuses no wrong result.
            check()
    except Finding as error:
        finding = str(error)
    except PymamodelsError as error:
        finding = f"it is refused: {error}"
    except Exception as error:
        frame = traceback.extract_tb(error.__traceback__)[-1]
        finding = f"it crashes in {Path(frame.filename).name}:{frame.lineno}: {error!r}"
    return Outcome(name, case.describe(), finding and " ".join(finding.split()))
