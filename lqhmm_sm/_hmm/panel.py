"""The encoded data: `EncodedRows` in any order, and the `Panel` that the recursions run over.

chain
    One subject's sequence of latent values, indexed by *step* from 0.
cell
    One step of one chain. Each row occupies a cell, and a cell without a row is a missed visit.
design
    A matrix with the columns of a formula as its *first* axis.
location design
    The predictors of the response: *fixed* columns, with one coefficient, then *state* and *class*
    columns, with one for each latent state or class.
centered design
    The mean-centered covariates of the log scale, the initial distribution or the transitions.
group design
    A centered design of indicators, of the groups that have their own parameters in a latent AR(1)
    process. Only the imputation model of ``population(by=...)`` has columns in it.
membership design
    The covariates of the class probabilities. A *pattern* is one of its distinct rows.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal, Self

import numpy as np

from .._typing import Array
from .numerics import sum_by_index

#: Whether a design has a value for each row, each subject, or the transition into each cell.
type Granularity = Literal["row", "subject", "step"]

#: These designs are coded together, share one intercept, and are stacked in `table`.
LOCATION_DESIGNS = ("fixed", "state", "class")
#: These designs have no intercept and a mean of 0. Each comes from the formula ``<name>_formula``,
#: and its granularity alone determines how it is read, imputed, standardized, resampled and saved.
CENTERED_DESIGNS: dict[str, Granularity] = {
    "scale": "row",
    "initial": "subject",
    "transition": "step",
    "group": "subject",
}

_MAX_PRODUCT_SIZE = 500_000  # limits the memory of `Panel.fixed_products`, in array elements


def compute_chain_lengths(chain: Array, step: Array, chain_count: int) -> Array:
    """Return the number of steps up to each chain's last row, (chain_count,).

    `chain` and `step` are those of each row, (row_count,).
    """
    lengths = np.zeros(chain_count, dtype=np.intp)
    np.maximum.at(lengths, chain, step + 1)
    return lengths


def enumerate_cells(lengths: Array) -> tuple[Array, Array]:
    """Return the chain and the step of every cell of chain 0, then of chain 1, and so on.

    `lengths` is (chain_count,). For [2, 1], the result is [0, 0, 1] and [0, 1, 0].
    """
    chain = np.arange(len(lengths)).repeat(lengths)
    return chain, np.arange(len(chain)) - _compute_offsets(lengths)[chain]


def append_group_terms(inputs: Array, group_terms: Array) -> Array:
    """Return `inputs`, (input_count, point_count), with the points' group design below them.

    `group_terms` is (group_term_count, point_count or 1).
    """
    if not len(group_terms):
        return inputs
    return np.vstack([inputs, np.broadcast_to(group_terms, (len(group_terms), inputs.shape[1]))])


def split_group_terms(inputs: Array, group_term_count: int) -> tuple[Array, Array]:
    """Invert `append_group_terms`, with the groups as booleans.

    A centered indicator is positive exactly for the group's members.
    """
    input_count = len(inputs) - group_term_count
    return inputs[:input_count], inputs[input_count:] > 0


def _compute_offsets(lengths: Array) -> Array:
    """Return the start index of each of consecutive runs with these `lengths`."""
    return lengths.cumsum() - lengths


def _count_at_risk(lengths: Array) -> Array:
    """Return the number of chains that reach each step, given their positive `lengths`."""
    # Count the chains of each length, and accumulate from the longest down to length 1.
    return np.bincount(lengths)[:0:-1].cumsum()[::-1]


def find_shared_columns(names: dict[str, list[str]]) -> tuple[tuple[int, int], ...]:
    """Return (class index, state index) of each column that is in both of those designs.

    `names` has the column names of each design.
    """
    state = names["state"]
    return tuple((i, state.index(name)) for i, name in enumerate(names["class"]) if name in state)


@dataclass(frozen=True, eq=False)
class _RowData:
    """The fields and the accessors that `EncodedRows` and `Panel` share."""

    table: Array
    time_gaps: Array | None = field(default=None, kw_only=True)

    @property
    def design(self) -> Array:
        """The location design, (column_count, row_count)."""
        return self.table[:-1]

    @property
    def y(self) -> Array:
        """The response, (row_count,)."""
        return self.table[-1]

    def replace_response(self, y: Array) -> Self:
        """Return a copy with the response `y`.

        `y` is (row_count,). No other field changes, including any stored censoring sides.
        """
        return replace(self, table=np.vstack([self.design, y]))


@dataclass(frozen=True, eq=False)
class EncodedRows(_RowData):
    """Rows in any order. Cells are in the order of `enumerate_cells`.

    Attributes
    ----------
    table : (column_count + 1, row_count)
        The location design, and last the response, which is NaN where there is none.
    chain, step : (row_count,)
    centered_designs : dict
        Each of `CENTERED_DESIGNS`. Its second axis is the rows, the chains or the cells.
    time_gaps : (cell_count,) or None
        In continuous time, the time since the chain's previous step, and 0 at step 0.
    """

    chain: Array
    step: Array
    centered_designs: dict[str, Array]

    @property
    def lengths(self) -> Array:
        """The number of steps up to each chain's last row, (chain_count,)."""
        return compute_chain_lengths(self.chain, self.step, self.chain.max(initial=-1) + 1)

    @property
    def scale_inputs(self) -> Array:
        """The scale design and the group design, (input_count, row_count)."""
        designs = self.centered_designs
        return append_group_terms(designs["scale"], designs["group"][:, self.chain])

    @property
    def elapsed_times(self) -> Array:
        """In continuous time, each row's time since the start of its chain, (row_count,).

        It is the cumulative sum of the gaps at the row's cell, minus that at its chain's first
        cell.
        """
        assert self.time_gaps is not None
        # One sum runs over all chains, so extended precision limits the cancellation below.
        totals = self.time_gaps.cumsum(dtype=np.longdouble)
        first_cells = _compute_offsets(self.lengths)[self.chain]
        return (totals[first_cells + self.step] - totals[first_cells]).astype(float)

    def take_rows(self, rows: Array) -> EncodedRows:
        """Keep `rows`, which must include one at the last step of every chain.

        `rows` are indices. The chains' lengths must not change, because the arrays by cell are
        retained as they are.
        """
        return replace(
            self,
            table=self.table[:, rows],
            chain=self.chain[rows],
            step=self.step[rows],
            centered_designs=_take_designs(self.centered_designs, row=rows),
        )


@dataclass(frozen=True, eq=False)
class Panel(_RowData):
    """Rows and cells sorted by step and then by subject, with the longest chains first.

    The cells of each step are therefore one slice, of subjects 0, 1, 2, ..., without padding.

    Attributes
    ----------
    table : (column_count + 1, row_count)
        The fixed, state and class designs, and last the response.
    column_counts : tuple of int
        The numbers of fixed, state and class columns.
    shared_columns : tuple of (int, int)
        See `find_shared_columns`.
    subject, step : (row_count,)
    membership_patterns : (pattern_count, membership_column_count)
        The distinct rows of the membership design.
    pattern_index : (subject_count,)
        Each subject's row of `membership_patterns`.
    centered_designs : dict
        Each of `CENTERED_DESIGNS`. Its second axis is the rows, the subjects or the cells.
    weights : (subject_count,) or None
        The subjects' weights, which are positive, with a mean of about 1.
    rounding_sd : float
        The SD of the response's rounding error. The data cannot resolve a smaller scale.
    max_tie_proportion : float
        The proportion of the rows that have the most frequent response.
    censoring_sides : (row_count,) or None
        -1 for a response at its lower bound, 1 at its upper bound, and otherwise 0. They are
        stored once the response is standardized or shifted, and no longer equals its bound.
    time_gaps : (cell_count,) or None
        In continuous time, the time since the chain's previous step, and 0 at step 0.
    """

    column_counts: tuple[int, int, int]
    shared_columns: tuple[tuple[int, int], ...]
    subject: Array
    step: Array
    membership_patterns: Array
    pattern_index: Array
    centered_designs: dict[str, Array]
    weights: Array | None = None
    rounding_sd: float = 0.0
    max_tie_proportion: float = 0.0
    censoring_sides: Array | None = None

    @property
    def row_count(self) -> int:
        """The number of observed responses."""
        return len(self.subject)

    @property
    def subject_count(self) -> int:
        """The number of subjects."""
        return len(self.pattern_index)

    @property
    def cell_count(self) -> int:
        """The number of cells, including those of missed visits."""
        return self.step_slices[-1].stop

    # Designs

    @property
    def scale_design(self) -> Array:
        """The scale design, (scale_column_count, row_count)."""
        return self.centered_designs["scale"]

    @property
    def initial_design(self) -> Array:
        """The design of the initial distribution, (initial_column_count, subject_count)."""
        return self.centered_designs["initial"]

    @property
    def transition_design(self) -> Array:
        """The design of the transition into each cell, (transition_column_count, cell_count)."""
        return self.centered_designs["transition"]

    @property
    def group_design(self) -> Array:
        """The group design, (group_term_count, subject_count)."""
        return self.centered_designs["group"]

    @cached_property
    def scale_inputs(self) -> Array:
        """The scale design and the group design, (input_count, row_count)."""
        return append_group_terms(self.scale_design, self.group_design[:, self.subject])

    @cached_property
    def transition_inputs(self) -> Array:
        """What the transition into each cell depends on, (input_count, cell_count).

        That is its time gap if the panel has those, and otherwise the transition design. The group
        design follows.
        """
        inputs = self.transition_design if self.time_gaps is None else self.time_gaps[None]
        return append_group_terms(inputs, self.group_design[:, self.list_cells()[0]])

    @property
    def membership_design(self) -> Array:
        """The membership design, with subjects first: (subject_count, membership_column_count)."""
        return self.membership_patterns[self.pattern_index]

    @cached_property
    def location_designs(self) -> list[Array]:
        """The fixed, state and class designs, as views of `design`."""
        return np.split(self.design, np.cumsum(self.column_counts[:2]))

    @cached_property
    def fixed_products(self) -> tuple[Array, Array] | None:
        """The products of the pairs of fixed columns, or None if they would be too large.

        The tuple has the products, (pair_count, row_count), and the index among them of each pair,
        (fixed_count, fixed_count). With them, X'WX is one matrix product for any row weights W.
        """
        fixed_count = self.column_counts[0]
        if fixed_count**2 * self.row_count > _MAX_PRODUCT_SIZE:
            return None
        left, right = np.triu_indices(fixed_count)
        pair_index = np.empty((fixed_count, fixed_count), np.intp)
        pair_index[left, right] = pair_index[right, left] = np.arange(len(left))
        return self.table[left] * self.table[right], pair_index

    @cached_property
    def distinct_columns(self) -> Array:
        """The indices in `design` of all columns but the class columns that repeat a state one.

        A repeated column would make a regression that has no classes or states singular.
        """
        repeats = [sum(self.column_counts[:2]) + column for column, _ in self.shared_columns]
        return np.delete(np.arange(sum(self.column_counts)), repeats)

    @cached_property
    def scale_sums(self) -> Array:
        """Each subject's sum of `scale_design`, (scale_column_count, subject_count).

        Times the scale effects, it gives the covariates' part of the sum of a subject's log scales.
        """
        return sum_by_index(self.scale_design, self.subject, self.subject_count)

    @cached_property
    def scale_max_abs(self) -> Array:
        """The largest absolute value of each column of `scale_design`.

        The shape is (scale_column_count,). It bounds the change in any row's log scale when the
        scale effects change.
        """
        return np.abs(self.scale_design).max(axis=1)

    @cached_property
    def incoming_design(self) -> Array:
        """`transition_design` with zeros at step 0, into which there is no transition."""
        design = self.transition_design.copy()
        design[:, self.step_slices[0]] = 0
        return design

    @cached_property
    def outgoing_design(self) -> Array:
        """An intercept and the design of the transition out of each cell, or zeros if it has none.

        The shape is (1 + transition_column_count, cell_count).
        """
        design = np.zeros((1 + len(self.transition_design), self.cell_count), self.table.dtype)
        origins = self.previous_cells
        design[0, origins] = 1
        design[1:, origins] = self.transition_design[:, self.subject_count :]
        return design

    def broadcast_to_design(self, values: Array, design_name: str) -> Array:
        """Repeat `values`, (..., subject_count), along the second axis of a centered design.

        For a design of transitions, the result is 0 at step 0.

        Each row, subject or cell of the design gets its subject's value, such as a weight. No
        transition enters step 0, so that cell must not count in a mean or a variance of the design.
        """
        granularity = CENTERED_DESIGNS[design_name]
        if granularity == "step":
            subject, step = self.list_cells()
            return values[..., subject] * (step > 0)
        return values[..., self.subject] if granularity == "row" else values

    # Cells

    @cached_property
    def lengths(self) -> Array:
        """The number of steps up to each subject's last row, nonincreasing, (subject_count,)."""
        return compute_chain_lengths(self.subject, self.step, self.subject_count)

    @cached_property
    def at_risk_counts(self) -> tuple[int, ...]:
        """The number of cells at each step.

        That is the number of subjects whose last row is at that step or later, whether or not they
        have a row at the step itself.
        """
        return tuple(_count_at_risk(self.lengths).tolist())

    @cached_property
    def step_slices(self) -> list[slice]:
        """The cells of each step."""
        boundaries = itertools.accumulate(self.at_risk_counts, initial=0)
        return [slice(*pair) for pair in itertools.pairwise(boundaries)]

    @cached_property
    def cell(self) -> Array:
        """Each row's cell, (row_count,)."""
        return self.locate_cells(self.subject, self.step)

    @property
    def previous_cells(self) -> Array:
        """The same subject's previous cell, for each cell after those of step 0."""
        subject, step = self.list_cells()
        return self.locate_cells(subject, step - 1)[self.subject_count :]

    @property
    def successive_rows(self) -> tuple[Array, Array]:
        """The earlier and the later row of each pair that are successive within a subject."""
        order = self.subject.argsort(kind="stable")
        is_within_subject = np.diff(self.subject[order]) == 0
        return order[:-1][is_within_subject], order[1:][is_within_subject]

    def locate_cells(self, subject: Array, step: Array) -> Array:
        """Return the cell index of each (subject, step): the step's first cell plus the subject."""
        return _compute_offsets(np.array(self.at_risk_counts))[step] + subject

    def list_cells(self) -> tuple[Array, Array]:
        """Return the subject and the step of every cell, each (cell_count,)."""
        # The roles are swapped: each step is a run, within which the subjects are enumerated.
        step, subject = enumerate_cells(np.array(self.at_risk_counts))
        return subject, step

    def to_cells(self, values: Array, fill: float) -> Array:
        """Expand `values` (..., row_count) to (..., cell_count), with `fill` in empty cells.

        If every cell has a row, the two orders agree, and the result is `values` itself.
        """
        if self.cell_count == self.row_count:
            return values
        # An empty cell's index of -1 is clipped to row 0, whose value `fill` then replaces.
        rows, empty_cells = self._cell_rows
        expanded = values.take(rows, axis=-1, mode="clip")
        expanded[..., empty_cells] = fill
        return expanded

    @cached_property
    def _cell_rows(self) -> tuple[Array, Array]:
        """Each cell's row or -1, and the cells that have none."""
        rows = np.full(self.cell_count, -1)
        rows[self.cell] = np.arange(self.row_count)
        return rows, np.flatnonzero(rows < 0)

    def to_rows(self, values: Array) -> Array:
        """Select the cells that have a row, from (..., cell_count) to (..., row_count)."""
        if self.cell_count == self.row_count:
            return values
        return values.take(self.cell, axis=-1, mode="clip")

    # Subjects and their weights

    @cached_property
    def rows_per_subject(self) -> Array:
        """The number of rows of each subject, (subject_count,)."""
        return np.bincount(self.subject, minlength=self.subject_count)

    @property
    def row_weights(self) -> Array | None:
        """The weight of each row's subject, (row_count,).

        It is None if the subjects have no weights.
        """
        return None if self.weights is None else self.weights[self.subject]

    @cached_property
    def unit_weight(self) -> float:
        """The weight that priors and tolerances count as one subject: the first decile.

        With a low weight as the unit, integer weights act as repeated subjects do. The minimum
        would let one subject weaken every prior. The result is clipped to [0.1, 1], that is, from
        a tenth of the mean weight to the mean weight.
        """
        if self.weights is None:
            return 1.0
        return float(np.quantile(self.weights, 0.1, method="lower").clip(0.1, 1))

    def sum_weighted(self, values: Array) -> Array:
        """Return the weighted sum of `values`, (..., subject_count), over the subjects."""
        return values.sum(axis=-1) if self.weights is None else values @ self.weights

    # Derived panels

    def to_float32(self) -> Panel:
        """Return a copy with the designs, the response and the time gaps as float32.

        EM is faster on it, where single precision is accurate enough.
        """
        designs = {
            name: design.astype(np.float32) for name, design in self.centered_designs.items()
        }
        time_gaps = None if self.time_gaps is None else self.time_gaps.astype(np.float32)
        return replace(
            self, table=self.table.astype(np.float32), centered_designs=designs, time_gaps=time_gaps
        )

    def resample_subjects(self, counts: Array) -> Panel:
        """Return the resample in which each subject is drawn `counts` times, (subject_count,).

        A subject is not duplicated: its weight is multiplied by its count, and a subject with a
        count of 0 is dropped.
        """
        weights = counts if self.weights is None else counts * self.weights
        return replace(self, weights=weights).take_subjects(np.flatnonzero(counts))

    def take_subjects(self, subjects: Array) -> Panel:
        """Keep the subjects with the increasing indices `subjects`.

        They must increase so that the longest chains stay first. The subjects are renumbered from
        0. The time is about proportional to the cells kept, so a panel is cheap to split.
        """
        # The new panel's cells in order. `rank` is the new subject index, and `cells` are the old
        # cell indices, which select the arrays by cell.
        step, rank = enumerate_cells(_count_at_risk(self.lengths[subjects]))
        cells = self.locate_cells(subjects[rank], step)
        # The rows are sorted by cell. An empty cell finds a later cell's row, which always exists.
        rows = self.cell.searchsorted(cells)
        has_row = self.cell[rows] == cells
        rows = rows[has_row]
        return replace(
            self,
            table=self.table.take(rows, axis=1),
            subject=rank[has_row],
            step=self.step[rows],
            pattern_index=self.pattern_index[subjects],
            centered_designs=_take_designs(
                self.centered_designs, row=rows, subject=subjects, step=cells
            ),
            time_gaps=_take_optional(self.time_gaps, cells),
            weights=_take_optional(self.weights, subjects),
            censoring_sides=_take_optional(self.censoring_sides, rows),
        )

    def to_encoded_rows(self) -> EncodedRows:
        """Return the same rows, with each subject as a chain.

        Only the arrays by cell are reordered, from step by step to chain by chain. The membership
        design and the weights are not included.
        """
        cells = self.locate_cells(*enumerate_cells(self.lengths))
        designs = _take_designs(self.centered_designs, step=cells)
        time_gaps = _take_optional(self.time_gaps, cells)
        return EncodedRows(self.table, self.subject, self.step, designs, time_gaps=time_gaps)


def get_row_weights(panel: Panel) -> Array:
    """Return each row's sampling weight, which is 1 in an unweighted panel."""
    return np.ones(panel.row_count) if panel.row_weights is None else panel.row_weights


def _take_designs(designs: dict[str, Array], **indices: Array) -> dict[str, Array]:
    """Return each centered design at the `indices` of its granularity.

    The keywords are "row", "subject" and "step". A design whose keyword is absent is unchanged.
    """
    return designs | {
        name: designs[name].take(indices[granularity], axis=1)
        for name, granularity in CENTERED_DESIGNS.items()
        if granularity in indices
    }


def _take_optional(values: Array | None, indices: Array) -> Array | None:
    """Return ``values[indices]``, or None if `values` is None."""
    return None if values is None else values[indices]


def build_panel(
    encoded: EncodedRows,
    column_counts: tuple[int, int, int],
    shared_columns: tuple[tuple[int, int], ...],
    membership: Array,
    tie_breakers: Sequence[Array] = (),
) -> tuple[Panel, Array, Array]:
    """Sort `encoded` into a panel without weights.

    Parameters
    ----------
    encoded : EncodedRows
    column_counts, shared_columns : tuple
        See `Panel`.
    membership : (subject_count, membership_column_count)
        The membership design, in the order of the chains.
    tie_breakers : sequence of (subject_count,)
        Additional sort keys, for subjects whose data are equal.

    Returns
    -------
    panel : Panel
    rows, subjects : ndarray
        The index in `encoded` of each of the panel's rows and subjects.
    """
    subjects = _sort_subjects(encoded, membership, tie_breakers)
    # `argsort` inverts the permutation, to give each chain's subject index in the panel.
    row_subjects = subjects.argsort()[encoded.chain]
    rows = np.lexsort((row_subjects, encoded.step))
    # The index in `encoded` of each of the panel's cells.
    cell_steps, cell_subjects = enumerate_cells(_count_at_risk(encoded.lengths))
    cells = _compute_offsets(encoded.lengths)[subjects][cell_subjects] + cell_steps
    panel = Panel(
        encoded.table.take(rows, axis=1),
        column_counts,
        shared_columns,
        row_subjects[rows],
        encoded.step[rows],
        *_deduplicate_rows(membership[subjects]),
        _take_designs(encoded.centered_designs, row=rows, subject=subjects, step=cells),
        time_gaps=_take_optional(encoded.time_gaps, cells),
    )
    return panel, rows, subjects


def _sort_subjects(encoded: EncodedRows, membership: Array, tie_breakers: Sequence[Array]) -> Array:
    """Return the order of the subjects: by decreasing length, and then by their data.

    The panel, and every seeded result with it, is thus the same for any ids and any row order.

    The result, (subject_count,), has chain indices. The keys only have to distinguish subjects, so
    they summarize the data instead of listing all of it.
    """
    row_order = np.lexsort((encoded.step, encoded.chain))
    row_counts = np.bincount(encoded.chain, minlength=len(membership))
    first_rows = _compute_offsets(row_counts)
    last_rows = first_rows + row_counts - 1
    # Each subject's second, middle, last and first rows represent its part of the table.
    sample_rows = row_order[
        [
            np.minimum(first_rows + 1, last_rows),
            (first_rows + last_rows) // 2,
            last_rows,
            first_rows,
        ]
    ]
    sample_keys = encoded.table[:, sample_rows].reshape(-1, len(membership))

    columns: dict[Granularity, list[Array]] = {"row": [], "step": [], "subject": []}
    for name, design in encoded.centered_designs.items():
        columns[CENTERED_DESIGNS[name]].extend(design)
    if encoded.time_gaps is not None:
        columns["step"].append(encoded.time_gaps)

    # A column that varies within a chain is summed, with weights that depend on the step.
    row_chain = encoded.chain[row_order]
    # Square roots make it unlikely that different sequences have equal sums.
    step_weights = np.sqrt(encoded.step[row_order] + 2)
    cell_chain, cell_step = enumerate_cells(encoded.lengths)
    keys = [  # the least significant first
        *tie_breakers,
        *(np.bincount(row_chain, column[row_order] * step_weights) for column in columns["row"]),
        *(np.bincount(cell_chain, column * np.sqrt(cell_step + 2)) for column in columns["step"]),
        *columns["subject"],
        *membership.T,
        *sample_keys,
        row_counts,
        -encoded.lengths,
    ]
    return np.lexsort(keys)


def _deduplicate_rows(matrix: Array) -> tuple[Array, Array]:
    """Return the distinct rows of `matrix`, and the index among them of each row."""
    if matrix.shape[1] == 1:  # far faster than comparing rows
        values, inverse = np.unique(matrix[:, 0], return_inverse=True)
        return values[:, None], inverse
    return np.unique(matrix, axis=0, return_inverse=True)
