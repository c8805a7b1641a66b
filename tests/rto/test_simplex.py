"""The geometry of the gradient error, against direct computations and the paper's figures."""

from itertools import combinations

import numpy as np
import pytest

from pymamodels import InputError
from pymamodels.modifiers.settled.simplex import (
    Face,
    radius,
    simplex_gradient,
    smallest_distance,
    worst_radius,
)
from pymamodels.rto import GradientAccuracy, gradient_error_bound


def distance_between(first, second):
    directions = np.vstack([first[1:] - first[0], second[1:] - second[0]]).T
    gap = first[0] - second[0]
    return np.linalg.norm(gap - directions @ np.linalg.lstsq(directions, gap)[0])


@pytest.mark.parametrize("inputs", range(1, 7))
def test_l_min_is_the_least_distance_over_all_pairs_of_subspaces(inputs):
    points = np.random.default_rng(inputs).normal(size=(inputs + 1, inputs))
    distances = [
        distance_between(points[list(some)], np.delete(points, some, axis=0))
        for size in range(1, inputs + 1)
        for some in combinations(range(inputs + 1), size)
    ]
    assert smallest_distance(points) == pytest.approx(min(distances))


def test_l_min_can_lie_between_two_edges():
    sliver = np.array([[-1, 0, 0], [1, 0, 0], [0, -1, 0.1], [0, 1, 0.1]])
    assert smallest_distance(sliver) == pytest.approx(0.1)


@pytest.mark.parametrize("inputs", range(1, 6))
def test_the_radius_is_that_of_the_sphere_through_the_points(inputs):
    directions = np.random.default_rng(inputs).normal(size=(inputs + 1, inputs))
    directions[1] = -directions[0]
    points = 3 + 0.7 * directions / np.linalg.norm(directions, axis=1, keepdims=True)
    assert radius(points) == pytest.approx(0.7)


@pytest.mark.parametrize("inputs", range(1, 6))
def test_a_face_holds_its_points(inputs):
    points = np.random.default_rng(inputs).normal(size=(inputs, inputs))
    face = Face.through(points)
    away = points - face.center
    assert away @ face.normal == pytest.approx(0, abs=1e-10)
    assert np.linalg.norm(away, axis=1) == pytest.approx(face.radius)
    assert face.weights + away @ face.slopes.T == pytest.approx(np.eye(inputs), abs=1e-10)


@pytest.mark.parametrize("inputs", [2, 3, 4])
def test_the_gradient_error_never_exceeds_its_bound(inputs):
    generator, shares = np.random.default_rng(inputs), []
    for _ in range(600):
        points = generator.normal(size=(inputs + 1, inputs)) * 10 ** generator.uniform(-2, 0)
        axes = np.linalg.qr(generator.normal(size=(inputs, inputs))).Q
        hessian = axes * generator.choice([-2, -1, 1, 2], inputs) @ axes.T
        noise_range = generator.choice([0, 1e-3, 0.1])
        slope, away = generator.normal(size=inputs), points - points[0]
        values = away @ slope + (away @ hessian * away).sum(axis=1) / 2
        values += noise_range * generator.choice([-0.5, 0.5], inputs + 1)
        error = np.linalg.norm(simplex_gradient(points, values) - slope)
        shares.append(error / gradient_error_bound(points, 2.0, noise_range))
    assert 0.95 < max(shares) <= 1 + 1e-9


def test_equation_13_as_printed_fails_on_a_saddle():
    points = np.array([[0, 0], [1, 0], [np.cos(0.5), np.sin(0.5)]])
    error = np.linalg.norm(simplex_gradient(points, points.prod(axis=1)))
    assert 1.7 * radius(points) < error <= worst_radius(points)


def test_forward_differences_have_the_papers_error():
    points = 0.075 * np.array([[0, 0], [1, 0], [0, 1]])
    expected = 1085 * 0.075 / 2**0.5 + 3.1 * 2**0.5 / 0.075
    assert gradient_error_bound(points, 1085, 3.1) == pytest.approx(expected)


@pytest.mark.parametrize("inputs", [1, 2, 3])
def test_the_ends_of_the_step_range_just_meet_the_duality_constraint(inputs):
    accuracy, unit = GradientAccuracy(1085, 3.1, 155), np.eye(inputs + 1, inputs, -1)
    for step in accuracy.step_range(inputs):
        assert accuracy.error(step * unit) == pytest.approx(155)
    best = accuracy.best_step(inputs)
    assert best == pytest.approx(0.0756, abs=1e-4)
    assert accuracy.error(best * unit) < min(accuracy.error(best * f * unit) for f in (0.99, 1.01))


def test_it_says_when_no_step_meets_the_duality_constraint():
    with pytest.raises(InputError, match="no step meets 155.* 4 inputs is 164"):
        GradientAccuracy(1085, 3.1, 155).best_step(4)


@pytest.mark.parametrize(
    ("points", "message"),
    [
        ([[0, 0], [1, 1]], "n \\+ 1 rows"),
        ([[0, 0], [1, 1], [2, 2]], "one hyperplane"),
        (np.eye(18, 17), "the limit is 16 inputs"),
    ],
)
def test_bad_points_are_refused(points, message):
    with pytest.raises(InputError, match=message):
        gradient_error_bound(points, 1, 1)
