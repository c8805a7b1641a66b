import numpy as np
import pytest

from pymamodels import load_study
from pymamodels.flowsheets import polymerization_reactor as case

STUDY = load_study("polymerization")


def batch(scheme, dH_R=950, k_0=7, steps=None):
    return STUDY.run(scheme, steps=steps, settings={"plant.dH_R": dH_R, "plant.k_0": k_0})


def excess(run):
    frame = run.frame
    return max((frame["T_R"] - 90).abs().max() - 2, frame["T_adiab"].max() - 109)


def test_the_reactor_conserves_mass_and_tracks_its_adiabatic_temperature():
    plant = STUDY.build_plant()
    for _ in range(20):
        now = plant.step({"feed": 12e3, "T_M_in": 75.0, "T_AWT_in": 85.0})
    total = now["m_W"] + now["m_A"] + now["m_P"]
    assert now["m_fed"] == pytest.approx(12e3 * 20 * case.SAMPLE_TIME)
    assert total == pytest.approx(10_879.5 + now["m_fed"])
    assert now["T_adiab"] == pytest.approx(now["T_R"] + 950 / 5 * now["m_A"] / total, abs=1e-3)


def test_tracking_breaks_the_limit_that_the_tree_keeps():
    assert excess(batch("tracking", 1235, 4.9, steps=14)) > 0.2
    tree = batch("multi-stage", 1235, 4.9, steps=14)
    assert -0.05 < excess(tree) < 0.05
    figures = STUDY.figures([tree])
    assert [len(figure.axes[0].get_lines()) >= 9 for figure in figures.values()] == [False, True]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dH_R", "k_0", "hours"), [(950, 7, 1.667), (1235, 4.9, 2.333), (665, 9.1, 1.333)]
)
def test_multi_stage_batch_times(dH_R, k_0, hours):
    run = batch("multi-stage", dH_R, k_0)
    assert run.ending == "stopped"
    assert run.summary()["duration"] == pytest.approx(hours, rel=0.02)
    assert excess(run) < 0.05
    assert set(run.frame["status"]) == {"ok"}


@pytest.mark.slow
@pytest.mark.parametrize("scheme", STUDY.schemes)
def test_every_scheme_starts_and_has_the_papers_degrees_of_freedom(scheme):
    plant, controller = STUDY.build(scheme)
    move = controller.step(plant.measure())
    assert move.status == "ok"
    assert np.isfinite(list(plant.step(move.inputs).values())).all()
    # The paper counts the first input once for each of the nine scenarios.
    free = dict.fromkeys(["multi-stage", "min-max", "low-variability", "adaptive"], 540 - 8 * 3)
    free |= {"affine": 90, "affine-varying": 660}
    assert controller.tree.degrees_of_freedom() == free.get(scheme, 60)
