"""Encode rows of data as the arrays that the model reads, for fitting and for prediction.

A *chain* is a run of one subject's steps, and a *cell* is one step of one chain. The initial and
transition designs are needed in cells that may have no row, so their covariates are imputed there.

A *design* is the matrix of one formula, with its columns on axis 0. The location and scale designs
have a value for each row. The initial design (of the initial state probabilities) has one for each
chain, and the transition design one for each cell. The *design spec* has their fitted encoders.
*Records* are rows of covariates with a chain and a step each, and *donors* are the subjects from
whom a covariate's change between steps is estimated.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd

from .._hmm.panel import EncodedRows, enumerate_cells
from .._typing import Array
from .array_frame import ArrayFrame
from .design.limits import validate_design_size
from .design.spec import DesignSpec
from .formula.formulas import FORMULA_ARGUMENTS
from .study.covariate_imputation import (
    CovariateRecords,
    DonorPool,
    find_nearest_records,
    impute_covariates,
)
from .study.time_grid import TimeGrid


def encode_rows(
    design_spec: DesignSpec,
    time_grid: TimeGrid,
    frame: pd.DataFrame | ArrayFrame,
    labels: pd.Index,
    has_response: Array,
    chain: Array,
    positions: Array,
    load_records: Callable[[], tuple[CovariateRecords, DonorPool]],
) -> tuple[EncodedRows, list[str]]:
    """Encode the rows of `frame`, each of which must have a value for every covariate term.

    Parameters
    ----------
    design_spec : DesignSpec
    time_grid : TimeGrid
    frame : DataFrame or ArrayFrame
    labels : Index of shape (row_count,)
        The names of the rows in error messages.
    has_response, chain, positions : ndarray of shape (row_count,)
        Whether each row has a response, its chain from 0, and its step or its time on that chain.
    load_records : callable
        Returns every recorded covariate value of these chains, and the subjects to impute from.
        It is called only if a design is needed in a cell with no row.

    Returns
    -------
    encoded : EncodedRows
        The designs, the response (NaN where there is none), and each row's chain and step.
    imputed_names : list of str
        The variables that were imputed in some cell.
    """
    frame = ArrayFrame.from_frame(frame)
    # (column_count + 1, row_count). `y` is a view of the last entry, and is assigned in place from
    # the response's (1, response_count) design.
    table = np.vstack([design_spec.encode_location(frame, labels), np.full(len(frame), np.nan)])
    y = table[-1]
    response_rows = frame.take_rows(has_response)
    responses = design_spec.response_encoder.encode_rows(response_rows, labels[has_response])
    y[has_response] = responses[0]
    # `step` is each row's index in its chain. In continuous time, each row gets its own step, `y`
    # orders rows at one time, and `time_gaps` is each cell's time since the previous one.
    # `initial_step` is, for each chain, the step whose covariates the initial design uses.
    step, initial_step, time_gaps = time_grid.assign_steps(chain, positions, y)
    # `encoded` shares this dict, to which the loop below adds the other designs.
    designs = {"scale": design_spec.encode_design("scale", frame, labels)}
    encoded = EncodedRows(table, chain, step, designs, time_gaps=time_gaps)

    # The (chain, step) of every cell in which each design is needed.
    cells = {
        "initial": (np.arange(len(initial_step)), initial_step),
        "transition": enumerate_cells(encoded.lengths),
        "group": (np.arange(len(initial_step)), initial_step),
    }
    imputed_names: list[str] = []
    for design, (cell_chain, cell_step) in cells.items():
        row_design = design_spec.encode_design(design, frame, labels)
        # The design has no columns.
        if not len(row_design):
            designs[design] = np.empty((0, len(cell_chain)))
            continue
        # Raise if the (column_count, cell_count) matrix would be too large.
        validate_design_size(len(row_design), len(cell_chain), FORMULA_ARGUMENTS[design])
        order = np.isnan(y).argsort(kind="stable")  # In one cell, a row with a response is first.
        # Only the chains and the steps are searched, so the records need no variables.
        row_records = CovariateRecords(chain[order], step[order], pd.DataFrame())
        # Each cell starts from its chain's last row up to its step, or else the chain's first row.
        # `has_row` marks the cells that have a row of their own.
        nearest, has_row = find_nearest_records(row_records, cell_chain, cell_step)
        matrix = row_design[:, order[nearest]]
        if not has_row.all():
            imputed, names = _impute_design(
                design_spec, design, cell_chain[~has_row], cell_step[~has_row], *load_records()
            )
            # Where a term is undefined, as log(x) is for x < 0, the nearest row's value remains.
            matrix[:, ~has_row] = np.where(np.isnan(imputed), matrix[:, ~has_row], imputed)
            imputed_names += names
        designs[design] = matrix
    return encoded, list(dict.fromkeys(imputed_names))


def _impute_design(
    design_spec: DesignSpec,
    design: str,
    chain: Array,
    step: Array,
    records: CovariateRecords,
    donors: DonorPool,
) -> tuple[Array, list[str]]:
    """Return `design` in the cells (`chain`, `step`), and the names of the imputed variables.

    The design has the shape (column_count, cell_count), with NaN where a term is undefined.

    Each covariate starts from the chain's last earlier value in `records`, or else its first, and
    changes as it does among the `donors`. `categorical_names` are the variables whose values are
    levels, even if they are numbers.
    """

    def mask_invalid_values(source: CovariateRecords) -> CovariateRecords:
        """Set infinite numbers, and levels not in the training data, to missing.

        They could not be encoded, so they must not be carried to other steps.
        """
        masked = design_spec.encoders[design].mask_unknown_levels(
            source.values, design_spec.categorical_names
        )
        return source._replace(values=source.values.assign(**masked))

    values, imputed_masks = impute_covariates(
        mask_invalid_values(records),
        chain,
        step,
        donors._replace(records=mask_invalid_values(donors.records)),
        factors=design_spec.categorical_names,
        names=design_spec.get_variable_names(design),
    )
    return design_spec.encode_imputed_rows(design, values), list(imputed_masks)
