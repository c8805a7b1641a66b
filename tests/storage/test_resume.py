import math

import numpy as np
import pyomo.environ as pyo
import pytest

from pymamodels import Process, Simulator, load_checkpoint, save_checkpoint, simulate
from pymamodels.controllers import OffsetFreeEMPC
from pymamodels.flowsheets import STUDIES
from tests.storage.make_samples import SCHEMES, advance, build


def check_resume(folder, name, scheme, breaks, after, settings=None):
    """Each break's checkpoint goes into a fresh plant and controller, which must keep in step."""
    first_plant, first = build(name, scheme, settings)

    def on_step(_):
        if first.steps_taken in breaks:
            save_checkpoint(folder / f"{first.steps_taken}.json", first, first_plant)

    whole = simulate(first_plant, first, max(breaks) + after, reference=None, on_step=on_step).frame
    columns = [*first.process.input_names, *first.process.output_names]
    for done in breaks:
        plant, controller = build(name, scheme, settings)
        load_checkpoint(folder / f"{done}.json", controller, plant)
        resumed, expected = advance(plant, controller, after).frame, whole[done : done + after]
        assert resumed["status"].tolist() == expected["status"].tolist()
        np.testing.assert_allclose(resumed[columns], expected[columns], rtol=1e-6, atol=1e-6)
    return plant, controller


def check_outage(plant, controller):
    """What `operate` does about missed samples must leave a controller that works."""
    controller.time_limit = 0.0
    for _ in range(3):
        controller.step(dict.fromkeys(controller.process.output_names, math.nan) | plant.inputs)
        plant.step(plant.inputs)
    controller.steps_taken += 2
    for _ in range(2):
        plant.step(plant.inputs)
    controller.time_limit = None
    assert advance(plant, controller, 3).summary()["failed_solves"] == 0


@pytest.mark.parametrize("scheme", ["safeguarded", "regression-modifier"])
def test_a_noisy_run_resumes_with_its_random_state(tmp_path, scheme):
    check_outage(*check_resume(tmp_path, "cstr", scheme, (2, 45), 30, {"noise": 1e-3}))


@pytest.mark.slow
@pytest.mark.parametrize(("name", "scheme"), SCHEMES)
def test_every_scheme_resumes_exactly_and_outlasts_an_outage(tmp_path, name, scheme):
    length = min(20, STUDIES[name].steps // 15) if name in STUDIES else 60
    check_outage(*check_resume(tmp_path, name, scheme, (length,), length))


def test_a_plant_with_two_stable_branches_resumes_on_the_one_that_it_was_on(tmp_path):
    def hysteresis():
        m = pyo.ConcreteModel()
        m.u, m.y = pyo.Var(bounds=(-1, 1), initialize=0), pyo.Var(initialize=2)
        m.fold = pyo.Constraint(expr=(m.y - 3) ** 3 - (m.y - 3) == m.u)
        process = Process(m, inputs=[m.u], outputs=[m.y], cost=m.u**2)
        return OffsetFreeEMPC(process, modifiers=None), Simulator(process)

    controller, plant = hysteresis()
    for inputs in (1.0, 0.2):
        plant.step({"u": inputs})
    save_checkpoint(tmp_path / "ignited.json", controller, plant)
    controller, resumed = hysteresis()
    assert resumed.step({"u": 0.0})["y"] == pytest.approx(2)
    load_checkpoint(tmp_path / "ignited.json", controller, resumed)
    assert resumed.step({"u": 0.0})["y"] == pytest.approx(4)
