"""Least squares and logistic regression on one design, for a batch of resamples.

Coefficients are (column_count, batch_size), and NaN where they have no finite estimate.

A *batch* is a set of bootstrap resamples, each a column of `weights`, (row_count, batch_size).
`totals` has the same shape, and is each row's weight times its response. *Coordinates* are
coefficients on the orthogonal basis. `compute_gram` returns ``basis.T @ diag(weights) @ basis`` for
each resample, (batch_size, column_count, column_count).
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._inference.logistic import LogisticFit, fit_logistic
from .._inference.weighted_sums import compute_gram
from .._typing import Array
from .numerics import TINY, divide_or_zero


class OrthogonalDesign(NamedTuple):
    """A design of full rank, as ``basis @ inv(transform)``.

    Attributes
    ----------
    basis : (row_count, column_count)
        Orthogonal columns with a mean square of 1. The solvers work in their coordinates.
    transform : (column_count, column_count)
        Maps coordinates to the coefficients of the original columns.
    column_scales : (column_count,)
        The root mean square of each original column.
    """

    basis: Array
    transform: Array
    column_scales: Array

    @classmethod
    def from_matrix(cls, matrix: Array) -> OrthogonalDesign:
        """Factorize `matrix`, (row_count, column_count), by QR decomposition.

        Q has columns of norm 1, so multiplying it by sqrt(row_count) gives a mean square of 1.
        """
        basis, factor = np.linalg.qr(matrix)
        root_count = np.sqrt(len(matrix))
        column_scales = np.linalg.norm(matrix, axis=0) / root_count
        return cls(basis * root_count, np.linalg.inv(factor) * root_count, column_scales)

    def fit_least_squares(self, totals: Array, weights: Array) -> Array:
        """Fit the responses `totals` / `weights`, which are (row_count, batch_size)."""
        # A resample that lacks a level has a singular Gram matrix. 1e-13 is the relative cutoff of
        # its eigenvalues.
        inverse = np.linalg.pinv(compute_gram(self.basis, weights), 1e-13, hermitian=True)
        return self.to_coefficients(np.matvec(inverse, totals.T @ self.basis).T, weights)

    def fit_logistic(self, totals: Array, weights: Array) -> Array:
        """Fit the proportions `totals` / `weights`, which may lie outside 0 to 1.

        The doubly robust correction has negative weights, which can take a proportion out of that
        range.
        """
        # Any intercept is a column of the basis, so the solver gets no stratum intercepts.
        no_strata = sparse.csc_array((0, len(self.basis)))
        zeros = np.zeros((len(self.transform), weights.shape[1]))
        # The weights are rescaled to a mean of 1, so that their units do not affect the solver.
        scales = np.maximum(weights.mean(axis=0), TINY)
        outcomes = divide_or_zero(totals, weights)
        # The fields are the stratum intercepts, the slopes and the last Newton step.
        start = LogisticFit(zeros[:0], zeros, zeros)
        fit = fit_logistic(self.basis, no_strata, outcomes, weights / scales, start)
        probabilities = fit.predict_probabilities(self.basis, no_strata)
        # These are the weights of the Fisher information. A row whose fitted probability is 0 or 1
        # identifies nothing.
        information_weights = weights * probabilities * (1 - probabilities)
        coefficients = self.to_coefficients(fit.slopes, information_weights)
        # Under separation, Newton's method is still moving along the infinite coefficients.
        return np.where(self.find_involved(fit.last_step, 1e-4), np.nan, coefficients)

    def to_coefficients(self, coordinates: Array, weights: Array) -> Array:
        """Transform `coordinates`, with NaN for the coefficients that `weights` do not identify."""
        return np.where(self.find_unidentified(weights), np.nan, self.transform @ coordinates)

    def find_unidentified(self, weights: Array) -> Array:
        """Mask the coefficients that change along a null vector of the weighted Gram matrix.

        The thresholds separate zero eigenvalues and zero changes from rounding error.
        """
        eigenvalues, eigenvectors = np.linalg.eigh(compute_gram(self.basis, weights))
        largest_eigenvalues: Array = eigenvalues[:, -1:]
        is_null = eigenvalues <= 1e-12 * largest_eigenvalues
        return self.find_involved(eigenvectors * is_null[:, None], 1e-4).any(axis=2).T

    def find_involved(self, directions: Array, threshold: float) -> Array:
        """Return which coefficients change by over `threshold` along each of `directions`.

        `directions` has coordinates in its columns, (..., column_count, direction_count), and the
        mask has the same shape. Each change is multiplied by its column's scale, so that it does
        not depend on the covariate's units.
        """
        return np.abs(self.transform @ directions) * self.column_scales[:, None] > threshold
