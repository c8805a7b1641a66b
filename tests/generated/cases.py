"""Draws a plant together with settings that can be met on it."""

from dataclasses import dataclass, replace

from tests.generated.plants import LEVEL_START, NOMINAL, Plant, draw_plant, misjudged, with_delays
from tests.generated.references import Problem, best_rest
from tests.generated.settings import BACK_OFF, Settings
from tests.generated.spellings import Spelling

_PAPERS = {
    "OffsetFreeEMPC": ["broyden", "regression"],
    "SingleLayerEMPC": ["tma"],
    "ModifierAdaptation": ["differences", "past points"],
    "TwoLayerRTO": ["differences", "past points"],
}
_LOOK_AHEAD = ("OffsetFreeEMPC", "PeriodicMA", "ScenarioNMPC", "TrackingMPC")
_ROOM = 2 * BACK_OFF  # The start keeps this distance from every limit.


@dataclass(frozen=True)
class Needs:
    """What a property needs of its cases.

    Attributes:
        is_perfect: The model is the plant, the readings are clean, and the controller has one aim.
        is_calm: Nothing happens that could force the plant beyond a limit.
        is_plain: The lags are linear and all measured, with no level and no cycle of prices.
        any_modifiers: The default learners and all the papers' estimators are drawn too.
        kinds: The kinds of model.
        delays: Which signals may be late: any of "inputs", "upset" and "outputs".
        delay_share: The share of the plants that have dead time.
        greedy_share: The share whose profit is nearly linear.
    """

    is_perfect: bool = False
    is_calm: bool = False
    is_plain: bool = False
    any_modifiers: bool = False
    kinds: tuple = ("continuous", "continuous", "discrete", "steady", "steady")
    delays: tuple = ("inputs", "upset", "outputs")
    delay_share: float = 0.3
    greedy_share: float = 0.25


@dataclass(frozen=True)
class Case:
    plant: Plant
    model: Plant
    settings: Settings
    spelling: Spelling
    noise_seed: int

    def with_plant(self, **changes):
        """The case with the same change to the plant and to its model."""
        plant, model = replace(self.plant, **changes), replace(self.model, **changes)
        return replace(self, plant=plant, model=model)

    def with_settings(self, **changes):
        return replace(self, settings=replace(self.settings, **changes))

    def spelled(self, **changes):
        return replace(self, spelling=replace(self.spelling, **changes))

    def problem(self):
        """What the controller must solve in the end."""
        settings, limits = self.settings, dict(self.plant.limits)
        if settings.set_limits:
            _, name, sides = settings.set_limits
            limits[name] = sides
        for name in settings.back_off:
            limits[name] = _narrowed(limits[name], BACK_OFF)
        if settings.cap:
            limits["sum"] = None, settings.cap
        disturbances = settings.cycle or (NOMINAL | settings.changes,)
        return Problem(limits, disturbances, settings.move_limit, settings.bias)

    def describe(self):
        model = "perfect model" if self.model == self.plant else "wrong model"
        parts = self.settings.describe(), self.plant.describe(), model, self.spelling.describe()
        return "; ".join(part.strip() for part in parts if part)


def _narrowed(sides, distance):
    lower, upper = sides
    return (
        None if lower is None else round(lower + distance, 3),
        None if upper is None else round(upper - distance, 3),
    )


def draw_case(rng, controller, needs, learners):
    """A case whose start is within all limits, under every upset and after every change."""
    kind = _draw_modifiers(rng, controller, needs, learners)
    plant = _draw_plant(rng, controller, needs, kind)
    settings = _draw_disturbances(rng, Settings(controller, kind), needs)
    free = best_rest(plant, Problem())
    upsets = {row["upset"] for row in (NOMINAL, NOMINAL | settings.changes, *settings.cycle)}
    starts = [plant.at_rest(plant.start | {"upset": upset}) for upset in sorted(upsets)]
    plant = replace(plant, limits=_draw_limits(rng, plant, starts, free))
    settings = _draw_terms(rng, settings, plant, free, needs)
    settings = _draw_events(rng, settings, plant, starts, needs)
    spelling = Spelling(
        as_variables=tuple(name for name in ("meter", "blend") if rng.random() < 0.5),
        limits_as_bounds=rng.random() < 0.5,
        sample_time=rng.choice([0.25, 1.0, 4.0]),
    )
    model = plant if needs.is_perfect else misjudged(rng, plant)
    case = Case(plant, model, settings, spelling, rng.randrange(2**32))
    if controller == "TrackingMPC" or (not needs.is_perfect and rng.random() < 0.2):
        return _with_setpoints(rng, case, free)
    return case


def _draw_modifiers(rng, controller, needs, learners):
    if controller in ("ScenarioNMPC", "TrackingMPC"):
        return "none"
    choices = ["none"]
    if needs.any_modifiers:
        choices += ["default", "default", *_PAPERS.get(controller, [])]
    elif not needs.is_perfect and "differences" in _PAPERS.get(controller, []):
        # The papers' other estimators divide by steps that vanish, and so amplify rounding.
        choices += ["differences"]
    return "default" if learners else rng.choice(choices)


def _draw_plant(rng, controller, needs, modifiers):
    takes_steady = controller in ("ModifierAdaptation", "PeriodicMA")
    kind = rng.choice([each for each in needs.kinds if takes_steady or each != "steady"])
    # A level has no rest under the open-loop steps of the papers' estimators, nor under the probes
    # of an optimizer that has no tracker below it. Without probes, such an optimizer is drawn, and
    # must refuse the level.
    can_balance = modifiers == "none" or (
        modifiers == "default" and controller != "ModifierAdaptation"
    )
    has_level = rng.random() < 0.25 and can_balance and kind != "steady" and not needs.is_plain
    plant = draw_plant(rng, kind, has_level, needs.is_plain, rng.random() < needs.greedy_share)
    if rng.random() >= needs.delay_share:
        return plant
    groups = {"inputs": plant.inputs, "upset": ["upset"], "outputs": plant.outputs}
    names = [name for group in needs.delays for name in groups[group]]
    return with_delays(rng, plant, rng.sample(names, min(rng.randint(1, 2), len(names))))


def _draw_disturbances(rng, settings, needs):
    swing = 0.0 if needs.is_calm or rng.random() < 0.5 else 0.06
    forecast = rng.choice([None, "built", "told"]) if settings.controller in _LOOK_AHEAD else None
    if settings.controller == "PeriodicMA":
        period, size = rng.choice([3, 4, 6]), 0.0 if needs.is_plain else 1.0
        cycle = tuple(
            {"price": 1 + size * rng.uniform(-0.6, 0.6), "upset": size * rng.uniform(-swing, swing)}
            for _ in range(period)
        )
        return replace(settings, cycle=cycle, forecast=forecast)
    changes = {"price": rng.choice([0.7, 1.0, 1.3]), "upset": rng.choice([-swing, swing])}
    changes = {name: value for name, value in changes.items() if value != NOMINAL[name]}
    return replace(settings, changes=changes, forecast=forecast if changes else None)


def _draw_limits(rng, plant, starts, free):
    """Most limits lie between the start and the free optimum, so that they are active."""
    limits, names = {}, [*plant.lags, "blend", *["meter"] * bool(plant.meter)]
    for name in rng.sample(names, rng.choice([0, 1, 1, 1, 2, 2])):
        # A lower limit on the meter's parabola would make the problem nonconvex.
        sign = 1 if name == "meter" or free[name] > starts[0][name] else -1
        nearest = max(sign * start[name] for start in starts)
        way = rng.uniform(0.4, 0.8) * (sign * free[name] - nearest)
        side = round(float(sign * (nearest + max(way, _ROOM + 0.01))), 3)
        limits[name] = (None, side) if sign > 0 else (side, None)
    if plant.level:
        limits["level"] = LEVEL_START - 0.4, LEVEL_START + 0.4
        if rng.random() < 0.5:
            # Only the side that the economics pushes away from may be open, or rest is not best.
            unbalanced = best_rest(replace(plant, level=None), Problem())
            fills = plant.rates(unbalanced)["level"] > 0
            limits["level"] = (None, limits["level"][1]) if fills else (limits["level"][0], None)
    return limits


def _draw_terms(rng, settings, plant, free, needs):
    controller, limited = settings.controller, [name for name in plant.limits if name != "level"]
    estimators = [None, None, None, "kalman"]
    # Offsets on the outputs cannot be told from a level, and those on the states need a reading
    # for each state.
    estimators += [] if plant.level else ["fixed", "mhe on outputs"]
    estimators += ["mhe"] if set(plant.states) <= set(plant.outputs) else []
    estimator = rng.choice(estimators)
    first = sum(plant.start.values())
    cap = first + max(0.6 * (sum(free[name] for name in plant.inputs) - first), 0.08)
    is_ranked = len(limited) > 1 and rng.random() < 0.5
    return replace(
        settings,
        estimator=None if controller in ("ModifierAdaptation", "PeriodicMA") else estimator,
        sets_horizon=rng.random() < 0.6 or (controller == "ScenarioNMPC" and plant.pace < 1),
        exact_barrier=rng.random() < 0.3,
        path_limits=controller == "SingleLayerEMPC" and (needs.is_calm or rng.random() < 0.3),
        has_scenarios=controller == "ScenarioNMPC" and not needs.is_perfect and rng.random() < 0.4,
        move_limit=rng.choice([None, None, 0.05, 0.15]),
        back_off=tuple(name for name in limited if rng.random() < 0.25),
        ranks={name: place + 1 for place, name in enumerate(limited)} if is_ranked else {},
        cap=round(cap, 3) if rng.random() < 0.25 else None,
        optimizer_alone=controller == "TwoLayerRTO" and rng.random() < 0.7,
        prepares=rng.random() < 0.25,
        noise=0.0 if needs.is_perfect else rng.choice([0.0, 0.002]),
        missing=rng.choice([0.0, 0.0, 0.15]),
    )


def _draw_events(rng, settings, plant, starts, needs):
    if needs.is_calm:
        return settings
    inputs = rng.sample(plant.inputs, len(plant.inputs))
    if rng.random() < 0.25:
        first = rng.randrange(8)
        settings = replace(settings, manual=(inputs.pop(), first, first + rng.randrange(5)))
    # An input in manual gets no new bound, since the two would contradict each other.
    names = inputs + [name for name in plant.limits if name not in ("level", "blend")]
    if names and rng.random() < 0.3:
        name = rng.choice(names)
        if name in plant.start:
            sides = 0.0, round(plant.start[name] + 0.1, 3)
        else:
            lower, upper = plant.limits[name]
            room = min(abs((upper if lower is None else lower) - each[name]) for each in starts)
            sides = _narrowed(plant.limits[name], max(room - _ROOM, 0) / 2)
        settings = replace(settings, set_limits=(rng.randrange(10), name, sides))
    return settings


def _with_setpoints(rng, case, free):
    """One setpoint that a limit may be in the way of, or several that can all be met."""
    plant = case.plant
    # The meter's parabola could meet a setpoint at two places.
    names = [name for name in (*plant.outputs, *plant.inputs) if name not in ("meter", "level")]
    chosen = rng.sample(names, rng.randint(1, len(plant.inputs)))
    aim = free
    if len(chosen) > 1:
        problem = case.problem()
        best = best_rest(plant, problem)
        between = {name: (best[name] + plant.start[name]) / 2 for name in plant.inputs}
        aim = plant.at_rest(between | problem.disturbances[0])
    setpoints = {name: round(float(aim[name]), 4) for name in chosen}
    if plant.level and rng.random() < 0.5:
        setpoints["level"] = LEVEL_START + 0.1
    form = rng.choice(["constant", "constant", "schedule", "band"])
    return case.with_settings(setpoints=setpoints, setpoint_form=form)
