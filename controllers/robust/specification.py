"""Judge a finished batch by its terminal limits."""

import math

from pymamodels.checks import by_name
from pymamodels.estimation.estimator import Estimate, Reading
from pymamodels.layers.layer import Layer
from pymamodels.layers.terms.limits import NEGLIGIBLE
from pymamodels.results.summary import off_spec_column


class Specification:
    """Compares the end of a batch with a layer's `terminal_limit`.

    An output is judged by its first reading of the end, which a laboratory may report some samples
    later. Until then, and for a state that is not measured, the estimate at the end serves.
    """

    remembered = ("_ends", "_final")

    def __init__(self, layer: Layer) -> None:
        self.layer = layer
        self.restart()

    def restart(self) -> None:
        """Forget the last batch."""
        self._ends: dict[str, float] = {}
        self._final: set[str] = set()

    def limits(self) -> dict[str, tuple[float, float]]:
        """The lower and upper side of each terminal limit, as they are now."""
        sides = {key: float(each.value) for key, each in self.layer.terminal_limit.items()}
        return {
            name: (sides.get((name, "lower"), -math.inf), sides.get((name, "upper"), math.inf))
            for name, _ in sides
        }

    def judge(
        self, reading: Reading, estimate: Estimate, since: int
    ) -> tuple[dict[str, float], str]:
        """The columns of a run and a message, in a step that is `since` samples after the end."""
        known = set(self._final)
        self._take(reading, estimate, since)
        details, said, sizes = {}, [], self.layer.signal_sizes()
        for name, (lower, upper) in self.limits().items():
            value = self._ends.get(name, math.nan)
            side = lower if value < lower else upper
            if not (excess := max(lower - value, value - upper)) > NEGLIGIBLE * sizes[name]:
                continue
            is_read = name in self._final and name not in self._unmeasured()
            how = "is" if is_read else "is estimated at"
            said.append(f"{name} {how} {value:.4g} against a limit of {side:.4g}")
            if name in self._final - known:
                details[off_spec_column(name)] = excess
        return details, f"It is off its specification: {'; '.join(said)}." if said else ""

    def _take(self, reading: Reading, estimate: Estimate, since: int) -> None:
        model, process = self.layer.sampled, self.layer.process
        delays = process.delays_in_samples(model.sample_time)
        late = {name: math.ceil(delays.get(name, 0)) for name in process.output_names}
        if not self._ends:
            conditions = estimate.conditions(reading.inputs, reading.past_disturbances)
            outputs = by_name(
                process.output_names, model.observe(estimate.states, conditions).outputs
            )
            self._ends = by_name(process.input_names, reading.inputs)
            self._ends |= by_name(process.state_names, estimate.states)
            self._ends |= {name: value for name, value in outputs.items() if not late[name]}
            self._final = {*process.input_names, *self._unmeasured()}
        readings = by_name(process.output_names, reading.outputs)
        output_of = process.equations.output_of_state() | {name: name for name in readings}
        for name, output in output_of.items():
            if (
                name not in self._final
                and since >= late[output]
                and math.isfinite(readings[output])
            ):
                self._ends[name] = readings[output]
                self._final.add(name)

    def _unmeasured(self) -> set[str]:
        process = self.layer.process
        return set(process.state_names) - {
            *process.equations.output_of_state(),
            *process.output_names,
        }
