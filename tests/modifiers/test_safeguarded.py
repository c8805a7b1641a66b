import numpy as np
import pytest

from benchmarks.plants.__main__ import PLANTS, run, score
from pymamodels import Simulator, SolveError, simulate
from pymamodels.controllers import OffsetFreeEMPC
from pymamodels.controllers.offset_free.target import Target
from pymamodels.modifiers import Advice, PastPoints, Safeguarded, SteadyStateDetector
from pymamodels.modifiers.settled.advice import Preview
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


MIDDLE = np.array([0.5, 0.5])


@pytest.mark.slow
def test_a_sharp_bend_in_the_model_is_not_taken_for_one_change_after_another():
    captured, _ = score(PLANTS["fermenter"], "rto", seed=1)
    assert captured > 0.95


def test_probing_begins_where_the_margin_outgrows_a_retreat_along_the_mean():
    captured, beyond_a_limit = score(PLANTS["flotation"], "rto", seed=0)
    assert captured > 0.95 and not beyond_a_limit


@pytest.mark.slow
def test_a_slope_that_changes_along_the_way_is_learned_again():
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
    class Interrupted(PastPoints):
        calls = 0

        def learn(self, point, preview):
            self.calls += 1
            if self.calls == 2:
                raise SolveError("No steady state was found.")
            return super().learn(point, preview)

    controller = OffsetFreeEMPC(lag(), 0.5, modifiers=Interrupted())
    frame = simulate(Simulator(lag(gain=2), 0.5), controller, 120).frame
    stalled = frame[frame["status"] == "stalled"]
    assert 5 < len(stalled) < 30 and stalled["message"].str.contains("No steady state").all()
    assert frame["u"].tail(40).mean() == pytest.approx(1, abs=0.1)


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
