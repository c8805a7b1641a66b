"""The model's correction at each phase, and where its disturbances act."""

import numpy as np
from scipy.optimize import linear_sum_assignment

from pymamodels.checks import Array
from pymamodels.errors import InputError
from pymamodels.estimation.disturbances import Augmentation, DisturbanceModel
from pymamodels.layers.modified_chain import felt_states, modified_names
from pymamodels.stages.numeric import Response, Result
from pymamodels.stages.sampled import SampledModel

_INDEPENDENT = 1e-3
_SLOWEST, _SHORTEST_PERIOD = 3, 10


class PhaseCorrections:
    """At each phase, `offsets + slopes @ (point - points)`, where a point is (states, inputs).

    The rows are the states, the outputs, the limited quantities and the cost.

    Attributes:
        points: Where the plant last was at each phase.
        shaping: The entries of a point on which a learned correction may depend.
        directions: How a disturbance for each output enters the rows: B_d above C_d.
        pace: The share of its way that the model's slowest mode goes in one sample.
    """

    remembered = ("points", "offsets", "slopes")

    def __init__(self, model: SampledModel, period: int) -> None:
        self.model, self.period = model, period
        process = model.process
        states, outputs, limits, _ = np.cumsum([*map(len, modified_names(process).values())])
        self.rows: dict[Result, slice] = {
            "states": slice(0, states),
            "outputs": slice(states, outputs),
            "limited": slice(outputs, limits),
            "cost": slice(limits, limits + 1),
        }
        point = np.concatenate([model.linearization_point(), process.initial_inputs])
        self.points: Array = np.tile(point, (period, 1))
        felt = np.isin(process.state_names, felt_states(process)) & ~model.is_running
        self.shaping = np.append(felt, np.ones(len(process.input_names), bool))
        self.offsets: Array = np.zeros((period, limits + 1))
        self.slopes: Array = np.zeros((period, limits + 1, len(point)))
        parts = _augmentation(model)
        self.directions: Array = np.zeros((limits + 1, parts.count))
        self.directions[:outputs] = np.vstack([parts.on_states, parts.on_outputs])
        for name in process.equations.undelayed:
            # The correction belongs to the phase in which a reading is taken, not where it arrives.
            first = process.state_names.index(process.equations.lines[name].registers[0])
            row = states + process.output_names.index(name)
            self.directions[first], self.directions[row] = self.directions[row], 0.0
        self._order_by_output()
        # A mode that takes many periods is held by the tracker long before it settles by itself.
        slowest = 1 / (_SLOWEST * max(period, _SHORTEST_PERIOD))
        self.pace = min(
            1.0, max(4 / (model.scales.settling_samples - model.scales.late_samples), slowest)
        )

    def shifts(self) -> Array:
        """The corrections at the origin, as a `ModifiedChain` takes them."""
        return np.asarray(self.offsets - np.einsum("prz,pz->pr", self.slopes, self.points))

    def move_point(self, phase: int, point: Array) -> None:
        """Express the same correction around `point`."""
        self.offsets[phase] += self.slopes[phase] @ (point - self.points[phase])
        self.points[phase] = point

    def predict(self, phase: int, disturbances: Array) -> Response:
        """One sample of the corrected model from this phase's point."""
        states, offsets = self.rows["states"], self.offsets[phase].copy()
        conditions = self.model.conditions(
            inputs=self.points[phase, states.stop :],
            disturbances=disturbances,
            state_offsets=offsets[states],
            output_offsets=offsets[self.rows["outputs"]],
        )
        return self.model.advance(self.points[phase, states], conditions)

    def effect(self, response: Response, of: Result, corrections: Array) -> Array:
        """How a result changes with columns of corrections to the states and the outputs."""
        by_states = response.derivative(of, "state_offsets") @ corrections[self.rows["states"]]
        by_outputs = response.derivative(of, "output_offsets") @ corrections[self.rows["outputs"]]
        return by_states + by_outputs

    def _order_by_output(self) -> None:
        """Put each disturbance in the place of the output that shows it."""
        response = self.predict(0, self.model.nominal.disturbances)
        effects = np.abs(self.effect(response, "signals", self.directions))
        # A product of effects depends on no scale.
        _, order = linear_sum_assignment(np.log(effects + 1e-300), maximize=True)
        self.directions = self.directions[:, order]


def by_point(response: Response, of: Result) -> Array:
    """The derivative of a result by the states at the sample's start and by the inputs."""
    return np.hstack([response.derivative(of, "start"), response.derivative(of, "inputs")])


def measured_states(model: SampledModel, outputs: dict[str, int]) -> dict[int, int]:
    """For each of these outputs that is a state itself, that state's place."""
    equations = model.process.equations
    places = {node: place for place, node in enumerate(equations.states.values())}
    nodes = enumerate(outputs.values())
    return {output: places[node] for output, node in nodes if node in places}


def _augmentation(model: SampledModel) -> Augmentation:
    """An output that tells something new about the states corrects them; any other, itself."""
    scales, direct = model.scales, measured_states(model, model.process.equations.present_outputs)
    now = model.observe(model.linearization_point(), model.nominal)
    reads = now.derivative("signals", "start") * scales.states / scales.outputs[:, None]
    jumps = np.abs(now.derivative("signals", "inputs")) @ model.process.input_ranges
    # What arrives through a delay is an input here, and no state to be corrected.
    is_register = np.isin(model.process.state_names, list(model.process.equations.registers))
    jumps += np.abs(reads[:, is_register]).sum(axis=1) * scales.outputs
    reads[:, is_register] = 0.0
    chosen: list[int] = []
    for output in sorted(range(len(reads)), key=lambda each: each not in direct):
        if reads[output].any() and jumps[output] < _INDEPENDENT * scales.outputs[output]:
            rank = np.linalg.matrix_rank(reads[[*chosen, output]], tol=_INDEPENDENT)
            chosen += [output] * int(rank > len(chosen))
    on_states, on_outputs = np.zeros(reads.T.shape), np.diag(scales.outputs)
    on_states[:, chosen] = scales.states[:, None] * np.linalg.pinv(reads[chosen])
    on_outputs[:, chosen] = 0.0
    try:
        return Augmentation(model, DisturbanceModel(on_states if reads.size else None, on_outputs))
    except InputError:
        return Augmentation(model, "states")
