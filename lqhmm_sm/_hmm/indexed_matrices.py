"""Products with transition matrices that many cells share, and interpolation between matrices.

A *cell* is one step of one subject. In the *indexed layout*, `matrices` is (batch_size, class_count
or 1, row_count, column_count, matrix_count), and `indices`, (vector_count,), selects one for each
vector. `vectors` is (batch_size, class_count or 1, length, vector_count).

If the transitions depend on a continuous value, no two cells share a matrix. They can then be
interpolated between those at a few *nodes* of that value. The nodes' matrices are stacked along the
axis of origin states, whose length becomes node_count * state_count.
"""

from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from .._typing import Array

_ELEMENTS_PER_CALL = 25_000  # that numpy copies and multiplies in the time of a small product
#: Cubic convolution (Catmull-Rom). Row p has the coefficients of fraction**p in the weights of four
#: consecutive nodes, for a value that lies that fraction of the way from the second to the third.
_CUBIC_COEFFICIENTS = np.array([[0, 2, 0, 0], [-1, 0, 1, 0], [2, -5, 4, -1], [-1, 3, -3, 1]]) / 2


class NodeWeights(NamedTuple):
    """Each cell's interpolation weights. All but `nodes` are (batch_size, node_count, cell_count).

    The interpolant is exact at the nodes, and has a continuous derivative.
    """

    nodes: Array  #: (node_count,)
    weights: Array
    slopes: Array  #: the derivatives of `weights` in the cell's value
    scores: Array  #: those of the log-likelihood in `weights`, which `combine_nodes` writes

    @classmethod
    def from_values(cls, values: Array, spacing: float, dtype: type) -> NodeWeights:
        """Interpolate `values`, (batch_size, cell_count), between multiples of `spacing`.

        Only the multiples that some value needs become nodes, so an outlier adds at most four.
        """
        lower, fractions = np.divmod(values / spacing, 1)
        offsets = np.arange(-1, 3)[:, None]
        nodes = np.unique(np.unique(lower) + offsets)
        node_indices = nodes.searchsorted(lower)[:, None] + offsets
        squares = fractions**2
        powers = np.stack([np.ones_like(fractions), fractions, squares, squares * fractions], 1)
        derivative_coefficients = _CUBIC_COEFFICIENTS[1:].T * np.arange(1, 4) / spacing
        arrays: Array = np.zeros((3, len(values), len(nodes), values.shape[1]), dtype)
        weights, slopes, scores = arrays
        np.put_along_axis(weights, node_indices, _CUBIC_COEFFICIENTS.T @ powers, axis=1)
        np.put_along_axis(slopes, node_indices, derivative_coefficients @ powers[:, :3], axis=1)
        return cls(nodes * spacing, weights, slopes, scores)

    def expand_origins(self, origins: Array, cells: slice) -> Array:
        """Return the vectors `origins` times each node's weight in `cells`, stacked by node."""
        expanded = self.weights[:, None, :, None, cells] * origins[:, :, None]
        return expanded.reshape(*origins.shape[:2], -1, origins.shape[-1])

    def combine_nodes(self, products: Array, origins: Array, cells: slice) -> Array:
        """Interpolate the backward recursion's `products`, which are stacked by node.

        Their inner product with `origins`, the filtered probabilities, is the score of each node.
        """
        products = products.reshape(*products.shape[:2], len(self.nodes), *origins.shape[2:])
        self.scores[..., cells] = np.einsum("bgkhn,bghn->bkn", products, origins)
        return np.einsum("bgkhn,bkn->bghn", products, self.weights[..., cells])


def apply_indexed_matrices(matrices: Array, indices: Array, vectors: Array) -> Array:
    """Multiply ``vectors[..., i]`` by ``matrices[..., indices[i]]``, for each i.

    Each matrix is applied once, to all its vectors. If few vectors share one, copying a matrix for
    each vector is faster than that loop.
    """
    if _is_constant(indices):
        return matrices[..., indices[0]] @ vectors
    matrix_count = np.count_nonzero(np.bincount(indices))
    if len(indices) * matrices[..., 0].size <= matrix_count * _ELEMENTS_PER_CALL:
        selected = np.moveaxis(matrices, -1, 2)[:, :, indices]
        return np.matvec(selected, vectors.mT.copy()).mT
    batch_shape = np.broadcast_shapes(matrices.shape[:2], vectors.shape[:2])
    # With the vectors as rows, selecting some copies contiguous blocks.
    rows = vectors.mT.copy()
    products = np.empty((*batch_shape, len(indices), matrices.shape[2]), vectors.dtype)
    for index, selector in _group_by_index(indices):
        group_products: Array = rows[:, :, selector] @ matrices[..., index].mT
        products[:, :, selector] = group_products
    return products.mT


def sum_outer_products(
    shape: tuple[int, ...], blocks: Sequence[tuple[Array, Array, Array]]
) -> Array:
    """Sum, by index, the outer products of pairs of vectors, into the indexed layout of `shape`.

    Each of `blocks` has `indices`, the left vectors and the right vectors. Those with several
    indices are joined first, so that each matrix takes one product in all.
    """
    dtype = blocks[0][1].dtype if blocks else float
    # Each matrix is contiguous in memory.
    sums = np.zeros((*shape[:2], shape[4], *shape[2:4]), dtype)
    mixed_blocks = []
    for indices, left, right in blocks:
        if _is_constant(indices):
            sums[:, :, indices[0]] += left @ right.mT
        else:
            mixed_blocks.append((indices, left.mT, right.mT))
    if mixed_blocks:
        index_blocks, *row_blocks = zip(*mixed_blocks, strict=True)
        left_rows, right_rows = (np.concatenate(rows, axis=2) for rows in row_blocks)
        for index, selector in _group_by_index(np.concatenate(index_blocks)):
            left_group: Array = left_rows[:, :, selector]
            sums[:, :, index] += left_group.mT @ right_rows[:, :, selector]
    return np.moveaxis(sums, 2, -1)


def _is_constant(indices: Array) -> bool:
    """Return whether `indices` has exactly one distinct value."""
    return bool(len(indices) and (indices == indices[0]).all())


def _group_by_index(indices: Array) -> list[tuple[int, Array]]:
    """Return each distinct value of `indices`, with the positions of its occurrences.

    Sorting makes the occurrences of each value one run, whose bounds are the cumulative counts.
    """
    order = indices.argsort(kind="stable")
    bounds = pairwise(accumulate(np.bincount(indices).tolist(), initial=0))
    return [(i, order[start:stop]) for i, (start, stop) in enumerate(bounds) if stop > start]
