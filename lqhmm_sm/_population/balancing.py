"""Entropy balancing of the groups' baseline covariates (Hainmueller 2012).

It reweights each group, with the least change in entropy, to have target covariate means.

Terms. A *group* is a combination of the columns of `by`. A *subgroup* consists of the groups that
agree in all columns but the first, such as both arms within one sex; with one column it is all
subjects. A subject is *counted* unless its `group_index` is -1. A *batch* is a set of bootstrap
resamples, with one column of weights each. An *input row* is a row of the user's data.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy

from .._data.columns import find_column, is_vector
from .._data.design.limits import validate_design_size
from .._data.dtypes import is_numeric, parse_numbers, to_numpy_dtype
from .._data.formula.parsing import parse_formula
from .._data.formula.syntax import find_usages, is_patsy_name
from .._data.study.record import format_subject_ids
from .._data.subject_arguments import SubjectReader
from .._diagnostics import Diagnostic, format_value, format_values
from .._hmm.numerics import compute_step_damping, solve_newton_step
from .._inference.weighted_sums import compute_gram
from .._typing import Array
from ..exceptions import InputError
from .groups import Groups
from .numerics import divide_or_zero

_TOLERANCE = 1e-8  # on the error of a balanced mean, in standard deviations
_MAX_ITERATIONS = 50  # Newton steps, after which a resample counts as not balanced
#: The penalty that keeps b finite in a resample that cannot be balanced, as when a group lacks a
#: rare level. Its balance is then approximate.
_RIDGE = 0.01


class Subgroup(NamedTuple):
    """The subjects whose groups are balanced to common covariate means.

    Attributes
    ----------
    subjects : (member_count,)
    design : (member_count, rank)
        An orthogonal basis of their centered covariates, with unit variances.
    group_rows : list of ndarray
        The rows of `design` that belong to each group.
    """

    subjects: Array
    design: Array
    group_rows: list[Array]


class Balance:
    """Multiplies weights by ``exp(x'b)``, so that each group has its subgroup's covariate means.

    Attributes
    ----------
    formula : str
    covariates : (subject_count, column_count)
        The design, which is 0 for subjects that are not counted.
    term_sizes : dict
        The number of columns of each term.
    row_variables : dict
        The formula's variables, with a value for each input row.
    subgroups : list of Subgroup
    """

    def __init__(
        self,
        reader: SubjectReader,
        formula: Any,
        scope: Mapping[str, Any],
        groups: Groups,
        group_index: Array,
    ) -> None:
        """Build the designs, and raise InputError for a group that no weights can balance.

        `formula` is `adjust`, and `scope` its namespace. `reader` reads one value for each subject
        from the data. `group_index`, (subject_count,), is each subject's index in `groups`.
        """
        study = reader.study
        is_counted = group_index >= 0
        variables, design = _build_design(reader, formula, scope, is_counted)
        self.formula = formula
        self.covariates = covariates = np.zeros((len(study), design.shape[1]))
        covariates[is_counted] = design
        # Below this SD, a column is constant in a subgroup but for rounding, and needs no
        # balancing.
        min_sds = 1e-9 * covariates[is_counted].std(axis=0)
        self.subgroups = []
        # `subgroup_index`, (group_count,), is the subgroup of each group.
        for subgroup in np.unique(groups.subgroup_index[group_index[is_counted]]):
            subjects = np.flatnonzero(is_counted & (groups.subgroup_index[group_index] == subgroup))
            is_varying = covariates[subjects].std(axis=0) > min_sds
            if not is_varying.any():
                continue
            weights = study.weights[subjects]
            standardized, basis = _compute_orthogonal_basis(
                covariates[np.ix_(subjects, is_varying)], weights
            )
            # This maps each group to its members' indices within `subjects`.
            group_rows = pd.Series(subjects).groupby(group_index[subjects]).indices
            for group, rows in group_rows.items():
                column = _find_unbalanced_column(basis[rows], standardized[rows], weights[rows])
                if column is not None:
                    name = np.array(design.design_info.column_names)[is_varying][column]
                    target = "its subgroup" if groups.subgroup_index.any() else "all subjects"
                    raise InputError(
                        f"adjust: the group ({groups.names[group]}) cannot be balanced in "
                        f"{str(name)!r}. No weights give it the mean of {target}, as when it "
                        "lacks a level of a factor. Merge levels, or remove that term."
                    )
            self.subgroups.append(Subgroup(subjects, basis, list(group_rows.values())))
        term_columns = design.design_info.term_name_slices
        self.term_sizes = {term: span.stop - span.start for term, span in term_columns.items()}
        # The imputation model needs these by input row. `study.subject` is each row's subject.
        self.row_variables = {
            name: values.reindex(study.subject).set_axis(reader.frame.index)
            for name, values in variables.items()
        }

    def balance_weights(self, weights: Array) -> tuple[Array, Array]:
        """Balance `weights`, (subject_count, batch_size), keeping each group's total.

        Return the new weights, and whether each resample is balanced exactly, (batch_size,).
        """
        balanced = weights.copy()
        is_exact = np.ones(weights.shape[1], dtype=bool)
        for subjects, design, group_rows in self.subgroups:
            # Each resample's own means in the subgroup, (rank, batch_size), so that the bootstrap
            # includes their sampling error.
            targets = divide_or_zero(design.T @ weights[subjects], weights[subjects].sum(axis=0))
            for rows in group_rows:
                group_weights = weights[subjects[rows]]
                proportions, is_solved = _solve_tilted_weights(design[rows], group_weights, targets)
                # Solve the failed resamples again, approximately, with the ridge penalty.
                is_unsolved = ~is_solved
                proportions[:, is_unsolved], _ = _solve_tilted_weights(
                    design[rows], group_weights[:, is_unsolved], targets[:, is_unsolved], _RIDGE
                )
                balanced[subjects[rows]] = proportions * group_weights.sum(axis=0)
                is_exact &= is_solved
        return balanced, is_exact


def _compute_orthogonal_basis(covariates: Array, weights: Array) -> tuple[Array, Array]:
    """Standardize `covariates` in place, and return them with an orthogonal basis of their span.

    Columns are centered at their means under `weights`. The basis has mean squares of 1.

    `covariates` is (row_count, column_count), `weights` (row_count,), and the basis (row_count,
    rank). The basis omits collinear directions, which would make Newton's equations singular.
    """
    covariates -= np.average(covariates, axis=0, weights=weights)
    covariates /= covariates.std(axis=0)
    basis, singular_values, _ = np.linalg.svd(covariates, full_matrices=False)
    is_independent = singular_values > 1e-9 * singular_values[0]
    return covariates, basis[:, is_independent] * len(covariates) ** 0.5


def _solve_tilted_weights(
    design: Array, weights: Array, targets: Array, ridge: float = 0
) -> tuple[Array, Array]:
    """Find proportions ``weights * exp(x'b)`` under which `design` has the means `targets`.

    Newton's method minimizes ``log(sum(weights * exp(x'b))) - targets'b + ridge * b'b / 2``.
    `design` is (row_count, k), `weights` (row_count, batch_size) and `targets` (k, batch_size).
    Return the proportions, shaped as `weights`, and whether each column converged, (batch_size,).
    """
    proportions = np.zeros(weights.shape)
    coefficients = np.zeros(targets.shape)
    # A resample without any subject of the group has nothing to balance.
    is_solved = ~weights.any(axis=0)
    # The 1e-10 keeps the Hessian invertible where `ridge` is 0.
    ridge_matrix = (ridge + 1e-10) * np.eye(len(targets))
    for _ in range(_MAX_ITERATIONS):
        active = np.flatnonzero(~is_solved)
        if not len(active):
            break
        active_weights = weights[:, active]
        log_tilts = design @ coefficients[:, active]
        # Subtract the largest x'b among the drawn subjects, so that exp cannot overflow.
        log_tilts[active_weights == 0] = -np.inf
        log_tilts -= log_tilts.max(axis=0)
        tilted = active_weights * np.exp(log_tilts)
        tilted /= tilted.sum(axis=0)
        proportions[:, active] = tilted
        means = tilted.T @ design
        gradient = means + (ridge * coefficients - targets)[:, active].T
        is_solved[active] = np.abs(gradient).max(axis=1) < _TOLERANCE
        # The Hessian is the weighted covariance of `design`, (active_count, k, k).
        covariance = compute_gram(design, tilted) - means[:, :, None] * means[:, None]
        step = solve_newton_step(covariance + ridge_matrix, gradient).T
        # A step that changes x'b over a range r is shortened by log(1 + r) / r, which guarantees a
        # decrease of the loss.
        log_tilt_ranges = np.ptp(design @ step, axis=0)
        coefficients[:, active] -= step * compute_step_damping(log_tilt_ranges)
    return proportions, is_solved


def _find_unbalanced_column(basis: Array, standardized: Array, weights: Array) -> int | None:
    """Return the column of `standardized` that no weights center at 0, or None if all can be.

    The arguments are one group's rows of the results of `_compute_orthogonal_basis`, and their
    weights. A column with a single sign is preferred, since positive weights cannot average it to
    0, so it is a cause of the failure. Otherwise the column with the largest imbalance is returned.
    """
    # The columns are centered at the subgroup's means, so the targets are 0.
    targets = np.zeros((basis.shape[1], 1))
    proportions, _ = _solve_tilted_weights(basis, weights[:, None], targets)
    imbalances = np.abs(proportions[:, 0] @ standardized)
    # The factor is a margin over the solver's tolerance, which applies to `basis`.
    is_unbalanced = imbalances > 1e3 * _TOLERANCE
    if not is_unbalanced.any():
        return None
    is_one_sided = (standardized.min(axis=0) >= 0) | (standardized.max(axis=0) <= 0)
    # The last key of `lexsort` is the primary one, and the last index is the maximum.
    return int(np.lexsort((imbalances, is_one_sided & is_unbalanced))[-1])


def _read_variables(
    reader: SubjectReader,
    terms: Sequence[patsy.Term],
    namespace: Mapping[str, Any],
    is_counted: Array,
) -> dict[str, pd.Series]:
    """Return the counted subjects' values of each variable in `terms`, indexed by subject.

    A variable is a column of the data, or else a vector in `namespace`. Constants are omitted.
    """
    variables = {}
    # `usage` says how the formula uses a name: other than as a called function (`is_value`), alone
    # as a factor (`is_whole_factor`), in a way that may need a number (`is_numeric`), or only as
    # C(name) (`is_always_categorical`).
    for name, usage in find_usages({"adjust": terms}).items():
        column = find_column(reader.frame, name)
        value = namespace.get(name)
        is_constant = value is not None and not (usage.is_whole_factor or is_vector(value))
        # Skip functions, constants and patsy's built-in names. A column of the data takes
        # precedence over the last two.
        if not usage.is_value or (column is None and (is_constant or is_patsy_name(name))):
            continue
        label = f"adjust: {format_value(name)}"
        values = reader.read_values(column or (value if is_vector(value) else name), label)
        is_missing = values.isna().to_numpy() & is_counted
        if is_missing.any():
            raise InputError(
                f"{label} is missing for subject {format_subject_ids(reader.study, is_missing)}. "
                "Supply the value, or exclude those subjects with subset=."
            )
        if usage.is_numeric:
            # Convert numbers that are stored as text.
            values = parse_numbers(values, label, reader.diagnostics)
        if not usage.is_always_categorical:
            reader.check_values(values, label)
        values = to_numpy_dtype(values.reset_index(drop=True)[is_counted])
        if isinstance(values.dtype, pd.CategoricalDtype):
            # An unused level would add a column of zeros, or be an empty reference level.
            values = values.cat.remove_unused_categories()
        if usage.is_always_categorical or not is_numeric(values):
            # Reject a factor with so many levels that its indicator columns would be too large.
            validate_design_size(values.nunique(), len(values), label)
        variables[name] = values
    return variables


def _build_design(
    reader: SubjectReader, formula: Any, scope: Mapping[str, Any], is_counted: Array
) -> tuple[dict[str, pd.Series], patsy.DesignMatrix]:
    """Return the formula's variables by subject, and the design of the counted subjects.

    This calls patsy and not `fit_encoder`, which rejects terms that read other rows, such as
    a ``groupby`` mean. They are valid here, since the design is evaluated once, on each subject.
    """
    parsed = parse_formula(formula, "adjust") if isinstance(formula, str) else None
    if parsed is None or parsed.left_terms:
        raise InputError(
            f"adjust must be a formula with no response, such as 'base + C(site)'; got "
            f"{formula!r:.80}."
        )
    reader.diagnostics += [
        Diagnostic("formula", "DataWarning", f"adjust: {text}") for text in parsed.warnings
    ]
    environment = patsy.EvalEnvironment([scope, {"np": np}])
    variables = _read_variables(reader, parsed.right_terms, environment.namespace, is_counted)
    # With an intercept, each factor is coded without its reference level.
    terms = patsy.ModelDesc([], list(dict.fromkeys([patsy.INTERCEPT, *parsed.right_terms])))
    frame = pd.DataFrame(variables, np.flatnonzero(is_counted))
    try:
        with np.errstate(all="ignore"):
            # With no `NA_types`, patsy drops no row, so that a NaN is reported below.
            design = patsy.dmatrix(terms, frame, environment, patsy.NAAction(NA_types=[]))
    except patsy.PatsyError as error:
        raise InputError(f"adjust cannot be evaluated: {error}") from error
    is_finite = np.isfinite(design).all(axis=0)
    if not is_finite.all():
        names = np.array(design.design_info.column_names)[~is_finite]
        raise InputError(f"adjust: {format_values(names)} is not finite for every subject.")
    if not np.ptp(design, axis=0).any():
        raise InputError(f"adjust={formula!r} has no term that differs between subjects.")
    return variables, design
