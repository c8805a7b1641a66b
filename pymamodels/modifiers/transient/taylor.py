"""The trend and the update rule of Oliveira-Silva (2023), which both forms of `TMA` use."""

import numpy as np

from pymamodels.checks import Array

NORDSIECK = np.array([11.0, -18.0, 9.0, -2.0]) / 6
"""The second row of equation 5. It gives the newest value's slope times the sample time."""


def nlms_step(regressors: Array, errors: Array, step_size: float, regularization: float) -> Array:
    """Equation 12, Δθ = μ φ e / (σ + φᵀφ), for each row."""
    gains = step_size * errors / (regularization + (regressors**2).sum(axis=1))
    return np.asarray(gains[:, None] * regressors)
