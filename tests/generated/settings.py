"""A controller's settings and the events of its run, and the controller that they make."""

from dataclasses import dataclass, field, replace

import pyomo.environ as pyo

from pymamodels import Band, controllers, estimation, modifiers
from tests.generated.plants import NOMINAL
from tests.generated.simulation import RESTING_TIME
from tests.generated.spellings import changed_fields, write

# Each controller, with the blocks on which a user writes a constraint.
CONTROLLERS = {
    "OffsetFreeEMPC": ("target", "fhocp"),
    "SingleLayerEMPC": ("problem",),
    "ModifierAdaptation": ("problem",),
    "TwoLayerRTO": (),
    "PeriodicMA": ("ring", "tracker"),
    "ScenarioNMPC": ("tree",),
    "TrackingMPC": ("target", "problem"),
}
ESTIMATORS = {
    "kalman": estimation.ExtendedKalmanFilter,
    "fixed": estimation.FixedGainObserver,
    "mhe": lambda: estimation.MovingHorizonEstimator(horizon=4),
    "mhe on outputs": lambda: estimation.MovingHorizonEstimator("outputs", horizon=4),
}
MODIFIERS = {
    "none": lambda: None,
    "broyden": lambda: modifiers.Broyden(period=4),
    "regression": lambda: modifiers.Regression(period=4),
    "differences": modifiers.FiniteDifferences,
    "past points": modifiers.PastPoints,
    "tma": controllers.TMA,
}
BACK_OFF = 0.02
CHANGE_AT = 5  # The step at which the price, the upset and a scheduled setpoint change.
_HORIZON = 10  # In time constants, beyond the dead time.


@dataclass(frozen=True)
class Settings:
    """All values are in the plant's own units.

    Attributes:
        modifiers: A key of `MODIFIERS`, or "default".
        setpoints: By name. `setpoint_form` is "constant", "schedule" or "band".
        cap: A user's constraint on the sum of the inputs, in every block.
        optimizer_alone: The ranks, the back-off and the cap go only to the upper of two layers.
        changes: The disturbances' values from `CHANGE_AT` on.
        cycle: Their values in each sample of a period, which take the place of `changes`.
        forecast: "built" passes it to the constructor, and "told" to each step.
        manual: (input, first step, last step).
        stuck: The same for a valve that does not follow, unknown to the controller.
        set_limits: (step, name, sides).
        missing: The share of the first readings that are NaN.
    """

    controller: str = ""
    modifiers: str = "none"
    estimator: str | None = None
    sets_horizon: bool = True
    exact_barrier: bool = False
    path_limits: bool = False
    has_scenarios: bool = False
    move_limit: float | None = None
    back_off: tuple = ()
    ranks: dict = field(default_factory=dict)
    setpoints: dict = field(default_factory=dict)
    setpoint_form: str = "constant"
    cap: float | None = None
    optimizer_alone: bool = False
    changes: dict = field(default_factory=dict)
    cycle: tuple = ()
    forecast: str | None = None
    manual: tuple | None = None
    stuck: tuple | None = None
    set_limits: tuple | None = None
    prepares: bool = False
    noise: float = 0.0
    missing: float = 0.0
    bias: dict = field(default_factory=dict)

    def disturbances(self, step):
        if self.cycle:
            return self.cycle[step % len(self.cycle)]
        return NOMINAL | (self.changes if step >= CHANGE_AT else {})

    def describe(self):
        short = replace(self, controller="", cycle=len(self.cycle) or ())
        return f"{self.controller} {changed_fields(short, Settings())}"


def forecast(settings, spelling, step, length):
    """The disturbances from `step` on, as the user passes them."""
    rows = [settings.disturbances(step + ahead) for ahead in range(length)]
    return {spelling.name(n): [spelling.to_user(n, row[n]) for row in rows] for n in NOMINAL}


def build(model, settings, spelling):
    """The controller, with `model` as what it believes of the plant."""
    process, ahead = write(model, spelling), {}
    if settings.forecast == "built":
        ahead["forecast"] = forecast(settings, spelling, 0, len(settings.cycle) or CHANGE_AT + 1)
    if settings.controller != "TwoLayerRTO":
        return _single(process, model, settings, spelling, ahead)
    upper = replace(settings, controller="ModifierAdaptation", estimator=None, move_limit=None)
    lower = replace(settings, controller="TrackingMPC", setpoints={})
    if settings.optimizer_alone:
        lower = replace(lower, ranks={}, back_off=(), cap=None)
    return controllers.TwoLayerRTO(
        _single(process, model, upper, spelling, {}),
        _single(process, model, lower, spelling, {}),
        detector=modifiers.SteadyStateDetector(window=6),
        **ahead,
    )


def _single(process, model, settings, spelling, options):
    kind, sample_time = settings.controller, spelling.interval(model)
    options = options | _terms(model, settings, spelling)
    if kind == "ModifierAdaptation":
        sample_time *= 1 if model.kind == "steady" else RESTING_TIME
    elif settings.exact_barrier:
        options["barrier"] = None
    if kind not in ("ModifierAdaptation", "SingleLayerEMPC") and settings.sets_horizon:
        # A tree has no terminal term, so only a long horizon brings it to the steady optimum.
        lags = _HORIZON / model.pace * (2 if kind == "ScenarioNMPC" else 1)
        options["horizon"] = round(lags + max(model.delays.values(), default=0))
    if kind not in ("ScenarioNMPC", "TrackingMPC") and settings.modifiers != "default":
        options["modifiers"] = MODIFIERS[settings.modifiers]()
    if settings.estimator:
        options["estimator"] = ESTIMATORS[settings.estimator]()
    if kind == "PeriodicMA":
        options["period"] = len(settings.cycle)
    if settings.path_limits:
        options["path_limits"] = True
    if settings.has_scenarios:
        options["scenarios"] = {"gain": [0.95, 1.05]}
    controller = getattr(controllers, kind)(process, sample_time, **options)
    for block in CONTROLLERS[kind] if settings.cap else ():
        _add_cap(getattr(controller, block), model, settings.cap, spelling)
    return controller


def _terms(model, settings, spelling):
    def sized(names, size):
        return {spelling.name(name): size * spelling.scale(name) for name in names}

    def setpoint(name, value):
        value, below, above = spelling.pair(name, (value, value - 0.02, value + 0.02))
        if settings.setpoint_form == "schedule":
            return [spelling.to_user(name, model.at_rest(model.start)[name])] * CHANGE_AT + [value]
        return Band(below, above) if settings.setpoint_form == "band" else value

    terms = {
        "move_limits": settings.move_limit and sized(model.inputs, settings.move_limit),
        "back_off": sized(settings.back_off, BACK_OFF),
        "limit_ranks": {spelling.name(name): rank for name, rank in settings.ranks.items()},
        "setpoints": {spelling.name(n): setpoint(n, x) for n, x in settings.setpoints.items()},
    }
    return {name: value for name, value in terms.items() if value}


def _add_cap(block, model, cap, spelling):
    signals, sums = {spelling.name(name): name for name in model.inputs}, {}
    for index, variable in block.input.items():
        *place, name = index if isinstance(index, tuple) else (index,)
        sums.setdefault(tuple(place), []).append(spelling.from_user(signals[name], variable))
    block.cap = pyo.ConstraintList()
    for terms in sums.values():
        block.cap.add(sum(terms) <= cap)
