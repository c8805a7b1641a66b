"""`Study`: a plant, the schemes that compete on it, and the settings of a run."""

import re
import warnings
from collections import UserDict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, TypeAlias

from pymamodels.checks import check_names, count, finite, instance, listing
from pymamodels.errors import InputError
from pymamodels.loop.controller import Controller
from pymamodels.loop.recorder import Reference, Row
from pymamodels.loop.simulation import simulate
from pymamodels.modeling.process import Process, check_process
from pymamodels.plant.simulator import Simulator
from pymamodels.results.run import Run
from pymamodels.stages.sampled import DEFAULT_SOLVER

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Settings: TypeAlias = Mapping[str, Any]


@dataclass(frozen=True)
class Setup:
    """What a scheme builds its controller from.

    Attributes:
        sample_time: The study's.
        solver: The `SolverFactory` name or solver that the user chose.
        seed: For a controller's own random numbers.
        settings: The study's own settings, with the user's changes.
        plant: The simulated plant. Only a scheme that is named as exact may look at it.
    """

    sample_time: float
    solver: Any
    seed: int
    settings: Settings
    plant: Simulator


class _Noting(UserDict[str, Any]):
    """Settings that note which of them are read."""

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        self.read: set[str] = set()

    def __getitem__(self, name: str) -> Any:
        self.read.add(name)
        return super().__getitem__(name)


@dataclass(frozen=True, kw_only=True)
class Study:
    """A plant and the schemes that compete on it.

    Every study knows the settings `noise`, `plant.<parameter>`, `start.<input>` and
    `start.<state>`, which change the plant alone.

    Args:
        plant: Makes the plant's `Process`.
        schemes: By name, a function from a `Setup` to a controller. The first is the default.
        steps: The default number of samples.
        initial_steps: Samples that `run` takes before its clock starts, and leaves out of the run.
        sample_time: Optional unless the plant is continuous.
        description: One line, for `pymamodels list` and the report.
        simulator: Keyword arguments for `Simulator`, or a function from the settings to them.
        settings: The study's own settings and their defaults.
        until: The stop condition, as for `simulate`.
        reference: What runs are judged against, as for `simulate`.
        figures: Makes further figures for the report, by heading, from the runs.
    """

    plant: Callable[[], Process]
    schemes: Mapping[str, Callable[[Setup], Controller]]
    steps: int
    initial_steps: int = 0
    sample_time: float | None = None
    description: str = ""
    simulator: Settings | Callable[[Settings], Settings] = field(default_factory=dict)
    settings: Settings = field(default_factory=dict)
    until: Callable[[Mapping[str, float]], bool] | None = None
    reference: Reference = "steady"
    figures: Callable[[Sequence[Run]], Mapping[str, "Figure"]] | None = None

    def __post_init__(self) -> None:
        count("steps", self.steps)
        count("initial_steps", self.initial_steps, least=0)
        if not callable(self.plant):
            raise InputError("plant: it cannot be called. Pass a function that makes the Process.")
        instance("schemes", self.schemes, Mapping, "a dict from name to function")
        if not self.schemes or not all(map(callable, self.schemes.values())):
            raise InputError(
                "schemes: pass at least one, each a function from Setup to controller."
            )
        for name in self.schemes:
            if not isinstance(name, str) or name in ("", "all") or re.search(r"[/\\]", name):
                raise InputError(
                    f"schemes: {name!r} cannot name a scheme and its files. Use text without a "
                    'slash, other than "all".'
                )

    def scheme_names(self, scheme: str | None = None) -> list[str]:
        """The schemes that a name stands for: None is the default one, and "all" every one."""
        if scheme is None:
            return list(self.schemes)[:1]
        check_names("scheme", [scheme], [*self.schemes, "all"])
        return list(self.schemes) if scheme == "all" else [scheme]

    def build(
        self,
        scheme: str | None = None,
        *,
        seed: int = 0,
        settings: Settings | None = None,
        solver: Any = DEFAULT_SOLVER,
    ) -> tuple[Simulator, Controller]:
        """A fresh plant and a fresh controller."""
        name = next(iter(self.schemes)) if scheme is None else scheme
        check_names("scheme", [name], self.schemes)
        plant = self.build_plant(seed=seed, settings=settings, solver=solver)
        own = _Noting(self._own_settings(settings or {}))
        controller = self.schemes[name](Setup(plant.sample_time, solver, seed, own, plant))
        instance(f"schemes[{name!r}]", controller, Controller, "a function that returns one")
        if callable(self.simulator):
            self.simulator(own)
        if unread := [each for each in settings or {} if each in own and each not in own.read]:
            warnings.warn(f"{listing(unread)}: it has no effect on {name}.", stacklevel=2)
        return plant, controller

    def build_plant(
        self, *, seed: int = 0, settings: Settings | None = None, solver: Any = DEFAULT_SOLVER
    ) -> Simulator:
        """A fresh plant alone."""
        process, given = check_process(self.plant()), dict(settings or {})
        self._check_settings(given, process)
        own = self._own_settings(given)
        options = dict(self.simulator(own) if callable(self.simulator) else self.simulator)
        for name in (name for name in given if name not in own):
            prefix, _, member = name.partition(".")
            if member:
                argument = "parameters" if prefix == "plant" else prefix
                options[argument] = {**options.get(argument, {}), member: finite(name, given[name])}
            else:
                options["noise"] = given[name]
        return Simulator(process, self.sample_time, seed=seed, solver=solver, **options)

    def run(
        self,
        scheme: str | None = None,
        *,
        steps: int | None = None,
        seed: int = 0,
        settings: Settings | None = None,
        solver: Any = DEFAULT_SOLVER,
        on_step: Callable[[Row], None] | None = None,
    ) -> Run:
        """Simulate one scheme, by default the first."""
        plant, controller = self.build(scheme, seed=seed, settings=settings, solver=solver)
        run = self.simulate(plant, controller, steps, on_step)
        run.name = self.scheme_names(scheme)[0]
        return run

    def simulate(
        self,
        plant: Simulator,
        controller: Controller,
        steps: int | None = None,
        on_step: Callable[[Row], None] | None = None,
    ) -> Run:
        """As `run`, for a plant and a controller from `build`."""
        if self.initial_steps:
            simulate(plant, controller, self.initial_steps, reference=None)
            plant.steps_taken = controller.steps_taken = 0
        steps = self.steps if steps is None else steps
        return simulate(
            plant, controller, steps, until=self.until, reference=self.reference, on_step=on_step
        )

    def check_settings(self, names: Iterable[str]) -> None:
        """Refuse a name that is no setting of this study."""
        self._check_settings(names, check_process(self.plant()))

    def _check_settings(self, names: Iterable[str], process: Process) -> None:
        known = ["noise", *self.settings, *(f"plant.{name}" for name in process.parameter_names)]
        known += [f"start.{name}" for name in process.input_names + process.state_names]
        check_names("settings", names, dict.fromkeys(known))

    def _own_settings(self, given: Settings) -> dict[str, Any]:
        own = {name: given.get(name, default) for name, default in self.settings.items()}
        for name, default in self.settings.items():
            if isinstance(default, bool):
                own[name] = _switch(name, own[name])
            elif isinstance(default, int | float):
                finite(name, own[name])
        return own


def _switch(name: str, given: Any) -> bool:
    """The command line gives text, and the text "false" would count as true."""
    word = str(given).lower()
    if word not in ("true", "false", "1", "0"):
        raise InputError(f"{name}: {given!r} is neither true nor false. Pass one of the two.")
    return word in ("true", "1")
