"""Drop the columns that a formula generates, but that other columns determine in every row.

In ``C(t) + treated:C(t)``, the column of `treated` at baseline is always 0. Such a column is
*aliased*. One that is redundant only in the fitted rows is not: its coefficient would matter at the
visits that were missed, so the rank check rejects it.

A design is (column_count, row_count). The *location* has the fixed, state and class designs, which
share one encoder. Each *centered* design has an implicit constant.
"""

from collections.abc import Iterable, Iterator
from itertools import compress

import numpy as np
import pandas as pd

from .._diagnostics import Diagnostic, format_values
from .._hmm.panel import CENTERED_DESIGNS, LOCATION_DESIGNS
from .._typing import Array
from .design.collinearity import find_collinear_columns, mark_independent_columns
from .design.encoder import DesignEncoder
from .design.spec import DesignSpec
from .formula.formulas import FORMULA_ARGUMENTS
from .model_frame import ModelFrame
from .study.covariate_imputation import impute_covariates, is_imputation_exact
from .study.record import Study, build_donors


def drop_aliased_columns(
    design_spec: DesignSpec, model_frame: ModelFrame, study: Study
) -> list[Diagnostic]:
    """Remove the aliased columns from `design_spec`, in place, and return what reports them."""
    diagnostics: list[Diagnostic] = []
    for designs in (LOCATION_DESIGNS, *zip(filter(design_spec.columns.get, CENTERED_DESIGNS))):
        # The encoder of a centered design has an intercept, which stands for its constant.
        encoder = design_spec.encoders[designs[0]]
        matrix = encoder.encode_rows(design_spec.rows, design_spec.labels)
        is_aliased = mark_aliased_columns(encoder, matrix)
        if not is_aliased.any():
            continue
        other_rows = _list_other_rows(design_spec, model_frame, study, encoder, is_aliased)
        other_matrix = encoder.encode_imputed_rows(other_rows)
        matrix = np.hstack([matrix, other_matrix[:, ~np.isnan(other_matrix).any(axis=0)]])
        is_aliased &= mark_aliased_columns(encoder, matrix)
        names = list(map(design_spec.unquote_name, encoder.column_names))
        for design in designs:
            design_spec.restrict_columns(design, list(compress(names, ~is_aliased)))
        # The default scale formula repeats the main one, which has been reported.
        if encoder.column_names != design_spec.location_encoder.column_names or "fixed" in designs:
            argument = FORMULA_ARGUMENTS[designs[0]]
            diagnostics += describe_aliased_columns(argument, names, matrix, is_aliased)
    return diagnostics


def mark_aliased_columns(encoder: DesignEncoder, design: Array) -> Array:
    """Mark the columns of the encoder's `design` that earlier ones span, if they may be dropped.

    None may if that would remove a whole term, which the user wrote and so should remove, or if one
    of their factors has a level in a single row, which is probably mistyped.
    """
    no_columns = np.zeros(len(design), bool)
    if not find_collinear_columns(design, encoder.column_names):
        return no_columns
    is_aliased = ~np.array(mark_independent_columns(design, design[:0]))
    for term, indices in encoder.term_indices.items():
        is_mistyped = is_aliased[indices].any() and encoder.has_singleton_level(term)
        if is_mistyped or is_aliased[indices].all():
            return no_columns
    return is_aliased


def describe_aliased_columns(
    argument: str, names: Iterable[str], design: Array, is_aliased: Array
) -> Iterator[Diagnostic]:
    """Report the dropped columns of `design`, which the formula `argument` generated.

    Dropping a column of zeros changes no other coefficient, so that is a note and not a warning.
    """
    if not is_aliased.any():
        return
    message = f"{argument}: dropped {format_values(compress(names, is_aliased), 8)}, which"
    if design[is_aliased].any():
        category = "DataWarning"
        message += (
            " other columns determine in every row. Their coefficients include its effect, so "
            "check what they compare."
        )
    else:
        category = ""
        message += f" {'is' if is_aliased.sum() == 1 else 'are'} 0 in every row."
    yield Diagnostic("aliased columns", category, message)


def _list_other_rows(
    design_spec: DesignSpec,
    model_frame: ModelFrame,
    study: Study,
    encoder: DesignEncoder,
    is_aliased: Array,
) -> pd.DataFrame:
    """Return the encoder's variables in the rows that are not fitted, as far as they are known.

    Those are the user's rows and the missed visits. The visits before a subject's first row count
    only if the variables of the columns `is_aliased` can be imputed exactly, as an arm and a time
    can. Otherwise a treatment would be imputed back to the baseline.
    """
    donors = build_donors(study, model_frame.variables)
    terms = [term for term, indices in encoder.term_indices.items() if is_aliased[indices].any()]
    factors = design_spec.categorical_names
    records = study.build_records(model_frame.variables)
    is_listed = np.zeros((len(study), records.step.max() + 1), bool)
    is_listed[records.subject, records.step.clip(0)] = True
    is_listed[:, 0] |= all(
        is_imputation_exact(name, donors, factors) for name in encoder.list_variables(*terms)
    )
    subject, step = np.logical_or.accumulate(is_listed, axis=1).nonzero()
    return impute_covariates(
        records, subject, step, donors, factors=factors, names=encoder.variables
    ).values
