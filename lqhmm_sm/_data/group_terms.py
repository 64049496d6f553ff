"""Give each group of ``population(by=...)`` its own intercept, time trend and latent process.

The imputation model needs them, or it would impute one group from another's parameters. A trend is
piecewise linear in *model time*: the step, or in continuous time the time itself. Throughout,
`group_index` has the shape (subject_count,) and numbers the groups from 0.

The *imputation model* is the model from which ``population()`` imputes missing responses. A *step*
is the index of a visit, from 0. The *study* has all subjects, with the fitted ones first, and the
*panel* has the encoded fitted rows. `dataset.input_rows` has the index of each fitted row among the
user's rows. A *design* is a formula's matrix, (column_count, row_count). The *scale* is the
residual scale, which has its own formula. The size limits below are heuristics that bound the
number of coefficients, and keep each one from depending on very few subjects.
"""

from collections.abc import Iterable
from copy import replace
from itertools import compress, pairwise

import numpy as np
import pandas as pd
from scipy.linalg import orth

from .._diagnostics import Diagnostic
from .._typing import Array
from ..exceptions import InputError
from .dataset import Dataset
from .design.collinearity import mark_independent_columns
from .dtypes import is_numeric, to_floats
from .extra_terms import append_terms

# The names of the added variables. Underscores are appended if the data already have them.
GROUP_VARIABLE = "_group"
TIME_VARIABLE = "_time"

_MAX_GROUPS = 250
_MIN_GROUP_SUBJECTS = 3  # for an intercept and a slope of its own
_MIN_SCALE_SUBJECTS = 20  # for a scale and a latent AR(1) process of its own
_MAX_PROCESS_GROUPS = 12  # since each has its own transition matrices
_MIN_SEGMENT_SUBJECTS = 10  # observed on each linear segment of a trend with knots
_MAX_GROUP_SEGMENTS = 6  # in the trend of one group
_MAX_TOTAL_SEGMENTS = 60  # divided equally among the groups, though each gets at least one
_TOLERANCE = 1e-6  # for rounding error, in a relative residual or in a cosine


def is_added_variable(
    name: str, base_names: Iterable[str] = (GROUP_VARIABLE, TIME_VARIABLE)
) -> bool:
    """Return whether `add_group_terms` added the variable `name`, as one of `base_names`.

    Trailing underscores are ignored, since they are appended to avoid the user's own names.
    """
    return name.rstrip("_") in base_names


def find_determined_variables(dataset: Dataset, group_index: Array) -> dict[str, Array | None]:
    """Find the variables that are functions of the group and the time in the fitted rows.

    One that is constant within each group and visit maps to None. One that is linear in time
    within each group maps to its least-squares intercepts and slopes, of shape (2, group_count).

    Such a variable, like the arm or the week, can be computed for any group at any visit. Other
    variables are omitted from the result. `study.step` is each row's visit index, and
    `study.numeric_times` its time as a float.
    """
    study = dataset.study
    row_group = group_index[dataset.panel.subject]
    determined: dict[str, Array | None] = {}
    for name, values in dataset.model_frame.variables.iloc[dataset.input_rows].items():
        if values.groupby([row_group, study.step[dataset.input_rows]]).nunique().max() <= 1:
            determined[name] = None
        elif is_numeric(values) and study.times is not None:
            table = pd.DataFrame({"time": dataset.row_times, "y": to_floats(values)})
            means = table.groupby(row_group).mean().reindex(range(group_index.max() + 1))
            # With both centered within groups, a group's slope is sum(time * y) / sum(time**2). The
            # floor gives a slope of 0 to a group with a single time.
            time, y = (table.to_numpy() - means.to_numpy()[row_group]).T
            products = np.bincount(row_group, time * y, len(means))
            squares = np.bincount(row_group, time * time, len(means))
            slopes = products / squares.clip(1e-300)
            residuals = y - slopes[row_group] * time
            if np.abs(residuals).max() <= _TOLERANCE * np.ptp(to_floats(values)):
                determined[name] = np.array([means["y"] - slopes * means["time"], slopes])
    return determined


def add_group_terms(
    dataset: Dataset, group_index: Array, extend_scale: bool, extend_process: bool
) -> tuple[Dataset, list[str]]:
    """Give the groups the terms that they lack, or return `dataset` if there are none.

    Each group gets an intercept and a trend, unless the model already spans those for every group
    of at least `_MIN_GROUP_SUBJECTS` fitted subjects. A trend has as many segments as the group's
    size supports. With `extend_process`, each large group gets a column of the group design, and so
    its own parameters of the latent AR(1) process. With `extend_scale`, it also gets an intercept
    in the scale. The largest group's terms apply to all subjects, so groups that are too small for
    their own terms share those.

    The second result describes the changes.
    """
    study = dataset.study
    subject = dataset.panel.subject
    group_index, _ = pd.factorize(group_index)  # The order of `by` must not change the model.
    group_sizes = np.bincount(group_index[: study.fitted_count])
    groups = np.flatnonzero(group_sizes >= _MIN_GROUP_SUBJECTS)
    groups = groups[np.argsort(-group_sizes[groups], kind="stable")]
    # The largest group is the reference, so its terms have no indicator.
    large_groups = [group for group in groups[1:] if group_sizes[group] >= _MIN_SCALE_SUBJECTS]
    process_groups = large_groups[: _MAX_PROCESS_GROUPS - 1] if extend_process else []
    times = study.model_times[dataset.input_rows]
    has_trends = len(group_sizes) < 2 or _has_group_trends(dataset, group_index, groups, times)
    if has_trends and not process_groups:
        return dataset, []
    if len(groups) > _MAX_GROUPS and not has_trends:
        raise InputError(
            f"by creates {len(groups):,} groups, and each needs its own intercept and slope in the "
            f"imputation model. The limit is {_MAX_GROUPS}. Use fewer groups."
        )
    model_frame = dataset.model_frame
    group_name = GROUP_VARIABLE
    time_name = TIME_VARIABLE
    while group_name in model_frame.variables or time_name in model_frame.variables:
        group_name += "_"
        time_name += "_"

    max_segments = int(np.clip(_MAX_TOTAL_SEGMENTS // len(groups), 1, _MAX_GROUP_SEGMENTS))
    terms = []
    for rank, group in enumerate([] if has_trends else groups):
        indicator = f"({group_name} == {group}) * " if rank else ""
        if rank:
            terms.append(f"I({indicator}1.0)")
        is_member = group_index[subject] == group
        knots = _select_knots(times, times[is_member], subject[is_member], max_segments)
        # Each term rises with slope 1 from `low` to `high`, and is constant elsewhere.
        for low, high in pairwise(knots):
            terms.append(f"I({indicator}(np.clip({time_name}, {low!r}, {high!r}) - {low!r}))")
    # A row that belongs to no subject has the subject -1, which selects the NaN.
    row_group = np.r_[group_index, np.nan][study.subject]
    variables = model_frame.variables.assign(
        **{group_name: row_group, time_name: study.model_times}
    )
    namespace = model_frame.namespace | {"np": np}
    indicators = [f"I(({group_name} == {group}) * 1.0)" for group in large_groups]
    group_formula = " + ".join(indicators[: len(process_groups)])
    formulas = model_frame.formulas
    formulas = replace(formulas, group_formula=group_formula or formulas.group_formula)
    model_frame = replace(model_frame, formulas=formulas, variables=variables, namespace=namespace)
    scale_terms = []
    if extend_scale and large_groups:  # Omit the indicators that the scale already spans.
        scale_design = np.vstack([np.ones(len(subject)), dataset.panel.scale_design])
        columns = np.equal.outer(large_groups, group_index[subject]).astype(float)
        scale_terms = list(compress(indicators, mark_independent_columns(columns, scale_design)))
    extended = append_terms(dataset, model_frame, terms, scale_terms)
    changes = []
    if extended.panel.column_counts != dataset.panel.column_counts:
        changes.append("adds an intercept and time effects for each group")
    if process_groups:
        changes.append("gives the groups their own residual SD and latent AR(1) parameters")
    return extended, changes


def describe_group_terms(
    dataset: Dataset, group_index: Array, group_names: list[str]
) -> Diagnostic:
    """Explain the variables in `dataset`, a result of `add_group_terms`, for the fit's summary.

    `group_names` has the label of each group in `group_index`.
    """
    # `add_group_terms` appended these two columns, and renumbered the groups in order of
    # appearance, as pd.unique lists them below.
    group_name, time_name = dataset.model_frame.variables.columns[-2:]
    message = (
        f"The parameters in {group_name} were added for population(), so that each group of by= "
        "has its own. They change the meaning of the other parameters."
    )
    if time_name in dataset.model_frame.formulas.usages:
        message += f" {time_name} is {dataset.study.time_grid.model_time_description}."
    if dataset.metadata.columns["group"]:
        fitted_groups, _ = pd.factorize(group_index[: dataset.study.fitted_count])
        message += (
            " level[noise], level[persistence] and level[moves] are those of the largest group, "
            f"whose {group_name} is {np.bincount(fitted_groups).argmax()}. params has the other "
            "groups' log factors."
        )
    codes = "; ".join(
        f"{i} for {group_names[group]}" for i, group in enumerate(pd.unique(group_index))
    )
    return Diagnostic("added terms", "", message, f"{group_name} is {codes}.")


def _has_group_trends(dataset: Dataset, group_index: Array, groups: Array, times: Array) -> bool:
    """Return whether the model spans a constant and a trend for each of `groups` separately.

    A trend is any combination of the time and the columns that the group and the time determine.
    The test counts the principal angles of 0 between the model's span and the trends restricted to
    one group. `times` is the model time of each fitted row.
    """
    panel = dataset.panel
    times = times - times.min()
    ones = np.ones(len(times))
    # `initial_design` has a column for each subject, and `transition_design` one for each (subject,
    # step), which `panel.cell` indexes for each row.
    # Covariates of the initial distribution shift the intercept, and those of the transitions
    # shift the slope.
    model_columns = [ones, *panel.design, *panel.initial_design[:, panel.subject]]
    if dataset.metadata.columns["transition"]:
        model_columns += [times, *(panel.transition_design[:, panel.cell] * times)]
    model_basis = _compute_basis(np.array(model_columns))

    determined = find_determined_variables(dataset, group_index).keys()
    column_variables = dataset.design_spec.column_variables
    # A column is a trend if all the variables that it is computed from are determined.
    is_trend = [column_variables[name] <= determined for name in dataset.metadata.design_columns]
    trends = np.vstack([ones, times, panel.design[is_trend]])
    for group in groups:
        is_member = group_index[panel.subject] == group
        # A trend restricted to the group is 0 in the other rows, so only these rows enter the inner
        # products. The singular values of the product of two orthonormal bases are the cosines of
        # the principal angles, and each cosine of 1 is a dimension that both spans share.
        group_basis = model_basis[is_member]
        cosines = np.linalg.svdvals(group_basis.T @ _compute_basis(trends[:, is_member]))
        # The squared cosine between the group's indicator and the model's span.
        squared_constant_cosine = np.square(group_basis.sum(axis=0)).sum() / is_member.sum()
        # A constant and one trend, or the constant alone if the group has a single time.
        min_dimension = 2 if np.ptp(times[is_member]) else 1
        dimension = (cosines > 1 - _TOLERANCE).sum()
        if squared_constant_cosine < 1 - _TOLERANCE or dimension < min_dimension:
            return False
    return True


def _compute_basis(design: Array) -> Array:
    """Return an orthonormal basis (row_count, rank) of `design`, (column_count, row_count).

    Columns are scaled to unit norm, so that their units do not affect the rank. Singular values
    below 1e-9 of the largest count as 0.
    """
    norms = np.linalg.norm(design, axis=1)
    return orth(design.T / norms.clip(1e-300), 1e-9)


def _select_knots(all_times: Array, times: Array, subject: Array, max_segments: int) -> list[float]:
    """Return the ascending knots of one group's trend, which is constant after the last one.

    `times` and `subject` belong to the group's rows. The candidates are the distinct values of
    `all_times`, or its quantiles if those are too many. From the last to the first, a candidate is
    accepted if enough subjects are observed on each side of it.

    `all_times` has the model time of every fitted row. The result includes the group's first and
    last times, and defines at most `max_segments` segments.
    """
    # grid[0] is the earliest time, so the knot grid[1] ends the first interval.
    grid = np.unique(all_times)
    if len(grid) > max_segments + 1:  # That interval is kept, since a baseline often differs.
        quantiles = np.quantile(all_times, np.linspace(0, 1, max_segments), method="lower")
        grid = np.union1d(grid[1], quantiles)
    candidates = grid[(grid > times.min()) & (grid < times.max()) & (max_segments > 1)]
    knots = [times.max()]
    for knot in reversed(candidates):
        segments = (times > knot) & (times <= knots[-1]), times <= knot
        if all(len(np.unique(subject[rows])) >= _MIN_SEGMENT_SUBJECTS for rows in segments):
            knots.append(knot)
    return np.unique([times.min(), *knots]).tolist()
