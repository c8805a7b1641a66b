import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy.optimize import minimize_scalar

from pymamodels import SampledModel, load_study
from pymamodels.cli import main
from pymamodels.flowsheets import van_de_vusse
from pymamodels.plant.optimum import SteadyOptimum

STARTS = [(250, 85), (320, 78), (292.24, 78.41)]


def mean_share(frame, start, end=np.inf):
    rows = frame[(frame["time"] >= start) & (frame["time"] < end)]
    return (rows["settled_profit"] / rows["profit_optimal"]).mean()


def optimum_of(plant):
    return SteadyOptimum(plant.model).at(plant.conditions())


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("van-de-vusse", {"q": 1.2, "F_R": 6.0, "T": 38.70, "profit": 32.09}),
        ("van-de-vusse-constrained", {"q": 1.2, "F_R": 6.732, "T": 38.0, "profit": 31.43}),
        ("williams-otto-transient-constrained", {"F_B": 311.07, "T": 91.58, "profit": 11531.4}),
    ],
)
def test_the_plants_have_their_reference_optima(name, expected):
    optimum = optimum_of(load_study(name).build_plant())
    assert {key: optimum[key] for key in expected} == pytest.approx(expected, rel=2e-4)


def test_the_van_de_vusse_model_has_its_reference_local_optimum():
    def cost(model, coolant):
        return model.steady(model.conditions(inputs=np.array([1.2, coolant]))).cost

    model, plant = (SampledModel(each(), 0.5) for each in (van_de_vusse.model, van_de_vusse.plant))
    coolant = minimize_scalar(lambda flow: cost(model, flow), bounds=(9, 15)).x
    assert (coolant, -cost(plant, coolant)) == pytest.approx((10.12, 26.43), abs=0.01)


def test_williams_otto_is_near_its_optimum_before_the_papers_fifty_minutes():
    frame = load_study("williams-otto-transient").run(steps=30).frame
    assert (frame["settled_profit"] / frame["profit_optimal"])[frame["time"] >= 48].min() > 0.99


@pytest.mark.slow
@pytest.mark.parametrize(
    ("start", "factors"),
    [(start, (1, 1, 1)) for start in STARTS]
    + list(zip(STARTS, [(1.15, 1.15, 1.15), (0.85, 0.85, 0.85), (1.15, 0.85, 1.15)], strict=True)),
)
def test_williams_otto_reaches_the_optimum_with_one_tuning(start, factors):
    study = load_study("williams-otto-transient")
    process = study.plant()
    nominal = dict(zip(process.parameter_names, process.parameter_values, strict=True))
    settings = {f"plant.k_{at}0": nominal[f"k_{at}0"] * by for at, by in enumerate(factors, 1)}
    frame = study.run(settings=settings | {"start.F_B": start[0], "start.T": start[1]}).frame
    assert mean_share(frame, 60, 120) >= 0.99
    assert mean_share(frame, 120) >= 0.995


@pytest.mark.slow
def test_williams_otto_under_noise():
    study = load_study("williams-otto-transient")
    frames = (study.run(seed=seed, settings={"noise": 0.005}).frame for seed in range(10))
    assert np.median([mean_share(frame, 120) for frame in frames]) >= 0.98


@pytest.mark.slow
def test_constrained_williams_otto_holds_both_limits():
    frame = load_study("williams-otto-transient-constrained").run().frame
    assert mean_share(frame, 240) >= 0.985
    assert frame[["c_A", "c_G"]].tail(30).mean().tolist() == pytest.approx([0.8, 0.35], abs=0.005)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "hottest"), [("van-de-vusse", 38.8), ("van-de-vusse-constrained", 38.0)]
)
def test_van_de_vusse_reaches_its_optimum(name, hottest):
    frame = load_study(name).run().frame
    assert mean_share(frame, 120) == pytest.approx(1, abs=0.001)
    assert frame["T"].max() <= hottest + 0.1
    assert set(frame["status"]) <= {"ok", "probing"}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "limits"),
    [
        ("williams-otto-transient", {}),
        ("williams-otto-transient-constrained", {"c_A": 0.8, "c_G": 0.35}),
        ("van-de-vusse", {}),
        ("van-de-vusse-constrained", {"T": 38.0}),
    ],
)
def test_tma_at_rest_ends_near_the_optimum_and_within_the_limits(tmp_path, name, limits):
    result = CliRunner().invoke(main, ["run", name, "--scheme", "tma-at-rest", "--out", tmp_path])
    assert result.exit_code == 0
    frame = pd.read_csv(tmp_path / "tma-at-rest.csv")
    last = frame.tail(len(frame) // 5)
    assert mean_share(last, 0) >= 0.97
    assert all(last[limited].max() <= 1.005 * highest for limited, highest in limits.items())


@pytest.mark.slow
def test_without_modifiers_williams_otto_settles_where_the_paper_says():
    last = load_study("williams-otto-transient").run("no-modifiers").frame.iloc[-1]
    assert (last["F_B"], last["T"]) == pytest.approx((307.2, 79.8), rel=0.01)


def test_the_first_estimate_takes_a_distant_reading_for_states_and_not_for_offsets():
    for seed in range(6):
        study = load_study("williams-otto-transient")
        plant, controller = study.build(seed=seed, settings={"noise": 0.005})
        controller.step(plant.measure())
        assert controller.estimate.state_offsets == pytest.approx(np.zeros(5), abs=1e-5)


def test_a_fast_state_does_not_bias_the_estimate_of_a_slow_one():
    plant, controller = load_study("van-de-vusse").build()
    held = dict(controller.step(plant.measure()).inputs)
    # At rest no wrong lag adds to the prediction's error.
    for _ in range(60):
        plant.step(held)
        controller.step(readings := plant.measure() | held)
    assert controller.estimate.predicted_outputs[2] == pytest.approx(readings["T"], abs=0.1)
