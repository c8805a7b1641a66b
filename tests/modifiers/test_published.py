import numpy as np
import pytest

from pymamodels import InputError, SampledModel
from pymamodels.controllers import Target
from pymamodels.modifiers import Broyden, Preview, Regression, Safeguarded, Sample
from tests.builders import lag, ode

MISMATCH = np.array([[0.5, -0.02]])


def two_inputs():
    process = ode(
        lambda a, b, x: {"x": a + 0.1 * b - x},
        inputs={"a": (0, 1, 0.5), "b": (0, 100, 99)},
        states={"x": 0},
        profit=lambda a, b, x: x,
    )
    return SampledModel(process, 1.0)


PREVIEW = Preview(Target(two_inputs()), solve=None, disturbances=np.empty(0))


def sample(inputs, mismatch=MISMATCH):
    inputs = np.array(inputs, float)
    residuals = mismatch @ inputs
    return Sample(inputs, np.empty(0), residuals + inputs @ [1, 0.1], residuals, inputs)


def initialize(estimator):
    inputs, history = [0.5, 99], []
    for _ in range(3 * estimator.period + 1):
        advice = estimator.update(sample(inputs), PREVIEW)
        inputs = inputs if advice.forced is None else advice.forced
        history.append(advice)
    return history


@pytest.mark.parametrize("of", ["modifiers", "gradients"])
@pytest.mark.parametrize("kind", [Broyden, Regression])
def test_initialization_steps_each_input_inward_and_filters_the_differences(kind, of):
    history = initialize(kind(of, period=2, filter_gain=0.5).attach(two_inputs()))
    forced = [None if each.forced is None else list(each.forced.round(9)) for each in history]
    assert forced == [None] * 2 + [[0.55, 99]] * 2 + [[0.5, 94]] * 2 + [None]
    assert not history[-2].slopes.any()
    assert history[-1].slopes == pytest.approx(MISMATCH / 2)


def test_broyden_meets_the_secant_equation_and_changes_nothing_across_it():
    estimator = Broyden(period=1, filter_gain=1).attach(two_inputs())
    initialize(estimator)
    slopes = estimator.update(sample([0.8, 94], 2 * MISMATCH), PREVIEW).slopes
    change = 2 * MISMATCH @ [0.8, 94] - MISMATCH @ [0.5, 94]
    assert slopes[0] == pytest.approx([change[0] / 0.3, MISMATCH[0, 1]])


def test_regression_forgets_what_is_older_than_its_points():
    estimator = Regression(period=1, filter_gain=1, points=3).attach(two_inputs())
    initialize(estimator)
    places = [0.1, 20], [0.9, 30], [0.4, 80], [0.6, 50]
    slopes = [estimator.update(sample(each, -MISMATCH), PREVIEW).slopes for each in places]
    assert slopes[-2] != pytest.approx(-MISMATCH)
    assert slopes[-1] == pytest.approx(-MISMATCH)


def test_a_step_below_the_threshold_or_a_missing_reading_brings_no_update():
    estimator = Broyden(period=1).attach(two_inputs())
    before = initialize(estimator)[-1].slopes
    for each in (sample([0.5001, 94], 9 * MISMATCH), sample([0.9, 10], np.nan * MISMATCH)):
        assert (estimator.update(each, PREVIEW).slopes == before).all()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Broyden("plant"), "of: 'plant' is unknown"),
        (lambda: Broyden(filter_gain=1.5), "filter_gain"),
        (lambda: Regression(points=1).attach(two_inputs()), "points: .* 2 or more"),
        (lambda: Safeguarded(step_limit=0), "step_limit"),
        (lambda: Broyden().attach(SampledModel(lag(pole=1.0), 0.1)), "unstable or integrating"),
    ],
)
def test_bad_settings_are_refused(make, message):
    with pytest.raises(InputError, match=message):
        make()
