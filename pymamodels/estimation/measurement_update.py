"""The Kalman filter's measurement update."""

import numpy as np

from pymamodels.checks import Array


def measurement_update(covariance: Array, observation: Array, noise: Array) -> tuple[Array, Array]:
    """The gain K and the new covariance, for readings y = H x + v whose noise v has covariance R.

        K = P Hᵀ (H P Hᵀ + R)⁻¹
        P⁺ = (I - K H) P (I - K H)ᵀ + K R Kᵀ

    The estimate moves by K times the readings' errors. This form of P⁺ (Bucy and Joseph, 1968)
    stays positive where a reading is far more precise than the estimate. Leading axes stack
    independent filters.
    """
    shared = observation @ covariance
    gain_rows = np.linalg.solve(shared @ observation.swapaxes(-1, -2) + noise, shared)
    gain = np.asarray(gain_rows, dtype=float).swapaxes(-1, -2)
    # I - K H is never formed, since a product with it takes time cubic in the length of x.
    updated = covariance - gain @ shared
    updated -= (updated @ observation.swapaxes(-1, -2) - gain @ noise) @ gain_rows
    # An unstable model would amplify the least asymmetry.
    return gain, (updated + updated.swapaxes(-1, -2)) / 2
