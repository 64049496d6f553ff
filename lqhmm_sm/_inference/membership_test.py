"""Score tests that columns of the membership design have no effect on the dropout classes.

Each test fits the *null model*, which omits those columns. The full fit cannot be used: where the
classes are weak, its search selects the split that is most associated with the tested term, and
the resamples stay near that split.

Terms. The *membership design*, (subject_count, column_count), has the covariates of the ordered
logit that gives each subject's *prior* probability of each latent dropout class. A *term* of its
formula has one or more columns. The *panel* is the fitted data, with a *row* for each response. A
*step* is a subject's time index from 0, and a *cell* is one step of one subject, with or without a
row. A *risk set* is the responses at one step with equal remaining follow-up.

Terms of the dropout time are tested by whether the classes predict dropout within risk sets, in
Cox's discrete-time model. Any other term is a *baseline* covariate, and is tested by its
association with the subjects' class probabilities. `weights` are sampling weights,
(subject_count,).
"""

import re
from copy import replace
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import logsumexp, softmax

from .._data.dataset import Dataset
from .._data.formula.formulas import DROPOUT_TIME
from .._data.formula.syntax import find_usages
from .._data.resampling import ResamplingScheme
from .._data.specification import ModelSpec
from .._hmm.model import Model
from .._hmm.numerics import derive_seed_sequence
from .._hmm.panel import Panel
from .._hmm.parameters import ModelParams
from .._hmm.posterior import compute_predicted_weights, run_forward_pass
from .._hmm.recursions import sum_earlier_cells
from .._optimize.factory import create_estimator
from .._optimize.records import FitOptions
from .._parallel.workers import ParallelConfig
from .._typing import Array
from .risk_sets import RiskSets, build_risk_set_variants
from .score_statistics import (
    center_within_groups,
    compute_baseline_statistic,
    compute_dropout_statistic,
    compute_pooled_statistic,
)
from .wald import ChiSquareTest
from .withheld_pvalues import build_pvalue_warning

type ColumnIndices = tuple[int, ...]  #: increasing indices in the membership design

#: The tests keep their size at any maximum, so the search is short. It takes none of the fit's
#: options, so that only the data determine the p-value.
_SEARCH_OPTIONS = FitOptions(n_starts=8, tol=0.01)

NO_SCORE_TEST_WARNING = build_pvalue_warning(
    "This test of membership coefficients has no p-value, since a test from their covariance "
    "rejects too often. Test them against zero, apart from other parameters, and without cov_p or "
    "use_t."
)
NO_DATA_WARNING = build_pvalue_warning(
    "This test of membership has no p-value: it needs the data, which these results lack. Fit the "
    "model again."
)
NO_DROPOUT_WARNING = build_pvalue_warning(
    "The dropout time has no p-value, since no visit has both dropouts and retained subjects. "
    "Deaths and the end of follow-up are not dropout: to count them, fit without end_time."
)


class ScoreTest(NamedTuple):
    """A chi-square test that some membership coefficients are zero.

    Attributes
    ----------
    statistic : float
        NaN if the test could not be run.
    df : int
    min_standard_error : float
        The standard error that the last tested coefficient would have if the classes were observed.
    """

    statistic: float
    df: int
    min_standard_error: float

    @property
    def pvalue(self) -> float:
        """The upper tail probability of `statistic`."""
        return float(stats.chi2.sf(self.statistic, self.df))


type ScoreTests = dict[ColumnIndices, ScoreTest]


@dataclass(frozen=True, eq=False, repr=False)
class DropoutTestResults:
    """The results of `LQHMMResults.test_dropout`. Print them for a short report.

    Attributes
    ----------
    statistic : float
        A score statistic, which is chi-square if the classes are unrelated to dropout.
    pvalue : float
    df : int
        The number of columns tested, times one less than the number of distinct classes.
    """

    statistic: float
    pvalue: float
    df: int
    _terms: tuple[str, ...] = ()

    def __repr__(self) -> str:
        return (
            "Score test of association between the classes and the dropout time\n"
            f"Tested: {', '.join(self._terms)}\n"
            f"chi2({self.df}) = {self.statistic:.3f}, p-value = {self.pvalue:.4g}\n"
            "A small p-value shows that dropout is associated with the observed responses.\n"
            "It does not show that the other responses are missing not at random."
        )


def find_dropout_terms(spec: ModelSpec) -> list[str]:
    """Return the membership terms that use the dropout time in any form."""

    def remove_quotes(name: str) -> str:
        """Replace patsy's Q("x") by x, since a model built from arrays names terms without Q()."""
        return re.sub(r"""Q\((['"])(.*?)\1\)""", r"\2", name)

    dropout_names = {
        remove_quotes(term.name())
        for term in spec.formulas.get_slope_terms("membership")
        # `find_usages` gives the variables that terms use. Its key, an argument name, is unused.
        if DROPOUT_TIME in find_usages({"": [term]})
    }
    term_names = spec.metadata.terms["membership"]
    return [name for name in term_names if remove_quotes(name) in dropout_names]


def find_term_columns(spec: ModelSpec, terms: list[str]) -> ColumnIndices:
    """Return the columns of the membership design that belong to `terms`."""
    metadata = spec.metadata
    names = [name for term in terms for name in metadata.terms["membership"][term]]
    return tuple(sorted(map(metadata.columns["membership"].index, names)))


def list_standard_tests(spec: ModelSpec) -> list[ColumnIndices]:
    """List the tests to run before saving: each column, each term, the dropout terms, and all.

    A score test refits the model, so it cannot run after the data are removed. `slope_count` is the
    number of membership columns, and is 0 with one class.
    """
    all_columns = tuple(range(spec.model.membership.slope_count))
    if not all_columns:
        return []
    tests: list[ColumnIndices] = [(column,) for column in all_columns]
    tests += [find_term_columns(spec, [term]) for term in spec.metadata.terms["membership"]]
    tests += [find_term_columns(spec, find_dropout_terms(spec)), all_columns]
    return [columns for columns in tests if columns]


def run_score_test(
    spec: ModelSpec, q: float, columns: ColumnIndices, workers: ParallelConfig
) -> ScoreTest:
    """Test that `columns` have no effect. The statistic is NaN if no risk set has a dropout."""
    dataset = spec.dataset
    panel = dataset.panel
    weights = np.ones(panel.subject_count) if panel.weights is None else panel.weights
    covariates = np.delete(panel.membership_design, columns, axis=1)
    tested = panel.membership_design[:, columns]
    min_standard_error = _compute_min_standard_error(np.hstack([covariates, tested]), weights)

    # Cox's model tests only all dropout terms at once. If some have a real effect, it approximates
    # that effect too poorly to test the others.
    dropout_columns = find_term_columns(spec, find_dropout_terms(spec))
    is_dropout_test = columns == dropout_columns and _is_time_of_last_response(dataset)
    # There are two variants if it is unknown whether the dropouts' deaths were recorded. The larger
    # p-value is then reported, which is conservative.
    variants = build_risk_set_variants(dataset) if is_dropout_test else []
    if not all(len(risk_sets.rows) for risk_sets in variants):
        return ScoreTest(np.nan, len(columns), min_standard_error)
    residuals, updates = _compute_class_updates(spec, q, columns, workers)
    if is_dropout_test:
        tests = [
            _test_dropout(dataset, risk_sets, columns, residuals, covariates, weights)
            for risk_sets in variants
        ]
        test = max(tests, key=lambda test: test.pvalue)
    else:
        test = _test_baseline(dataset, updates, tested, covariates, weights)
    return ScoreTest(*test, min_standard_error)


def _test_dropout(
    dataset: Dataset,
    risk_sets: RiskSets,
    columns: ColumnIndices,
    class_residuals: Array,
    covariates: Array,
    weights: Array,
) -> ChiSquareTest:
    """Test whether `class_residuals`, (row_count, class_count), predict dropout in `risk_sets`.

    The tested effects are the classes times the slope of each of `columns` in the dropout time. The
    test adjusts for `covariates`, which are the other columns by subject, and for `progress`: the
    number of earlier responses, or in continuous time the time.

    A term such as ``dropout_time:x`` lets the association between class and dropout vary with x.
    Its slope in the dropout time, x, is therefore the multiplier of the classes' effect on the
    hazard. `risk_sets.rows` are the panel rows that are in a risk set.
    """
    subject = dataset.panel.subject[risk_sets.rows]
    resampler = None
    if (
        dataset.metadata.cluster_count
        or dataset.metadata.stratum_count
        or not np.allclose(weights, 1)
    ):
        # Nothing is drawn, so the seed 0 is arbitrary. The resampler supplies only the sampling
        # unit of each response and the strata, for a sandwich variance.
        resampler = ResamplingScheme.from_dataset(dataset, 0).build_resampler(dataset)
        resampler = resampler._replace(unit_index=resampler.unit_index[subject])
    return compute_dropout_statistic(
        class_residuals[risk_sets.rows],
        risk_sets.is_dropout,
        risk_sets.set_index,
        risk_sets.compute_membership_slopes(dataset)[:, columns],
        np.column_stack([covariates[subject], risk_sets.progress]),
        weights[subject],
        resampler,
    )


def _test_baseline(
    dataset: Dataset, class_updates: Array, tested: Array, covariates: Array, weights: Array
) -> ChiSquareTest:
    """Test whether each subject's total of `class_updates` is associated with `tested`.

    The statistic is the smaller of those with a sandwich variance and with a pooled one.

    `class_updates`, (row_count, class_count), is each response's change in the class probabilities.
    `tested` and `covariates` are the tested and the other membership columns, with a row for each
    subject. The sandwich alone is too small where a class is rare among the subjects with the term.
    """
    subject = dataset.panel.subject
    # Each row's index among its subject's responses, and each subject's last row.
    response_index = pd.Series(subject).groupby(subject).cumcount().to_numpy()
    last_rows = pd.Series(response_index).groupby(subject).idxmax().to_numpy()
    # Under a misspecified model the probabilities drift, so without centering their totals would
    # be associated with the number of responses.
    centered_updates = center_within_groups(class_updates, response_index, weights[subject])
    # The running total of each subject's updates, (row_count, class_count).
    residuals = pd.DataFrame(centered_updates).groupby(subject).cumsum().to_numpy()
    # Nothing is drawn: the resampler supplies only each subject's sampling unit, and the strata.
    resampler = ResamplingScheme.from_dataset(dataset, 0).build_resampler(dataset)
    statistic, df = compute_baseline_statistic(
        residuals[last_rows], tested, covariates, weights, resampler
    )
    pooled_statistic = compute_pooled_statistic(
        residuals, response_index, last_rows, tested, covariates, weights
    )
    return ChiSquareTest(min(statistic, pooled_statistic), df)


def _is_time_of_last_response(dataset: Dataset) -> bool:
    """Return whether the number of steps explains at least half of the dropout times' variance.

    A user-supplied dropout time for which it does not is tested as a baseline covariate.
    """
    if DROPOUT_TIME not in dataset.model_frame.keys:
        # The user supplied no dropout time, so it was derived from the last response.
        return True
    times = pd.Series(dataset.dropout_time)
    # `lengths` is each subject's number of steps up to its last response. Compare the variance of
    # the dropout times' means by length with their total variance.
    return bool(2 * times.groupby(dataset.panel.lengths).transform("mean").var() >= times.var())


def _compute_min_standard_error(design: Array, weights: Array) -> float:
    """Compute `ScoreTest.min_standard_error` for the last column of `design`.

    The Fisher information of a logistic location is 1/3, so this is sqrt(3) / r. Here r, the last
    diagonal entry of the QR factor R, is the norm of that column's residual on the others.
    """
    centered = np.sqrt(weights)[:, None] * (design - np.average(design, 0, weights))
    return float(np.sqrt(3) / abs(np.linalg.qr(centered).R[-1, -1]))


def _fit_null_model(
    spec: ModelSpec, q: float, columns: ColumnIndices, workers: ParallelConfig
) -> tuple[Panel, Model, ModelParams]:
    """Fit the model without the membership `columns`."""
    panel = spec.dataset.panel
    design = np.delete(panel.membership_design, columns, axis=1)
    # The panel stores the design as its distinct rows (patterns), and each subject's index in them.
    patterns, pattern_index = np.unique(design, axis=0, return_inverse=True)
    panel = replace(panel, membership_patterns=patterns, pattern_index=pattern_index)
    # The asymmetric Laplace likelihood depends on the level `q`.
    model = spec.model.bind_quantile(q)
    membership = replace(model.membership, term_count=design.shape[1])
    # A weak Bayesian prior keeps the slopes finite. Without it, complete separation by other terms
    # would fix each subject's class in advance, and the responses could not update it.
    model = replace(model, membership=membership).add_slope_prior()
    estimator = create_estimator(panel, model)
    seed = derive_seed_sequence(0, "membership test")
    # The total of the progress bar.
    expected_work = estimator.estimate_work(_SEARCH_OPTIONS)
    with workers.open_pool(expected_work, "Testing membership", is_metered=True):
        maximum = estimator.search_maximum(_SEARCH_OPTIONS, seed, is_quick=True)
    return panel, model, maximum.params


def _compute_class_updates(
    spec: ModelSpec, q: float, columns: ColumnIndices, workers: ParallelConfig
) -> tuple[Array, Array]:
    """Filter the class probabilities of the null model through the responses.

    Returns
    -------
    residuals : ndarray of shape (row_count, class_count)
        The probabilities given the responses up to each row, minus the prior. The prior depends on
        the other terms, which may cause dropout in ways that the test's adjustment misses.
    updates : ndarray of shape (row_count, class_count)
        The change in the probabilities that is due to each row's response.
    """
    panel, model, params = _fit_null_model(spec, q, columns, workers)
    forward_result = run_forward_pass(panel, model, params)
    # A final [0] on an array drops its batch axis of length 1. This is (class_count, row_count).
    log_priors = model.membership.compute_log_priors(params.membership, panel)[0][:, panel.subject]
    # The log-likelihood of the subject's earlier responses in each class, by cell and then by row.
    cell_log_evidence = sum_earlier_cells(forward_result.log_evidence[0], panel.step_slices)
    log_evidence = panel.to_rows(cell_log_evidence)
    # A row's own evidence can include part of the next transition, and so reveal that there is one.
    # Its response is therefore added through its density.
    with np.errstate(divide="ignore"):
        log_states = np.log(panel.to_rows(compute_predicted_weights(forward_result)[0]))
    # Of the class, the state and the earlier responses, (class_count, state_count, row_count).
    log_joint = (log_priors + log_evidence)[:, None] + log_states
    # The log density of each row's response in each class and state.
    log_densities = model.emission.evaluate_errors(params.emission, panel)[0].log_density[0]
    # Sum over the states and normalize over the classes, without and with the row's own response.
    before = softmax(logsumexp(log_joint, axis=1).T, axis=1)
    after = softmax(logsumexp(log_joint + log_densities, axis=1).T, axis=1)
    return after - np.exp(log_priors.T), after - before
