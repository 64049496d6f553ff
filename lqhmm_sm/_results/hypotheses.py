"""Build and test the hypotheses that concern whole terms: factors, slopes and dropout.

`linear_tests` has the tests of an arbitrary linear hypothesis, on which most of these are based.

A *term* of a formula has one or more design columns. A *restriction* is one row of a hypothesis
``matrix @ params = null``.
"""

from collections.abc import Iterable, Mapping, Sequence
from itertools import combinations

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.stats.contrast import ContrastResults, MultiCompResult, WaldTestResults
from statsmodels.stats.multitest import multipletests, multitest_alias

from .._data.parameter_names import COEFFICIENT_KINDS
from .._diagnostics import Diagnostic, emit_warnings, format_value, format_values
from .._inference.distribution import compute_deviations
from .._inference.fit import Fit
from .._inference.membership_test import DropoutTestResults, find_dropout_terms, find_term_columns
from .._inference.restrictions import Hypothesis, parse_hypothesis, read_factor_labels
from .._inference.wald import (
    ChiSquareTest,
    TooManyRestrictionsError,
    build_chi_square_results,
    run_wald_test,
)
from .._typing import Array
from .._validation import validate_choice, validate_probability, validate_sequence
from ..exceptions import BootstrapError, DataRemovedError, InputError
from .linear_tests import compute_bootstrap_df, run_chi_square_test


def run_term_tests(
    fit: Fit,
    skip_single: bool,
    extra_constraints: Sequence[tuple[str, Hypothesis]] | None,
    combine_terms: Sequence[str] | None,
) -> WaldTestResults:
    """Return the table of `LQHMMResults.wald_test_terms`.

    Each term gets a joint test that all its coefficients are 0. As in statsmodels, `skip_single`
    omits terms with one coefficient, `extra_constraints` adds (name, hypothesis) pairs, and each
    substring in `combine_terms` adds a joint test of all terms whose names contain it.
    """
    term_matrices = _build_term_matrices(fit)
    matrices = {
        term: matrix for term, matrix in term_matrices.items() if len(matrix) > 1 or not skip_single
    }
    if combine_terms:
        for substring in validate_sequence("combine_terms", combine_terms, str):
            matches = [matrix for term, matrix in term_matrices.items() if substring in term]
            if not matches:
                raise InputError(
                    f"combine_terms: no term contains {substring!r}. The terms are "
                    f"{format_values(term_matrices, 12)}."
                )
            # The suffix keeps the test from replacing that of a term with the same name.
            name = f"{substring} (combined)" if substring in matrices else substring
            matrices[name] = np.vstack(matches)
    hypotheses = {
        name: parse_hypothesis(hypothesis, fit.param_index)
        for name, hypothesis in [*matrices.items(), *(extra_constraints or ())]
    }

    rows = []
    for name, restrictions in hypotheses.items():
        try:
            test = run_chi_square_test(fit, restrictions)
        except TooManyRestrictionsError as error:  # The other tests remain valid.
            # There are too few replicates or subjects for this many restrictions.
            test = ChiSquareTest(np.nan, int(np.linalg.matrix_rank(restrictions.matrix)))
            message = f"{name} has no test. {error}"
            emit_warnings([Diagnostic("no test", "BootstrapWarning", message)])
        rows.append((test.statistic, test.pvalue, test.df))
    table = pd.DataFrame(rows, list(hypotheses), ["statistic", "pvalue", "df_constraint"])
    return WaldTestResults(None, "chi2", None, table)


def _build_term_matrices(fit: Fit) -> dict[str, Array]:
    """Return, for each term, the matrix that selects its coefficients in every state and class.

    Each is (coefficient_count, parameter_count), made of rows of the identity. A term of the fixed,
    state or class formula is keyed by its name, and any other as in "scale[x]". A parameter's
    *kind* is its formula's name, except that "initial" and "transition" denote the probabilities
    themselves, so their covariate effects have the suffix "_effect".
    """
    names = fit.spec.parameter_names
    masks: dict[str, Array] = {}
    for design, terms in fit.spec.metadata.terms.items():
        kind = f"{design}_effect" if design in ("initial", "transition") else design
        for term, columns in terms.items():
            label = term if kind in COEFFICIENT_KINDS else f"{kind}[{term}]"
            is_in_term = names.mask_kinds(kind) & np.isin(names.columns, columns)
            # A term that is in several of the fixed, state and class formulas gets one joint mask.
            masks[label] = masks.get(label, False) | is_in_term
    identity = np.eye(len(names.index))
    return {label: identity[mask] for label, mask in masks.items() if mask.any()}


def compare_factor_levels(
    results: LikelihoodModelResults,
    fit: Fit,
    term_name: str,
    method: str | list[str],
    alpha: float,
    factor_labels: Sequence[str] | pd.Series | None,
) -> MultiCompResult:
    """Run `LQHMMResults.t_test_pairwise`, with the `t_test` method of `results`.

    It tests the difference between each pair of levels of the factor `term_name`, and adjusts the
    p-values by each multiple-testing `method`. `factor_labels` renames the levels.
    """
    alpha = validate_probability("alpha", alpha)
    methods = validate_sequence("method", method, str)
    for name in methods:
        validate_choice("method", name.lower(), list(multitest_alias))
    _validate_factor_term(fit, term_name)
    # The factor's levels, and the values of its design columns at each, (level_count,
    # column_count).
    levels, coding_rows = fit.spec.metadata.factor_contrasts[term_name]
    coding = np.array(coding_rows)
    level_labels = read_factor_labels(factor_labels, levels)
    labels = [f"{second}-{first}" for first, second in combinations(level_labels, 2)]
    differences = [second - first for first, second in combinations(coding, 2)]
    matrix = np.array(differences) @ _build_term_matrices(fit)[term_name]
    tests = results.t_test(matrix)
    frame = tests.summary_frame(xname=labels, alpha=alpha)
    # `multipletests` would reject a NaN. As 1, it still counts toward the size of the family.
    pvalues = np.atleast_1d(tests.pvalue)
    for name in methods:
        with np.errstate(divide="ignore"):  # Sidak's formula takes the log of 1 - p.
            is_rejected, adjusted, *_ = multipletests(np.nan_to_num(pvalues, nan=1), alpha, name)
        frame[f"pvalue-{name}"] = np.where(np.isnan(pvalues), np.nan, adjusted)
        frame[f"reject-{name}"] = is_rejected
    return MultiCompResult(frame, matrix, term_name, labels, coding)


def _validate_factor_term(fit: Fit, term_name: str) -> None:
    """Require that `term_name` is a single factor among the fixed terms, with known levels.

    `factor_contrasts` has an entry for each such term, and `terms` maps each term to its column
    names. `optional_dataset` is None after `remove_data`.
    """
    factors = fit.spec.metadata.factor_contrasts
    if isinstance(term_name, str) and term_name in factors:
        return
    fixed_terms = fit.spec.metadata.terms["fixed"]
    # An early file format stored no levels. A factor's columns have names such as "f[T.b]".
    has_level_columns = "[" in "".join(fixed_terms.get(str(term_name), ""))
    if has_level_columns and not factors and fit.spec.optional_dataset is None:
        raise DataRemovedError(
            f"These results were saved with remove_data, and without the levels of {term_name!r}. "
            "Use t_test, or fit the model again."
        )
    raise InputError(
        "term_name must be a categorical term, among the fixed terms "
        f"{format_values(fixed_terms, 12)}; got {format_value(term_name)}. For other contrasts, "
        "use t_test."
    )


def run_dropout_test(fit: Fit) -> DropoutTestResults:
    """Run the score test of `LQHMMResults.test_dropout`.

    The null hypothesis is that the dropout time is unrelated to the latent dropout classes. So it
    tests jointly all terms that use the dropout time in the *membership* model, which is the
    ordered logit of the classes. `columns` are their indices in that model's design.
    """
    if fit.spec.model.class_count == 1:
        raise InputError(
            "test_dropout compares dropout classes, but this model has only one. Fit it with "
            "dropout_classes=2 or more."
        )
    terms = find_dropout_terms(fit.spec)
    if not terms:
        raise InputError(
            "test_dropout requires dropout_time in membership_formula, which is "
            f"{fit.spec.formulas.membership_formula!r}. If a column contains the dropout time, "
            "pass it as dropout_time=. For any other membership term, see pvalues."
        )
    columns = find_term_columns(fit.spec, terms)
    test = fit.ensure_score_test(columns)
    if np.isnan(test.statistic):
        # A test that is cached in `score_tests` did run, but no visit had both dropouts and
        # retained subjects. Any other could not run, because the data were removed.
        error_class = InputError if columns in fit.score_tests else DataRemovedError
        raise error_class(str(fit.describe_missing_score_test(columns)))
    return DropoutTestResults(test.statistic, test.pvalue, test.df, tuple(terms))


def select_slopes(
    terms: str | Iterable[str] | None, columns_by_term: Mapping[str, Sequence[str]]
) -> list[str]:
    """Expand `terms`, which may name terms or columns, to column names.

    The default is every column but the intercept.
    """
    column_names = [name for names in columns_by_term.values() for name in names]
    if terms is None:
        return [name for name in column_names if name != "Intercept"]
    expansions = {name: [name] for name in column_names} | dict(columns_by_term)
    requested = validate_sequence("terms", terms, str)
    for term in requested:
        if term not in expansions:
            raise InputError(
                f"terms: {term!r} is not among the fixed effects: {format_values(expansions, 12)}."
            )
    return list(dict.fromkeys(name for term in requested for name in expansions[term]))


def build_difference_matrix(level_count: int, selection: Array) -> Array:
    """Return the contrasts between consecutive quantile levels, for the rows of `selection`.

    `selection` has the shape (slope_count, column_count). The result applies to coefficients that
    are concatenated by level: ((level_count - 1) * slope_count, level_count * column_count).
    """
    return np.kron(np.diff(np.eye(level_count), axis=0), selection)


def run_equal_slopes_test(fits: Sequence[Fit], names: list[str]) -> ContrastResults:
    """Run the Wald test that the coefficients `names` are equal in fits with shared resamples.

    `fits` has one fit for each quantile level. Replicates are *paired* if those with the same index
    come from the same resample, which the covariance between levels requires.
    """
    first_fit = fits[0]
    replicate_sets = [fit.require_replicates() for fit in fits]
    for fit, replicates in zip(fits, replicate_sets, strict=True):
        fit.select_usable_replicates()  # Raises if too few are usable.
        if not replicates.is_paired_with(replicate_sets[0]):
            raise BootstrapError(
                f"The fits at q={first_fit.estimate.q:g} and q={fit.estimate.q:g} were resampled "
                "separately, so their replicates are not paired. Use QuantileResults.bootstrap, "
                "which resamples all quantiles together."
            )
    index = first_fit.param_index
    selection = np.eye(len(index))[index.get_indexer(names)]
    matrix = build_difference_matrix(len(fits), selection)
    for fit in fits:
        # If the p-value of any tested coefficient is withheld as unreliable, so is the joint one.
        _, diagnostics = fit.find_withheld_contrasts(selection)
        if diagnostics:
            emit_warnings(diagnostics)
            return build_chi_square_results(ChiSquareTest(np.nan, len(matrix)))

    # Keep the resamples that succeeded at every level. `values` is then (replicate_count,
    # level_count * parameter_count).
    is_usable = np.all([replicates.is_usable for replicates in replicate_sets], axis=0)
    values = np.hstack([replicates.values[is_usable] for replicates in replicate_sets])
    estimate = np.concatenate([fit.param_values for fit in fits])
    # Deviations are taken about the estimate, so that they include any shift toward competing local
    # maxima. Replicates from files of format 1 (`has_local_refits`) ignored other maxima, and use
    # their mean (None).
    center = None if replicate_sets[0].has_local_refits else estimate
    # `compute_deviations` returns a square root D of the contrasts' bootstrap covariance D'D.
    test = run_wald_test(matrix, matrix @ estimate, compute_deviations(values, matrix, center))
    # That covariance is estimated from finitely many replicates and subjects. Hotelling's
    # correction therefore takes the p-value from an F distribution, and returns the equivalent
    # chi-square.
    covariance_df = compute_bootstrap_df(first_fit, test.df)
    return build_chi_square_results(test.apply_hotelling_correction(covariance_df))
