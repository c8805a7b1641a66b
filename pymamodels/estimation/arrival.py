"""The Kalman-style arrival cost: what the samples that left the window say about its start."""

import numpy as np
from scipy.linalg import solve_triangular

from pymamodels.checks import Array
from pymamodels.estimation.unknowns import Unknowns
from pymamodels.stages.numeric import Conditions


def absorb_reading(
    unknowns: Unknowns, prior: tuple[Array, Array], around: Array, at: Conditions, outputs: Array
) -> tuple[Array, Array]:
    """The Kalman filter's correction, with the model linearized `around` a point.

    A prior is a mean and a factor L of its covariance L Lᵀ. Factors stay valid where the
    covariance becomes singular, as it does for a fast state without noise.
    """
    (mean, factor), read = prior, ~np.isnan(outputs)
    size = int(read.sum())
    if not size:
        return prior
    response = unknowns.model.observe(unknowns.split(around)[0], at)
    observation = unknowns.jacobian(response, "outputs")[read]
    errors = (outputs - response.outputs)[read] - observation @ (mean - around)
    joint = np.zeros((size + len(mean), size + len(mean)))
    joint[:size, :size] = np.diag(unknowns.measurement_noise[read])
    joint[:, size:] = np.vstack([observation @ factor, factor])
    joint = triangular(joint)
    whitened = solve_triangular(joint[:size, :size], errors, lower=True, check_finite=False)
    return mean + joint[size:, :size] @ whitened, joint[size:, size:]


def carry_forward(
    unknowns: Unknowns, prior: tuple[Array, Array], around: Array, during: Conditions
) -> tuple[Array, Array]:
    """The Kalman filter's prediction over one sample, linearized `around` a point."""
    mean, factor = prior
    response = unknowns.model.advance(unknowns.split(around)[0], during)
    transition = unknowns.transition(response)
    return (
        unknowns.following(around, response.states) + transition @ (mean - around),
        triangular(np.hstack([transition @ factor, np.diag(unknowns.noise)])),
    )


def triangular(factor: Array) -> Array:
    """The lower triangular factor of the same covariance."""
    return np.asarray(np.linalg.qr(factor.T, mode="r")).T
