"""Test which terms of the location are associated with the posterior of the latent process.

A component is a combination of a class and a state. `occupancy` has each row's posterior
probabilities of the components, (class_count, state_count, row_count). Two scores summarize them:

- the *location score* is how much higher the row's components lie than expected;
- the *dispersion score* is how much farther from the center they lie than expected.

A term is associated with a score if it explains a minimum proportion of the score's variance, and
Hotelling's test finds it significant. The test's units are the clusters, or else the subjects.

The *location* is the response's linear predictor in a component, and sigma is the scale of its
errors. A *step* is a discrete time of the hidden Markov chain, and the panel's rows are sorted by
it. `panel.design` is (column_count, row_count), and a term's `columns` index its first axis. The
latent process has *absorbed* an associated term: the states account for part of its effect. The
thresholds are heuristics that limit the warnings to large and clearly significant associations.
"""

import numpy as np
from scipy.linalg import orth
from scipy.special import fdtrc

from ..._data.dataset import Dataset
from ..._hmm.model import Model
from ..._hmm.panel import Panel, get_row_weights
from ..._hmm.parameters import ModelParams
from ..._typing import Array
from .terms import Term, TermKind

_FAMILYWISE_ALPHA = 0.002  # of the tests of all terms together
_ALPHA_PROPORTIONS = np.array([0.9, 0.1])  # for the location score and the dispersion score
#: The states compensate for any error in a coefficient, which can multiply the variance of the
#: location score by about this. The test allows for it, unless the response itself is associated
#: with the term.
_VARIANCE_INFLATION = 2.25
_MIN_EXPLAINED_PROPORTION = 0.01  # of a score's variance
_MIN_SCORE_SD = 0.2  # in units of sigma: states that differ by less can absorb no effect


def find_absorbed_terms(
    dataset: Dataset,
    model: Model,
    params: ModelParams,
    terms: list[Term],
    occupancy: Array,
    expected: Array | None = None,
) -> list[Term]:
    """Return the `terms` that are associated with either score, among the rows of a step.

    Rows are compared within a step, since the chain itself allows a drift over time. The scores
    are relative to `expected`, shaped as `occupancy`, which by default is the mean of each step.
    """
    # A single component has no posterior variation to test.
    if model.state_count * model.class_count == 1 or not terms:
        return []
    scores = _compute_scores(dataset.panel, model, params, occupancy, expected)
    # `scores[0]` is the location score. `sigma` can have a value per state.
    if scores[0].std() < _MIN_SCORE_SD * params.emission.sigma.min():
        return []
    return find_associated_terms(dataset, terms, scores)


def find_absorbed_trends(
    dataset: Dataset, model: Model, params: ModelParams, terms: list[Term], occupancy: Array
) -> list[Term]:
    """Return the time terms that are associated with the location score, within a subject.

    Such terms are typically constant within a step, where `find_absorbed_terms` cannot test them.

    The score is relative to the mean occupancy of all rows. After subtracting each subject's means,
    it is projected on the term's columns. The projection must be large and, with Bonferroni's
    correction, significant.

    A time term (`TermKind.TIME`) has only variables that are the time or increase at every visit.
    With one state there is nothing to test, since a subject's class does not change.
    """
    panel = dataset.panel
    time_terms = [term for term in terms if term.kind == TermKind.TIME]
    if model.state_count == 1 or not time_terms:
        return []
    weights = get_row_weights(panel)
    # (class_count, state_count), under the rows' sampling weights.
    mean_occupancy = occupancy @ weights / weights.sum()
    location_score = _compute_scores(panel, model, params, occupancy, mean_occupancy[..., None])[0]
    if location_score.std() < _MIN_SCORE_SD * params.emission.sigma.min():
        return []

    def center_within_subjects(values: Array) -> Array:
        """Subtract each subject's mean, and multiply by the square roots of the row weights."""
        # `panel.subject` is each row's subject index. A subject's rows have equal weights, and the
        # square roots make inner products weighted sums.
        means = np.bincount(panel.subject, values) / panel.rows_per_subject
        return (values - means[panel.subject]) * np.sqrt(weights)

    score = center_within_subjects(location_score)
    # The 1e-12 keeps a score that is only rounding error from counting as explained.
    min_sum_of_squares = _MIN_EXPLAINED_PROPORTION * (score @ score) + 1e-12
    absorbed_terms = []
    for term in time_terms:
        columns = [center_within_subjects(panel.design[column]) for column in term.columns]
        # An orthonormal basis of the term's columns, (rank, row_count).
        basis = orth(np.transpose(columns)).T
        # The squared norm of the projection is the sum of squares that the term explains.
        is_large = np.square(basis @ score).sum() > min_sum_of_squares
        alpha = _FAMILYWISE_ALPHA / len(time_terms)
        if is_large and _run_hotelling_test(dataset, basis * score) < alpha:
            absorbed_terms.append(term)
    return absorbed_terms


def find_associated_terms(dataset: Dataset, terms: list[Term], scores: Array) -> list[Term]:
    """Return the `terms` that predict either of the two `scores`, (2, row_count), within a step.

    Each term is adjusted for the terms that lack one of its variables. Thus a main effect is not
    adjusted for its own interactions, which contain its variables. Bonferroni's correction divides
    the familywise level among the terms.

    The columns of a returned term are only those that vary within a step.
    """
    panel = dataset.panel
    # (column_count + 3, row_count): the design, the response `y`, and the two scores.
    table = np.vstack([panel.design, panel.y, scores])
    # The square roots of the sampling weights make inner products weighted sums.
    centered = (table - _compute_step_means(table, panel)) * np.sqrt(get_row_weights(panel))
    norms = np.linalg.norm(centered, axis=1)
    # Scale each variable to unit norm, or set it to 0 if centering left only rounding error.
    is_varying = norms > 1e-9 * np.linalg.norm(table, axis=1)
    centered *= (is_varying / np.where(is_varying, norms, 1))[:, None]
    testable_terms = []
    for term in terms:
        if columns := [column for column in term.columns if is_varying[column]]:
            testable_terms.append(term._replace(columns=columns))

    gram = centered @ centered.T
    associated_terms = []
    for term in testable_terms:
        controls = [
            column
            for other in testable_terms
            if not term.variables <= other.variables
            for column in other.columns
        ]
        alphas = _FAMILYWISE_ALPHA * _ALPHA_PROPORTIONS / len(testable_terms)
        if _is_associated(dataset, centered, gram, term.columns, controls, alphas):
            associated_terms.append(term)
    return associated_terms


def _is_associated(
    dataset: Dataset,
    table: Array,
    gram: Array,
    columns: list[int],
    controls: list[int],
    alphas: Array,
) -> bool:
    """Test the design's `columns` against both scores, after regressing out the `controls`.

    `table` is (column_count + 3, row_count): the design, the response and the two scores, centered
    and normalized. `gram` is its matrix of inner products, and `alphas` has a level for each score.

    Return whether, for either score, the partial R squared is large and the residuals of the
    columns are significantly correlated with those of the score. `gram` gives the R squared without
    a pass over the rows. The small ridges allow collinear columns, and 1e-12 excludes a score of 0.
    """
    targets = [*columns, -3, -2, -1]  # the term, the response and the two scores
    control_gram = gram[np.ix_(controls, controls)] + 1e-10 * np.eye(len(controls))
    cross_gram = gram[np.ix_(controls, targets)]
    # The least squares regression of each target on the controls, (control_count, target_count),
    # and then the inner products of its residuals.
    slopes = np.linalg.solve(control_gram, cross_gram)
    residual_gram = gram[np.ix_(targets, targets)] - cross_gram.T @ slopes
    term_gram = residual_gram[:-3, :-3] + 1e-8 * np.eye(len(columns))
    score_products = residual_gram[:-3, -2:]
    # Each score's sum of squares that the term explains, (2,).
    explained = (score_products * np.linalg.solve(term_gram, score_products)).sum(axis=0)
    is_large = explained > _MIN_EXPLAINED_PROPORTION * residual_gram.diagonal()[-2:] + 1e-12
    if not is_large.any():
        return False

    residuals = table[targets] - slopes.T @ table[controls]
    term_residuals = residuals[:-3]
    response, location_score, dispersion_score = residuals[-3:]
    response_pvalue = _run_hotelling_test(dataset, term_residuals * response)
    # See `_VARIANCE_INFLATION`. The response is tested at the conventional 5% level.
    inflation = 1 if response_pvalue < 0.05 else _VARIANCE_INFLATION
    pvalues = [
        _run_hotelling_test(dataset, term_residuals * location_score, inflation),
        _run_hotelling_test(dataset, term_residuals * dispersion_score),
    ]
    return bool((is_large & (alphas > pvalues)).any())


def _compute_scores(
    panel: Panel, model: Model, params: ModelParams, occupancy: Array, expected: Array | None
) -> Array:
    """Return the location and dispersion scores, (2, row_count).

    They are the sums over components of (occupancy - expected) times d and d ** 2, where d is the
    component's location minus the mean location under `expected`. The last axis of `expected` may
    have length 1.
    """
    # (class_count or 1, state_count, row_count), after removing the batch axis of length 1.
    locations = model.emission.compute_locations(params.emission, panel.design)[0]

    def flatten_components(values: Array) -> Array:
        """Merge the class and state axes, to give (component_count, row_count)."""
        # If the classes share their locations, a component is a state.
        return values.sum(axis=0) if len(locations) == 1 else values.reshape(-1, values.shape[-1])

    posterior = flatten_components(occupancy)
    if expected is None:
        reference = _compute_step_means(posterior, panel)
    else:
        reference = flatten_components(expected)
    # With shared locations, the sum in `flatten_components` only removes an axis of length 1.
    deviations = flatten_components(locations)
    deviations = deviations - (reference * deviations).sum(axis=0)
    excess = (posterior - reference) * deviations
    return np.array([excess.sum(axis=0), (excess * deviations).sum(axis=0)])


def _compute_step_means(values: Array, panel: Panel) -> Array:
    """Replace each of `values`, (variable_count, row_count), by the weighted mean of its step."""
    weights = get_row_weights(panel)
    # The first row of each step. `panel.step` is each row's step index, from 0 and sorted.
    starts = np.flatnonzero(np.diff(panel.step, prepend=-1))
    means = np.add.reduceat(values * weights, starts, axis=1) / np.add.reduceat(weights, starts)
    return means.repeat(np.diff(starts, append=panel.row_count), axis=1)


def _run_hotelling_test(dataset: Dataset, products: Array, inflation: float = 1) -> float:
    """Return the p-value that the units' sums of `products`, (dimension, row_count), have mean 0.

    The F statistic is divided by `inflation`. The covariance matrix may be singular, which
    statsmodels' `test_mvmean` does not allow.

    Products of two centered variables have mean 0 if those are uncorrelated, and summing by unit
    allows dependence within a unit. With n units and d dimensions, the test is the regression of a
    constant 1 on the sums: F = R2 / (1 - R2) * (n - d) / d, on d and n - d degrees of freedom. With
    too few units, the p-value is 1.
    """
    # Each row's cluster index or, without clusters, its subject index.
    units = dataset.row_units
    sums = np.array([np.bincount(units, product) for product in products])
    dimension, unit_count = sums.shape
    df_residual = unit_count - dimension
    if df_residual <= 0:
        return 1.0
    # The constant's projection on an orthonormal basis of the sums, without nearly null directions.
    projection = orth(sums.T, rcond=1e-5).sum(axis=0)
    r_squared = projection @ projection / unit_count
    f_statistic = r_squared / max(1 - r_squared, 1e-300) * df_residual / dimension
    # `fdtrc` is the upper tail probability of the F distribution.
    return float(fdtrc(dimension, df_residual, f_statistic / inflation))
