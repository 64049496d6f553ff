"""Build the sections "study", "panel" and "candidates", which formats 1 and 2 did not save.

Subjects are first numbered in order of their ids. Those that were fitted are then renumbered in the
panel's order, on which the saved resamples depend. A *cell* is one step of one subject, encoded as
``subject * CELL_STRIDE + step``.

A *section* is a dict of saved values. "study" assigns each *input row* of the user's data to a
subject (-1 for none) and a `position`, which is its time in steps, and marks the rows with a
response as "answered". "panel" has the fitted rows as numeric designs. "candidates" are the rows on
which the formulas' summaries, such as ``x.mean()``, are computed. `keys` are the columns with a
special role, such as "weights" and "clusters". `baseline` has each subject's variables for the
*membership* model of the dropout classes. ``inputs["rules"]`` is the format, 1 or 2, whose rules
encoded the data.
"""

import numpy as np
import pandas as pd

from ..._typing import Array
from ..namespace import Namespace
from ..schema import Section, Sections, deserialize_model_frame
from .format2_encoders import Format1Encoder, Format2Encoder, LegacyDesigns
from .format2_imputation import CELL_STRIDE, find_source_cells
from .format2_rows import locate_rows, round_to_steps, sort_by_distance


def add_panel(model: Sections, namespace: Namespace) -> None:
    """Add the missing sections to `model`, by evaluating its formulas in `namespace`.

    The *candidate* rows determined summaries in the formulas, such as ``x.max()``. The *fitted*
    rows entered the likelihood. `encoded` has the designs of the fitted rows, in input order.
    """
    inputs = model["inputs"]
    model_frame = deserialize_model_frame(model, namespace)
    encoder = Format1Encoder(model_frame) if inputs["rules"] == 1 else Format2Encoder(model_frame)
    study = locate_rows(inputs, model["clock"], encoder.find_responses())
    subject = study["subject"]
    step = np.nan_to_num(round_to_steps(study["position"]), nan=-1).astype(np.intp)
    is_observed = study["answered"] & (subject >= 0)

    # Select the rows and the subjects that were fitted.
    keys = _get_first_values(inputs["keys"].drop(columns="groups"), subject)
    baseline_columns = model_frame.get_variable_names(model_frame.formulas.baseline_usages)
    baseline = _get_first_values(inputs["variables"][baseline_columns], subject)
    baseline["dropout_time"] = _compute_dropout_times(keys, subject[is_observed], step[is_observed])
    is_candidate, is_fitted = encoder.find_usable_rows(subject, is_observed, baseline)
    candidate_baseline = _take_rows(baseline, np.unique(subject[is_candidate]))
    model["candidates"] = {"rows": is_candidate, "baseline": candidate_baseline}
    fitted_subjects, row_subjects = np.unique(subject[is_fitted], return_inverse=True)
    baseline = _take_rows(baseline, fitted_subjects)
    keys = _take_rows(keys, fitted_subjects)

    weights = _normalize_weights(keys)
    encoded = encoder.encode_rows(is_fitted, baseline, weights[row_subjects])
    model["description"]["factors"] = encoded.factors
    order = _order_subjects(encoded, row_subjects, step[is_fitted])
    subjects = fitted_subjects[order]
    study |= {
        "subject": pd.Index(subjects).get_indexer(subject),
        "ids": study["ids"][subjects],
        "id_rank": order,
        "n_fitted": len(subjects),
        "weights": weights[order] if "weights" in keys else None,
        # The counts of sampling units that have no subject left, which these formats did not
        # record.
        "emptied": None,
    }
    for name in ("clusters", "strata"):
        study[name] = pd.factorize(keys[name].iloc[order])[0] if name in keys else None
    model["study"] = study
    model["panel"] = _build_panel(encoder, encoded, study, step, np.flatnonzero(is_fitted))
    model["panel"]["baseline"] = _take_rows(baseline, order)

    if inputs["rules"] == 1:
        # Format 1 ignored unused categories. Remove them, so that new rows get the same codes.
        variables = inputs["variables"] = inputs["variables"].copy()
        for name, values in variables.select_dtypes("category").items():
            used_values = values[study["subject"] >= 0 if name in baseline else is_fitted]
            levels = used_values.cat.remove_unused_categories().cat.categories
            variables[name] = values.cat.set_categories(levels)


def _get_first_values(frame: pd.DataFrame, subject: Array) -> pd.DataFrame:
    """Return each subject's first non-missing value of each column, or else NaN."""
    values = frame.groupby(subject).first().reindex(range(subject.max() + 1))
    return values.mask(values.isna())  # `first` gives None in a column of objects


def _take_rows(frame: pd.DataFrame, rows: Array) -> pd.DataFrame:
    """Return the rows of `frame` at the indices `rows`, renumbered from 0."""
    return frame.iloc[rows].reset_index(drop=True)


def _compute_dropout_times(keys: pd.DataFrame, subject: Array, step: Array) -> pd.Series:
    """Return the user's dropout times, or else each subject's steps up to its last response."""
    if "dropout_time" not in keys:
        return pd.Series(step + 1).groupby(subject).max().reindex(keys.index, fill_value=0)
    times = keys["dropout_time"]
    return times / pd.Timedelta(days=1) if times.dtype.kind == "m" else pd.to_numeric(times)


def _normalize_weights(keys: pd.DataFrame) -> Array:
    """Return the subjects' sampling weights with a mean of 1."""
    if "weights" not in keys:
        return np.ones(len(keys))
    weights = keys["weights"].to_numpy(dtype=float)
    # Dividing by the maximum avoids overflow, and sorting makes the mean independent of the order.
    weights = weights / weights.max()
    return weights / np.sort(weights).mean()


def _order_subjects(encoded: LegacyDesigns, subject: Array, step: Array) -> Array:
    """Return the fitted subjects in the panel's order, given each fitted row's subject and step.

    They are sorted by decreasing number of steps, then by number of rows, then by the values in
    four of their rows, and last by their membership terms.

    `encoded.table` is (column_count + 1, fitted_row_count): the location's design, and then the
    response. `encoded.membership` is (subject_count, column_count).

    The values break ties by content, so that the order hardly depends on the ids. `np.lexsort`
    takes its primary key last.
    """
    sorted_rows = np.lexsort((step, subject))
    row_counts = np.bincount(subject)
    last = row_counts.cumsum() - 1
    first = last + 1 - row_counts
    second = np.minimum(first + 1, last)
    middle = (first + last) // 2
    key_rows = sorted_rows[[second, middle, last, first]]
    row_values = encoded.table[:, key_rows].reshape(-1, len(row_counts))
    last_steps = step[sorted_rows[last]]
    return np.lexsort([*encoded.membership.T, *row_values, row_counts, -last_steps])


def _build_panel(
    encoder: Format1Encoder | Format2Encoder,
    encoded: LegacyDesigns,
    study: Section,
    step: Array,
    fitted_rows: Array,
) -> Section:
    """Return the section "panel", whose rows and cells are sorted by step and then by subject.

    `step` has the step of every input row, and `fitted_rows` the indices of those that were fitted.
    The "terms" are designs with their columns on axis 0: "scale" by row, "initial" by subject, and
    "transition" by cell.
    """
    subject = study["subject"]
    input_cells = subject * CELL_STRIDE + step
    fitted_cells = input_cells[fitted_rows]
    last_steps = pd.Series(step[fitted_rows]).groupby(subject[fitted_rows]).max().to_numpy()
    # Every step up to each subject's last. Subject 0 has the most, since the longest come first.
    cell_steps, cell_subjects = np.nonzero(np.arange(last_steps[0] + 1)[:, None] <= last_steps)
    all_cells = cell_subjects * CELL_STRIDE + cell_steps
    row_order = np.lexsort((subject[fitted_rows], step[fitted_rows]))

    terms = {"scale": encoded.designs["scale"][:, row_order]}
    cell_order = fitted_cells.argsort()
    for name, cells in {"initial": all_cells[cell_steps == 0], "transition": all_cells}.items():
        # `sources` is each cell's own row, or else the subject's last earlier row, or else its
        # first. In format 2, a cell with no row then takes imputed values where they are not NaN.
        # `impute_design` returns them as (column_count, gap_count).
        sources = cell_order[find_source_cells(fitted_cells[cell_order], cells)]
        design = terms[name] = encoded.designs[name][:, sources]
        if isinstance(encoder, Format2Encoder) and len(design):
            is_gap = fitted_cells[sources] != cells
            donors = _rank_donor_rows(study)
            donor_cells = pd.Series(input_cells[donors], donors)
            weights = np.ones(len(last_steps)) if study["weights"] is None else study["weights"]
            imputed = encoder.impute_design(name, donor_cells, cells[is_gap], weights)
            design[:, is_gap] = np.where(np.isnan(imputed), design[:, is_gap], imputed)

    # "id_rank" converts from the order of the ids to the panel's. The design is stored as its
    # distinct rows (patterns), and each subject's index in them.
    membership = encoded.membership[study["id_rank"]]
    patterns, pattern = np.unique(membership, axis=0, return_inverse=True)
    rows = fitted_rows[row_order]
    return {
        "table": encoded.table.take(row_order, axis=1),
        "terms": terms,
        "rows": rows,
        "subject": subject[rows],
        "step": step[rows],
        "weights": study["weights"],
        "patterns": patterns,
        "pattern": pattern.ravel(),
    }


def _rank_donor_rows(study: Section) -> Array:
    """Return the rows to impute from: first those with a response, then those nearest a step.

    Where several rows share a cell, the first in this order supplies the values. The order must be
    that of format 2's writer, or the rebuilt design would differ from the one that was fitted.
    """
    is_located = (study["subject"] >= 0) & ~np.isnan(study["position"])
    rows = sort_by_distance(study["position"], is_located)
    lacks_response = ~study["answered"][rows]
    return rows[lacks_response.argsort(kind="stable")]
