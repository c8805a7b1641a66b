import numpy as np
import pytest
from numpy.linalg import inv

from pymamodels.estimation.measurement_update import measurement_update


def test_each_filter_of_a_stack_adds_the_information_of_its_readings():
    rng = np.random.default_rng(0)
    factors, rows = rng.normal(size=(3, 4, 6)), rng.normal(size=(3, 2, 4))
    priors, noise = factors @ factors.swapaxes(1, 2), np.diag([0.1, 2.0])
    gains, posteriors = measurement_update(priors, rows, noise)
    for prior, observation, gain, posterior in zip(priors, rows, gains, posteriors, strict=True):
        expected = inv(inv(prior) + observation.T @ inv(noise) @ observation)
        assert posterior == pytest.approx(expected)
        assert gain == pytest.approx(expected @ observation.T @ inv(noise))
        assert (posterior == posterior.T).all()


def test_a_very_precise_reading_leaves_its_own_variance():
    prior = np.array([[3.0, 1.0], [1.0, 2.0]])
    _, posterior = measurement_update(prior, np.array([[1.0, 0.0]]), np.array([[1e-20]]))
    assert np.diag(posterior) == pytest.approx([1e-20, 5 / 3], rel=1e-6, abs=0)
