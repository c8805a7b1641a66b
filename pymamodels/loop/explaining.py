"""`Explaining`: the part of `Controller` that tells an engineer why it moves."""

from collections import deque
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pymamodels.checks import Array
from pymamodels.errors import InputError
from pymamodels.estimation.estimator import Estimate, Reading
from pymamodels.explanation.outlook import BestRest, Outlook, no_outlook, outlook_of_plan
from pymamodels.explanation.result import Explanation
from pymamodels.layers.layer import Layer
from pymamodels.layers.terms.settings import Terms
from pymamodels.loop.solving import Solving
from pymamodels.modifiers.base import Modifiers
from pymamodels.moves import Move
from pymamodels.results.run import Signals
from pymamodels.supervision.supervisor import Supervisor

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_RECENT = 100


class Explaining(Solving):
    """It reads the controller's state, and changes none of it."""

    supervisor: Supervisor
    estimate: Estimate | None
    inputs: Array
    disturbances: Array
    steps_taken: int
    _latest: Move | None = None
    _best_rest: tuple[BestRest, ...] = ()  # In a tuple, as it is none of the controller's layers.
    _recent: deque[Array] | None = None

    def explain(self) -> Explanation:
        """Where the inputs are heading and what that earns, the active limits with their prices,
        the gradients as learned, what is probed, and which readings are set aside.
        """
        process, outlook, latest = self.process, self.outlook(), self._latest or Move({}, "none")
        held = dict.fromkeys(self._in_manual, "in manual") | dict.fromkeys(
            self.held, "by hold_inputs"
        )
        reasons = [(held | self.supervisor.faults).get(name, "") for name in process.input_names]
        columns = {"now": self.inputs, "heading": outlook.heading, "held": reasons}
        return Explanation(
            pd.DataFrame(columns, pd.Index(process.input_names, name="input")),
            process.economics,
            process.economic_value(outlook.cost) if process.economics else np.nan,
            outlook.limits,
            outlook.gradients,
            self.probing(),
            self.supervisor.set_aside,
            latest.status,
            latest.message,
        )

    def plot(self) -> "Figure":
        """Plot the last hundred readings and moves, and the plan."""
        # Importing pyplot is slow, and most controllers are never plotted.
        from pymamodels.explanation.plots import draw_past_and_plan
        from pymamodels.results.figures import new_figure

        if not self._recent:
            raise InputError("controller: it has nothing to plot yet. Take a step first.")
        names = ["time", *self.process.input_names, *self.process.output_names]
        past = pd.DataFrame(list(self._recent), columns=names)
        return draw_past_and_plan(new_figure(), self.signals(), past, self.plan())

    def plan(self) -> pd.DataFrame:
        """The latest plan, with `time` counted from the run's start; empty if there is none."""
        parts = [part for part in self._parts() if isinstance(part, Solving)]
        layers = [part._planners[-1].block for part in parts if part._planners]
        layers += [self._last_solver.block] if self._last_solver else []
        if not layers or not layers[0].is_warm:
            return pd.DataFrame({"time": []})
        plan, step = layers[0].prediction(), self.model.sample_time
        return plan.assign(time=plan.get("time", step) + (self.steps_taken - 1) * step)

    def signals(self) -> Signals:
        """The roles, units and limits, as they are now."""
        signals = Signals.of(self.process, self.model.sample_time)
        changed = {
            n: [x if np.isfinite(x) else None for x in p] for n, p in self.changed_limits.items()
        }
        return replace(signals, limits=signals.limits | changed)

    def outlook(self) -> Outlook:
        """By default, that of the layer which was solved last."""
        solver = self._last_solver
        return no_outlook(self.inputs) if solver is None else outlook_of_plan(solver)

    def probing(self) -> str:
        """What the present move is meant to find out; empty if nothing."""
        said: str = getattr(getattr(self, "modifiers", None), "probing", "")
        is_probing = self._latest is not None and self._latest.status == "probing"
        return said or ("the plant's gradients" if is_probing else "")

    def outlook_at_rest(self, layer: Layer, terms: Terms, learned: Modifiers | None) -> Outlook:
        """For a controller that seeks the best steady state, under the limits of its `layer`."""
        if learned is None or not np.ndim(learned.offsets):
            learned = self._through_the_estimate(learned)
        self._best_rest = self._best_rest or (BestRest(self.model, terms),)
        return self._best_rest[0].outlook(layer, learned, self.disturbances, self._setpoint_step())

    def _setpoint_step(self) -> float:
        """The sample that the setpoints' schedules have reached."""
        return self.steps_taken

    def _through_the_estimate(self, learned: Modifiers | None) -> Modifiers:
        """The learned slopes, if any, with the offsets that the state estimator has found."""
        model, shape = self.model, (len(self.process.output_names), len(self.inputs))
        slopes, offsets = np.zeros(shape) if learned is None else learned.slopes, np.zeros(shape[0])
        if self.estimate is not None:
            plain = model.settled(
                model.conditions(inputs=self.inputs, disturbances=self.disturbances)
            )
            corrected = model.settled(self.estimate.conditions(self.inputs, self.disturbances))
            offsets = corrected.outputs - plain.outputs
        errors = None if learned is None else learned.errors
        return Modifiers(slopes, self.inputs, offsets=offsets, errors=errors)

    def _note_step(self, reading: Reading, move: Move) -> None:
        self._latest, self._recent = move, self._recent or deque(maxlen=_RECENT)
        time = [reading.step * self.model.sample_time]
        self._recent.append(np.concatenate([time, self.inputs, reading.outputs]))
