import numpy as np
import pytest

from benchmarks.plants.__main__ import PLANTS, run, score
from pymamodels import Simulator, SolveError, simulate
from pymamodels.controllers import OffsetFreeEMPC
from pymamodels.controllers.offset_free.target import Target
from pymamodels.modifiers import Advice, Safeguarded, Sample, SteadyStateDetector
from pymamodels.modifiers.settled.advice import Preview
from pymamodels.modifiers.settled.memory import Memory
from pymamodels.modifiers.settled.points import FRESH, Points, thinned
from pymamodels.modifiers.settled.search import expand
from pymamodels.solver import BlockSolver
from pymamodels.stages.sampled import SampledModel
from tests.builders import lag, ode, settled_share

NONE = np.empty(0)


def settle(signal, sample_time=0.5):
    detector = SteadyStateDetector(remaining=0.15).attach(SampledModel(lag(), sample_time))
    for step in range(1000):
        if rest := detector.watch(np.array([signal(step), 0.0])):
            return step + 1, rest
    raise AssertionError("the window never ended")


def test_a_window_waits_for_a_slow_plant_and_finds_its_end():
    (quick, first), (slow, second) = (settle(lambda k, t=t: 1 - np.exp(-k / t)) for t in (2.5, 12))
    assert quick < 12 and slow > 25
    assert [first.values[0], second.values[0]] == pytest.approx([1, 1], abs=5e-3)


def test_a_windows_stated_error_covers_its_real_error_under_noise():
    generator = np.random.default_rng(0)
    rests = [settle(lambda _: generator.normal(0, 0.1), 0.1)[1] for _ in range(60)]
    real = np.std([each.values[0] for each in rests])
    assert real < 0.04
    assert real * 0.8 < np.median([each.errors[0] for each in rests]) < real * 2


def bowl(inputs):
    return np.array([0.3 * inputs[0] - (inputs[1] - 0.2) ** 2 + 0.5 * inputs[0] * inputs[1]])


def memory_of(function, places, memory=None):
    process = ode(
        lambda a, b, x: {"x": a + b - x},
        inputs={"a": (0, 1, 0.5), "b": (0, 1, 0.5)},
        states={"x": 1.0},
        profit=lambda a, b, x: x - a**2 - b**2,
    )
    memory = memory or Memory(SampledModel(process, 1.0))
    for place in places:
        memory.add(Sample(place, NONE, NONE, function(place), place, np.array([1e-5])))
    return memory


PLACES = np.random.default_rng(0).uniform(0.3, 0.7, (90, 2))
MIDDLE = np.array([0.5, 0.5])


def test_the_surface_gives_the_gradient_and_the_curvature_from_a_bounded_memory():
    memory = memory_of(bowl, PLACES)
    found = expand(memory, MIDDLE, NONE).advice
    assert len(memory.points) == 40
    assert found.slopes[0] == pytest.approx([0.55, -0.35], abs=5e-3)
    assert found.curvature[0] == pytest.approx(np.array([[0, 0.5], [0.5, -2]]), abs=0.15)


def test_the_closest_two_points_merge_into_their_mean_by_precision():
    count, generator = FRESH + 2, np.random.default_rng(0)
    rows = (2,), (3,), (3,), (3,), (), (), (2, 3)
    points = Points(*(generator.uniform(size=(count, *row)) for row in rows))
    points.variances[:2], points.drift[:] = [[0.01], [0.03]], 0.0
    merged = thinned(points)
    assert len(merged) == count - 1
    assert merged.variances[0] == pytest.approx(1 / (1 / 0.01 + 1 / 0.03))
    for name in ("places", "modeled", "residuals", "ages", "arrivals"):
        before, after = getattr(points, name), getattr(merged, name)
        assert after[0] == pytest.approx(0.75 * before[0] + 0.25 * before[1])
        assert np.array_equal(after[1:], before[2:])


def test_points_on_a_line_leave_the_gradient_across_it_in_doubt():
    line = [np.array([share, 0.5]) for share in np.linspace(0.3, 0.7, 6)]
    (form,) = expand(memory_of(bowl, line), MIDDLE, NONE).forms
    assert form[2, 2] > 1e3 * form[1, 1]


def test_points_from_before_a_drift_lose_their_weight():
    memory = memory_of(lambda u: 0.4 - bowl(u), PLACES[20:42], memory_of(bowl, PLACES[:20]))
    assert expand(memory, MIDDLE, NONE).advice.slopes[0] == pytest.approx([-0.55, 0.35], abs=0.03)


def test_a_wrong_gain_is_learned_with_the_models_own_shape():
    process = ode(
        lambda u, x: {"x": (u + 0.1) ** -2 - x},
        inputs={"u": (0, 1, 0.5)},
        states={"x": 1.0},
        profit=lambda u, x: x,
    )
    memory, between = Memory(SampledModel(process, 1.0)), np.array([0.17])
    for place in np.linspace([0.9], [0.1], 9):
        memory.add(Sample(place, NONE, NONE, 0.4 * (place + 0.1) ** -2, place, np.array([1e-3])))
    (mean,), _ = memory.predict(between[None], NONE)
    assert mean == pytest.approx(0.4 * (between + 0.1) ** -2, rel=0.01)


def test_a_steady_trend_is_followed_with_less_doubt_than_one_reading_has():
    generator, memory = np.random.default_rng(0), memory_of(bowl, [])
    for age in range(40):
        residual = np.array([0.003 * age + generator.normal(0, 0.003)])
        memory.add(Sample(MIDDLE, NONE, NONE, residual, MIDDLE, np.array([0.003])))
    (mean,), (variance,) = memory.predict(MIDDLE[None], NONE)
    assert abs(mean - 0.12) < 3 * variance**0.5 < 3 * 0.002


@pytest.mark.slow
@pytest.mark.parametrize(
    ("quiet", "deviations", "is_change"), [(100, 4, True), (500, 4, False), (500, 6, True)]
)
def test_a_plant_that_has_long_stood_still_needs_more_evidence_of_a_change(
    quiet, deviations, is_change
):
    memory, noise = memory_of(bowl, []), np.array([0.003])
    for error in [*np.random.default_rng(0).standard_normal(quiet), deviations]:
        memory.add(Sample(MIDDLE, NONE, NONE, error * noise, MIDDLE, noise))
    assert memory.has_changed == is_change


@pytest.mark.slow
def test_a_sharp_bend_in_the_model_is_not_taken_for_one_change_after_another():
    captured, _ = score(PLANTS["fermenter"], "rto", seed=1)
    assert captured > 0.95


def test_probing_begins_where_the_margin_outgrows_a_retreat_along_the_mean():
    captured, beyond_a_limit = score(PLANTS["flotation"], "rto", seed=0)
    assert captured > 0.95 and not beyond_a_limit


@pytest.mark.slow
def test_checks_correct_a_slope_that_the_surface_was_sure_of():
    assert score(PLANTS["fermenter"], "offset-free", seed=0)[0] > 0.95


@pytest.mark.slow
@pytest.mark.parametrize("seed", [7, 9, 15])
def test_slopes_with_the_wrong_sign_do_not_run_away_from_a_limit(seed):
    kiln = PLANTS["kiln"]
    samples = run(kiln, "offset-free", seed, noise=0.005)
    assert max(max(kiln.excesses(values)) for _, _, values in samples) < 1.5


def test_steps_are_limited_and_probing_ends_without_noise():
    controller = OffsetFreeEMPC(lag(gain=1), 0.5, modifiers=Safeguarded(step_limit=0.05))
    frame = simulate(Simulator(lag(gain=3), 0.5), controller, 220).frame
    assert frame["u_target"].diff().abs().max() <= 0.05 * 4 * 1.05
    assert set(frame["status"].tail(30)) == {"ok"}
    assert frame["u"].iloc[-1] == pytest.approx(1.5, abs=0.02)


def test_the_search_starts_again_when_the_plant_changes():
    plant = Simulator(lag(gain=2), 0.5, parameters={"k": {60: -1}})
    frame = simulate(plant, OffsetFreeEMPC(lag(), 0.5), 300).frame
    assert [frame["u"][119], frame["u"].iloc[-1]] == pytest.approx([1, -0.5], abs=0.05)


@pytest.mark.parametrize("noise", [0.0005, 0.05])
def test_the_optimum_is_found_under_little_noise_and_under_much(noise):
    run = simulate(Simulator(lag(gain=2), 0.5, noise=noise), OffsetFreeEMPC(lag(), 0.5), 240)
    assert settled_share(run) > 0.97


def test_an_input_that_the_model_leaves_at_its_bound_is_tried():
    def process(gain):
        return ode(
            lambda a, b, x: {"x": a + gain * b - x},
            inputs={"a": (0, 1, 0.5), "b": (0, 1, 0)},
            states={"x": 0.5},
            profit=lambda a, b, x: x - a**2 - 0.5 * b - b**2,
        )

    run = simulate(Simulator(process(1.5), 0.5), OffsetFreeEMPC(process(0.2), 0.5), 150)
    assert run.frame["b"].iloc[-1] == pytest.approx(0.5, abs=0.03)


def test_a_move_says_so_while_the_modifiers_cannot_learn():
    class Interrupted(Safeguarded):
        points = 0

        def learn(self, point, preview):
            self.points += 1
            if self.points == 2:
                raise SolveError("No steady state was found.")
            return super().learn(point, preview)

    controller = OffsetFreeEMPC(lag(), 0.5, modifiers=Interrupted())
    frame = simulate(Simulator(lag(gain=2), 0.5), controller, 120).frame
    stalled = frame[frame["status"] == "stalled"]
    assert 5 < len(stalled) < 30 and stalled["message"].str.contains("No steady state").all()
    assert frame["u"].iloc[-1] == pytest.approx(1, abs=0.05)


def test_a_settled_point_gives_the_observer_its_offsets_as_far_as_it_is_sure():
    def offset_after(error):
        controller = OffsetFreeEMPC(lag(), 0.5)
        simulate(Simulator(lag(), 0.5, noise=0.01), controller, 60)
        return controller.estimator.settle(controller.inputs, np.array([0.2]), np.array([error]))

    assert offset_after(1e-6) == pytest.approx(0.2, abs=0.01)
    assert offset_after(10.0) == pytest.approx(0.0, abs=0.02)


def test_an_anchor_holds_a_target_on_a_flat_ridge_and_not_against_a_gain():
    def target_with(tilt):
        process = ode(
            lambda a, b, x: {"x": a + b - x},
            inputs={"a": (0, 1, 0.2), "b": (0, 1, 0.2)},
            states={"x": 0.4},
            profit=lambda a, b, x: x - x**2 / 2 + tilt * a,
        )
        target = Target(SampledModel(process, 1.0))
        target.set_advice(Advice(np.zeros((1, 2)), MIDDLE, anchor=np.array([0.3, 0.7])))
        assert BlockSolver(target).solve().ok
        return target.input["a"].value

    assert target_with(1e-4) == pytest.approx(0.3, abs=0.01)
    assert target_with(1.0) > 0.9


def test_a_preview_solves_again_for_another_anchor():
    target = Target(SampledModel(lag(), 0.5))
    preview = Preview(target, BlockSolver(target).solve, NONE)
    flat, start = np.zeros((1, 1)), np.zeros(1)
    assert preview(Advice(flat, start)) == pytest.approx([0.5], abs=1e-5)
    assert 0 < preview(Advice(flat, start, anchor=start))[0] < 0.499
