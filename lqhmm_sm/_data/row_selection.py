"""Select the input rows that a model can use, and report those that it cannot.

*Input rows* are the rows of the *model frame*, the model's copy of the user's variables and of its
*keys*, the arguments such as ``groups`` and ``time``. The *alignment* has each row's subject:
`is_observed` marks the rows with a response, a subject and a time, and `is_duplicate` those that
``duplicates="nearest"`` dropped. *Membership* terms predict a subject's latent dropout class.

A *factor* is patsy's term for one expression in a formula. `ModelFactors` is a pair of factor sets:
those evaluated on rows, and those evaluated on subjects. To *freeze* a summary such as ``x.mean()``
is to fix it at its training value, so that new rows are encoded in the same way.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from .._diagnostics import Diagnostic, format_count, format_value, format_values
from .._typing import Array
from ..exceptions import InputError
from .array_frame import ArrayFrame
from .design.spec import ModelFactors
from .formula.formulas import DROPOUT_TIME
from .model_frame import ModelFrame
from .study.alignment import Alignment


class CandidateRows(NamedTuple):
    """The data on which the formulas' summaries, such as ``x.mean()``, are computed.

    Attributes
    ----------
    rows : (input_row_count,)
        The mask of the rows with a response and with no missing variable.
    baseline : DataFrame
        The membership variables of the subjects of those rows.
    """

    rows: Array
    baseline: pd.DataFrame


def select_rows(
    model_frame: ModelFrame,
    factors: ModelFactors,
    alignment: Alignment,
    baseline: ArrayFrame,
    missing: str,
    diagnostics: list[Diagnostic],
) -> tuple[Array, CandidateRows]:
    """Freeze the summaries in `factors`, in place, and mark the rows where every term has a value.

    Also return the data of those summaries. `baseline` has the membership variables of
    `alignment.ids`. The other rows are counted in `diagnostics` if `missing` is "drop", and
    otherwise raise an `InputError`.
    """
    variables = ArrayFrame.from_frame(model_frame.variables)
    is_candidate, has_covariates, is_usable = factors.select_rows(
        variables, baseline, alignment.subject, alignment.is_observed
    )
    if not is_candidate.any():
        raise build_no_rows_error(model_frame)
    # A duplicate is dropped at the user's request, so it does not count as missing.
    has_dropped_rows = not (is_usable | alignment.is_duplicate).all()
    if not is_usable.any() or (missing != "drop" and has_dropped_rows):
        # `by_code` maps each factor's source text to the factor. The row factors are evaluated on
        # `variables`, and the subject factors on `baseline`.
        causes = [
            f"the term {code!r}"
            for factor_set, frame in zip(factors, (variables, baseline), strict=True)
            for code, factor in factor_set.by_code.items()
            if not factor.mark_defined_rows(frame).all()
        ]
        causes += _count_missing_keys(model_frame)
        cause = (
            f"{' or '.join(causes)} is missing in row "
            f"{format_values(model_frame.index[~is_usable])}."
        )
        if missing == "drop":
            raise InputError(f"There are no usable rows: {cause}")
        raise InputError(f"missing={missing!r}, but {cause} Pass missing='drop'.")
    diagnostics += _report_dropped_rows(model_frame, alignment, has_covariates, is_usable)
    candidate_baseline = baseline.take_rows(np.unique(alignment.subject[is_candidate]))
    return is_usable, CandidateRows(is_candidate, candidate_baseline.to_frame())


def _report_dropped_rows(
    model_frame: ModelFrame, alignment: Alignment, has_covariates: Array, is_usable: Array
) -> list[Diagnostic]:
    """Return a diagnostic that counts the dropped rows by reason, unless none were dropped.

    `has_covariates` marks the observed rows with a value of every term of the row, and `is_usable`
    those of them whose subject also has a value of every membership term.

    The dropout time is by default the steps, or the time, up to a subject's last response. So a
    response counts toward it even if its row lacks a covariate. The category "" shows the message
    only in the summary, and it is a warning if most responses lack a covariate.
    """
    has_response = alignment.has_response
    is_incomplete = alignment.is_observed & ~is_usable
    masks = {
        "with no response": ~has_response,
        "with no id or time": has_response & ~alignment.is_observed & ~alignment.is_duplicate,
        "on the same step as one that was kept": has_response & alignment.is_duplicate,
        "with a missing covariate (these count toward the dropout time)": (
            alignment.is_observed & ~has_covariates
        ),
        "of subjects with a missing membership term": (has_covariates & ~is_usable),
    }
    descriptions = [
        f"{format_count(mask.sum(), 'row')} {reason}"
        for reason, mask in masks.items()
        if mask.any()
    ]
    fitted_count = len(np.unique(alignment.subject[is_usable]))
    if dropped_subject_count := model_frame.keys["groups"].nunique() - fitted_count:
        descriptions.append(f"{format_count(dropped_subject_count, 'subject')} with no usable row")
    if not descriptions:
        return []
    message = f"Dropped: {'; '.join(descriptions)}."
    missing_counts = model_frame.variables[is_incomplete].isna().sum()
    for name, count in missing_counts[missing_counts > 0].items():
        message += f" {format_value(name)} is missing for {format_count(count, 'response')}."
    if is_incomplete.sum() <= alignment.is_observed.sum() / 2:
        return [Diagnostic("dropped", "", message)]
    remedy = "Repeat a baseline value in every row, as with groupby(id).transform('first')."
    return [Diagnostic("dropped", "DataWarning", f"{message} {remedy}")]


def build_no_rows_error(model_frame: ModelFrame) -> InputError:
    """Return the error for data without a usable row, which counts each column's missing values."""
    cause = "the data or the subset are empty"
    if row_count := len(model_frame.index):
        missing_counts = {
            f"column {name!r}": values.isna().sum()
            for name, values in model_frame.variables.items()
            if values.hasnans
        }
        missing_counts |= _count_missing_keys(model_frame)
        counts = ", ".join(
            f"{label} is missing in {count}" for label, count in missing_counts.items()
        )
        cause = f"of {format_count(row_count, 'row')}, {counts}"
    return InputError(f"There are no usable rows: {cause}.")


def _count_missing_keys(model_frame: ModelFrame) -> dict[str, int]:
    """Return the number of missing values of each incomplete key that a row needs, by its label."""
    keys = model_frame.keys
    return {
        model_frame.format_key(key): keys[key].isna().sum()
        for key in ("groups", "time", DROPOUT_TIME)
        if key in keys and keys[key].hasnans
    }
