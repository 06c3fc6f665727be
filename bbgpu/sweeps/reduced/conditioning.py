"""Which samples a reduced basis must leave to `Factorization`, as they may be nearly singular.

A small residual says little of such a sample, and only factors can tell whether it has a solution.
Both tests here are stricter than those of the factors, so that they decide every close case.
"""

import numpy as np

from bbgpu.systems.factorization import LARGEST_ERROR, SINGULAR

MARGIN = 10  # by which these tests are stricter, since they rest on estimates


def keep_their_digits(scaled_residuals: np.ndarray, rtol: float) -> np.ndarray:
    """Mark the solutions whose equilibrated relative residuals are small.

    Rounding keeps that residual large if the load excites a vector that is nearly null.
    """
    return np.asarray(scaled_residuals <= max(LARGEST_ERROR / MARGIN, MARGIN * rtol))


def stay_regular(inverse_norm: float, weakest: np.ndarray, strongest: np.ndarray) -> np.ndarray:
    """Mark the samples that are too near a regular matrix to be singular, whatever their loads.

    That matrix has the equilibrated `inverse_norm`. The terms of a sample are from `weakest` to
    `strongest` times its terms. For semidefinite terms, the quotient of these two bounds the growth
    of the condition number.
    """
    return np.asarray(MARGIN**2 * SINGULAR * inverse_norm * strongest < weakest)
