"""Arithmetic on weights, which may all be zero, and grouping of indices."""

import numpy as np

from .._typing import Array

TINY = 1e-300  # a floor that keeps a denominator or the argument of a logarithm positive


def divide_or_zero(numerator: Array, denominator: Array) -> Array:
    """Return `numerator` / `denominator`, and 0 where `denominator` is not positive."""
    return numerator / np.where(denominator > 0, denominator, np.inf)


def compute_kish_size(weights: Array) -> float:
    """Return Kish's effective sample size, ``sum(weights) ** 2 / sum(weights**2)``."""
    return float(weights.sum() ** 2 / max(np.square(weights).sum(), TINY))


def split_indices(labels: Array, label_count: int = 0) -> list[Array]:
    """Return the sorted indices of each of the non-negative `labels`, from 0.

    The list has at least `label_count` entries, which may be empty.
    """
    ends = np.bincount(labels, minlength=label_count).cumsum()
    return np.split(labels.argsort(kind="stable"), ends[:-1])
