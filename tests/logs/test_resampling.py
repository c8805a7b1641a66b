import numpy as np
import pandas as pd
import pytest

from pymamodels.errors import InputError
from pymamodels.logs.resampling import resample

NAN = np.nan


def resampled(times, values, sample_time=1.0):
    frame = pd.DataFrame({"time": times, "u": values, "y": values})
    return resample(frame, sample_time, inputs=["u"])


def test_a_log_on_the_grid_is_unchanged_despite_rounding():
    values = np.random.default_rng(0).normal(size=31)
    result = resampled(np.cumsum(np.full(31, 0.1)), values, 0.1)
    np.testing.assert_array_equal(result["u"], values)
    np.testing.assert_array_equal(result["y"], values)


def test_uneven_readings_of_a_ramp_are_interpolated_exactly():
    times = np.append(0, np.cumsum(np.random.default_rng(1).uniform(0.1, 0.9, 50)))
    result = resampled(times, 3 * times)
    np.testing.assert_allclose(result["y"], 3 * result["time"])


def test_an_input_is_its_mean_over_the_sample_that_follows():
    assert resampled([0, 0.25, 1.5, 2], [4, 8, 2, 6])["u"].tolist() == [7, 5, 6]


def test_a_gap_holds_an_input_and_leaves_an_output_missing():
    result = resampled([0, 1, 2, 3, 6.1], [NAN, 1, NAN, 3, 6])
    np.testing.assert_allclose(result["u"], [1, 1, 1, 3, 3, 3, 5.7])
    np.testing.assert_array_equal(result["y"], [NAN, 1, NAN, 3, NAN, NAN, 6])


@pytest.mark.parametrize("span", [0.5, 1e9])
def test_a_span_that_suggests_a_wrong_unit_is_refused(span):
    with pytest.raises(InputError, match="--time-unit"):
        resampled([0, span], [1, 2])


def test_an_input_without_readings_is_refused():
    with pytest.raises(InputError, match="no reading of the input u"):
        resampled([0, 1], [NAN, NAN])
