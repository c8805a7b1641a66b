"""An output is learned also if only a setpoint, a terminal limit or a user's constraint reads it.

The plant's w is u + 0.4 v at rest, and the model's 0.6 u + v. At w = 2.4 the cost u² + v² is least
at (2.07, 0.83). With the model's slopes a loop would end at (1.44, 2.4).
"""

import pyomo.environ as pyo
import pytest

from pymamodels import Simulator, load_checkpoint, save_checkpoint, simulate
from pymamodels.controllers import ModifierAdaptation, OffsetFreeEMPC, SingleLayerEMPC
from tests.builders import ode

BEST = pytest.approx([2.07, 0.83], abs=0.08)
STIFF = {"setpoints": {"w": 2.4}, "tracking_penalty": 1000}


def mixer(gains=(0.6, 1.0), **roles):
    return ode(
        lambda u, v, w, z: {"w": gains[0] * u + gains[1] * v - w, "z": u - z},
        inputs={"u": (0, 4, 1.0), "v": (0, 4, 1.0)},
        states={"w": sum(gains), "z": 1.0},
        profit=lambda u, v, w, z: -(z**2) - v**2,
        **roles,
    )


def plant(sample_time=1.0):
    return Simulator(mixer((1.0, 0.4)), sample_time)


def end_of(simulator, controller, steps):
    frame = simulate(simulator, controller, steps, reference=None).frame
    return frame[["u", "v"]].tail(steps // 8).mean().tolist()


def constrain(controller):
    problem = controller.problem
    problem.enough = pyo.Constraint(expr=problem.at("w", -1) >= 2.4)
    return controller


@pytest.mark.slow
@pytest.mark.parametrize("terms", [STIFF, {"terminal_limits": {"w": (2.4, None)}}])
@pytest.mark.parametrize("kind", [OffsetFreeEMPC, SingleLayerEMPC])
def test_a_loop_learns_what_its_terms_read(kind, terms):
    assert end_of(plant(), kind(mixer(), 1.0, **terms), 200) == BEST


def test_steady_state_optimization_learns_what_its_setpoint_reads():
    assert end_of(plant(30.0), ModifierAdaptation(mixer(), 30.0, **STIFF), 40) == BEST


def test_a_constraint_that_is_added_in_mid_run_is_learned_also_across_a_checkpoint(tmp_path):
    simulator, first = plant(), SingleLayerEMPC(mixer(), 1.0)
    simulate(simulator, first, 3, reference=None)
    simulate(simulator, constrain(first), 120, reference=None)
    save_checkpoint(tmp_path / "c.json", first)
    load_checkpoint(tmp_path / "c.json", second := constrain(SingleLayerEMPC(mixer(), 1.0)))
    assert end_of(simulator, second, 8) == BEST


def test_an_input_is_not_taken_for_dead_while_another_makes_up_for_it():
    model, process = (
        ode(
            lambda u, v, w, a=a, b=b: {"w": a * u + b * v - w},
            inputs={"u": (0, 4, 1.0), "v": (0, 4, 1.0)},
            states={"w": a + b},
            profit=lambda u, v, w: -(u**2) - v**2,
            limits={"w": (2.4, None)},
        )
        for a, b in ((0.6, 1.0), (1.0, 0.4))
    )
    controller = OffsetFreeEMPC(model, 1.0)
    assert end_of(Simulator(process, 1.0), controller, 200) == BEST
    assert not controller.supervisor.faults
