"""Sums by index and weighted Gram matrices, for many columns of weights at once.

The last axis of every weight array has one column for each resample in a batch.
"""

import numpy as np
from scipy import sparse

from .._typing import Array

CHUNK_SIZE = 200_000  # array elements that stay in the processor's cache


def build_indicator(index: Array, size: int) -> sparse.csc_array:
    """Return the (size, row_count) matrix whose product with an array sums its rows by `index`.

    Column i has a single 1, in row ``index[i]``.
    """
    column_starts = np.arange(len(index) + 1)
    return sparse.csc_array((np.ones(len(index)), index, column_starts), (size, len(index)))


def sum_by_index(index: Array, values: Array, size: int) -> Array:
    """Sum the rows of `values`, (row_count, batch_size), that share an `index` below `size`."""
    return build_indicator(index, size) @ values


def split_range(length: int, item_size: int) -> list[slice]:
    """Split ``range(length)`` into slices of about `CHUNK_SIZE` / `item_size` items each.

    `item_size` is the number of array elements that one item needs, so a slice fits the cache.
    """
    chunk_length = max(1, CHUNK_SIZE // max(item_size, 1))
    return [slice(start, start + chunk_length) for start in range(0, length, chunk_length)]


def compute_gram(features: Array, weights: Array) -> Array:
    """Return X'WX, (batch_size, k, k), for `features` X, (row_count, k), and each column W.

    `weights` is (row_count, batch_size). With few columns of weights, each gets its own product.
    With many, the rows' outer products are formed once, in chunks, and shared by all.
    """
    feature_count = features.shape[1]
    batch_size = weights.shape[1]
    if batch_size < feature_count:
        return np.array([(features.T * column) @ features for column in weights.T])
    gram = np.zeros((batch_size, feature_count**2), weights.dtype)
    for rows in split_range(len(features), feature_count**2):
        products = features[rows, :, None] * features[rows, None, :]
        gram += weights[rows].T @ products.reshape(len(products), -1)
    return gram.reshape(batch_size, feature_count, feature_count)
