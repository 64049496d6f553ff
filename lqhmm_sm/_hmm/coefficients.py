"""The layout of the vector of location coefficients.

The design has fixed, state and class columns, in that order. A fixed column has one coefficient,
a state column has one for each state, and a class column has one for each class. The vector stores
them column by column.

A subject has one latent *class*, which is constant, and a latent *state* at each step. The *batch*
axis indexes parameter sets that are processed together, such as starts or resamples. A *shared*
column is both a state and a class column. Its effect is the sum of the two coefficients, so the
first class's is fixed at 0 to identify them.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._typing import Array


@dataclass(frozen=True)
class CoefficientLayout:
    """Maps each design column, in each class and state, to an index of the coefficient vector."""

    state_count: int
    class_count: int
    column_counts: tuple[int, int, int]  #: the numbers of fixed, state and class columns
    #: (class column, state column) for each column that varies by both class and state
    shared_columns: tuple[tuple[int, int], ...]

    @cached_property
    def size(self) -> int:
        """The number of coefficients."""
        return self.column_counts[0] + self.state_indices.size + self.class_indices.size

    @cached_property
    def state_indices(self) -> Array:
        """The indices of the state coefficients, (state_column_count, state_count)."""
        return _enumerate_block(self.column_counts[0], self.column_counts[1], self.state_count)

    @cached_property
    def class_indices(self) -> Array:
        """The indices of the class coefficients, (class_column_count, class_count)."""
        start = self.column_counts[0] + self.state_indices.size
        return _enumerate_block(start, self.column_counts[2], self.class_count)

    @cached_property
    def indices(self) -> Array:
        """The index of each column's coefficient, (class_count or 1, state_count, column_count).

        The class axis has length 1 if there are no class columns.
        """
        fixed_count, _, class_column_count = self.column_counts
        return np.array(
            [
                [[*range(fixed_count), *by_state, *by_class] for by_state in self.state_indices.T]
                for by_class in self.class_indices.T[: None if class_column_count else 1]
            ],
            np.intp,
        )

    @cached_property
    def free_indices(self) -> Array:
        """The indices that are estimated: all but the first class's for each shared column."""
        reference_indices = [self.class_indices[column, 0] for column, _ in self.shared_columns]
        return np.delete(np.arange(self.size), reference_indices)

    def compute_locations(self, coef: Array, design: Array) -> Array:
        """Return the linear predictor, (batch_size, class_count or 1, state_count, row_count).

        `coef` is (batch_size, coefficient_count), and `design` is (column_count, row_count).
        """
        return coef[:, self.indices] @ design

    def apply_reference_coding(self, coef: Array) -> Array:
        """Return equivalent coefficients in which the first class has 0 for each shared column.

        That class's coefficient is subtracted from every class and added to every state, so no
        location changes. `coef` is (batch_size, coefficient_count).
        """
        coef = coef.copy()
        for class_column, state_column in self.shared_columns:
            class_indices = self.class_indices[class_column]
            reference = coef[:, class_indices[:1]]
            coef[:, class_indices] -= reference
            coef[:, self.state_indices[state_column]] += reference
        return coef


def _enumerate_block(start: int, row_count: int, column_count: int) -> Array:
    """Return consecutive indices from `start`, with the shape (row_count, column_count).

    A row of the block is one design column, and its entries are that column's states or classes.
    """
    return start + np.arange(row_count * column_count).reshape(row_count, column_count)
