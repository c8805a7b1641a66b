"""The Gaussian process, its record and its draws, against their textbook forms."""

import numpy as np
import pytest

from pymamodels.mismatch import defaults, kernels
from pymamodels.mismatch.exploration import Draws, multipliers
from pymamodels.mismatch.fit import USUAL_SIZES, Fit
from pymamodels.mismatch.records import Records, Rows
from pymamodels.mismatch.responses import columns

WIDTH, NOISE = columns(2), 0.05
VARIANCES = np.append(USUAL_SIZES[:-1], NOISE) ** 2


def records_of(count, most=1000):
    generator, records = np.random.default_rng(0), Records((1, WIDTH), most)
    regressors, errors = (
        generator.normal(0, 0.3, (count, 1, WIDTH)),
        generator.normal(0, 0.1, count),
    )
    for step in range(count):
        records.add(regressors[step], errors[step], 0.4 * step)
        records.thin()
    return records, errors


def covariance_with_noise(records):
    rows = records.rows(0)
    noise = NOISE**2 / records.counts + records.spikes + defaults.QUIETEST**2
    return kernels.covariance(VARIANCES, rows, rows) + np.diag(noise)


@pytest.mark.parametrize("at_once", [0, 7, 1000])
def test_a_fit_that_grows_row_by_row_equals_a_direct_solve(at_once):
    records, _ = records_of(60, most=30)
    records.jumps[12], records.spikes[5] = 0.04, 0.3
    regressors, ones = np.random.default_rng(1).normal(0, 0.3, (4, WIDTH)), np.ones(4)
    asked = Rows(regressors, 25 * ones, 0 * ones, 0.04 * ones)
    shared = kernels.covariance(VARIANCES, asked, records.rows(0))
    weights = np.linalg.solve(covariance_with_noise(records), shared.T).T
    expected = kernels.covariance(VARIANCES, asked, asked) - weights @ shared.T
    means, covariance = Fit(records, 0, VARIANCES, min(at_once, len(records))).predict(asked, 3)
    assert means == pytest.approx(weights @ records.errors, abs=1e-6)
    assert covariance == pytest.approx(expected[:3, :3], abs=1e-6)


def test_the_innovation_is_the_newest_rows_error_given_all_others():
    records, errors = records_of(20)
    precision = np.linalg.inv(covariance_with_noise(records))
    expected = precision[-1] @ errors / np.sqrt(precision[-1, -1])
    assert Fit(records, 0, VARIANCES, 5).innovation == pytest.approx(expected, abs=1e-6)


def test_every_part_of_the_prior_is_a_covariance_also_between_merged_rows():
    rows = records_of(90, most=30)[0].rows(0)
    assert rows.spans.any()
    for part in kernels.parts(rows, rows)[0]:
        assert part == pytest.approx(part.T)
        assert np.linalg.eigvalsh(part).min() > -1e-6


def test_a_bounded_record_keeps_every_readings_share_of_the_mean():
    records, errors = records_of(200, most=30)
    assert len(records) < 30 and records.counts.sum() == 200
    assert records.counts @ records.errors == pytest.approx(errors.sum())
    assert (records.starts[1:] > records.ends[:-1]).all()


def draw(draws, covariance):
    draws.renew()
    return draws.error(covariance)


def test_draws_have_the_covariance_asked_for_whatever_the_order_of_the_inputs():
    covariance = np.array([[4.0, 1.0], [1.0, 0.5]])
    draws, swapped = Draws(np.array([0.2, 0.7]), 3), Draws(np.array([0.7, 0.2]), 3)
    drawn = np.array([draw(draws, covariance) for _ in range(4000)])
    assert drawn.T @ drawn / len(drawn) == pytest.approx(covariance, rel=0.1)
    assert draw(swapped, covariance[::-1, ::-1])[::-1] == pytest.approx(drawn[0])


def test_multipliers_balance_the_gradient_and_are_never_negative():
    normals = np.array([[1.0, 1.0], [0.0, 1.0]])
    assert multipliers(np.array([-2.0, -5.0]), normals) == pytest.approx([2, 3])
    assert multipliers(np.array([-2.0, 0.0]), normals) == pytest.approx([1, 0])
