"""The logistic hazard model behind dropout, intermittent missingness, censoring and death.

A *period* is an interval of discrete time, and a *stratum* is one group in one period. A *batch* is
a set of bootstrap resamples that are fitted together: `weights` is (row_count, batch_size), with a
column of row weights for each resample.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csc_array
from scipy.special import logit, ndtri

from .._inference.logistic import LogisticFit, fit_logistic
from .._inference.weighted_sums import build_indicator, split_range
from .._typing import Array
from .numerics import divide_or_zero

_GROUP_SLOPE_SD = 0.5  # of the prior that shrinks a group's slope towards the pooled slope
# A resample's fit stops after a Newton step shorter than this, which leaves an error under 0.1.
_RESAMPLE_TOLERANCE = 0.5


def compute_min_probability(subject_count: float) -> float:
    """Return the floor on a probability of retention, in a group of `subject_count`.

    It falls as `subject_count` grows, so that truncation leaves no asymptotic bias.

    Retention is remaining in the study. The floor, ``5 / (sqrt(n) * log(n + 1))`` but at most 0.25,
    bounds the inverse-probability weights, so that no single subject dominates an estimate.
    """
    return min(0.25, 5 / (math.sqrt(subject_count) * math.log(subject_count + 1)))


def fit_normal_scores(responses: Array) -> Callable[[Array], Array]:
    """Return the map from a response to the normal quantile of its mid-rank, which bounds outliers.

    The mid-rank is the proportion of `responses`, ignoring NaN, below a value, plus half the
    proportion at it. It is strictly between 0 and 1, so every score is finite. The map is linear
    between the distinct `responses`.
    """
    values, counts = np.unique(responses[~np.isnan(responses)], return_counts=True)
    scores = ndtri((counts.cumsum() - counts / 2) / counts.sum())
    interpolate: Callable[..., Array] = np.interp
    return partial(interpolate, xp=values, fp=scores)


def standardize_responses(responses: Array) -> Array:
    """Return `responses`, which may be NaN, clipped to their central 99% and standardized.

    Normal scores keep only the ranks. As a second feature, this lets the log odds be linear in the
    response itself, which differs from its score if the response is skewed.
    """
    clipped = responses.clip(*np.nanquantile(responses, [0.005, 0.995]))
    return (clipped - np.nanmean(clipped)) / (np.nanstd(clipped) or 1)


class RiskSet(NamedTuple):
    """One row for each subject and period at risk of an event.

    Attributes
    ----------
    subject, group, period : (row_count,)
        Non-negative indices. Each group has its own intercept in each period.
    features : (row_count, feature_count)
    has_event : (row_count,)
    """

    subject: Array
    group: Array
    period: Array
    features: Array
    has_event: Array

    def take_rows(self, rows: Array) -> RiskSet:
        """Return the risk set of the rows at the indices `rows`."""
        return RiskSet(*(column[rows] for column in self))

    @property
    def strata(self) -> csc_array:
        """The (stratum_count, row_count) matrix whose product with an array sums it by stratum.

        Each column has a single 1, so its `indices` are the rows' strata.
        """
        codes = self.group * (self.period.max(initial=0) + 1) + self.period
        distinct_codes, stratum = np.unique(codes, return_inverse=True)
        return build_indicator(stratum, len(distinct_codes))

    def compute_stratum_means(self, values: Array, weights: Array) -> Array:
        """Return the weighted mean of `values` in each row's stratum, (row_count, batch_size).

        `values` is (row_count, batch_size or 1). A stratum with no weight has a mean of 0.
        """
        strata = self.strata
        return divide_or_zero(strata @ (weights * values), strata @ weights)[strata.indices]


def estimate_hazards(risk_set: RiskSet, weights: Array, prior_sds: Array) -> Array:
    """Return the hazard of each row in each resample, (row_count, batch_size).

    Slopes are pooled over the periods. Each group's slopes are shrunk towards those of all groups,
    which have normal priors with standard deviations `prior_sds`, (feature_count,). The first
    column of `weights` sets the pooled slopes, and must be positive wherever any column is.

    The shrinkage stabilizes the slopes of a group with few events. With one group, `prior_sds`
    applies directly, with a prior mean of 0.
    """
    hazards = risk_set.compute_stratum_means(risk_set.has_event[:, None], weights[:, :1])
    # A stratum with only events or none keeps its rate of 1 or 0. The other rows are fitted.
    rows = np.flatnonzero((hazards > 0) & (hazards < 1))
    hazards = hazards.repeat(weights.shape[1], axis=1)
    prior_mean = np.zeros_like(prior_sds)
    groups = np.unique(risk_set.group[rows])
    if len(groups) > 1:
        _, pooled_slopes = fit_hazards(risk_set.take_rows(rows), weights[rows, :1], prior_sds)
        prior_mean = pooled_slopes[:, 0]
        prior_sds = np.full_like(prior_sds, _GROUP_SLOPE_SD)
    for group in groups:
        group_rows = rows[risk_set.group[rows] == group]
        hazards[group_rows], _ = fit_hazards(
            risk_set.take_rows(group_rows), weights[group_rows], prior_sds, prior_mean
        )
    return hazards


def fit_hazards(
    risk_set: RiskSet, weights: Array, prior_sds: Array, prior_mean: Array | float = 0.0
) -> tuple[Array, Array]:
    """Fit ``logit(hazard) = intercept[stratum] + features @ slopes``, for each column of `weights`.

    The slopes have independent normal priors with `prior_mean` and `prior_sds`. The first column is
    fitted in double precision. The others start from its solution, and use single precision.

    The first column is the sample from which the other resamples deviate. They only determine
    intervals, so a looser tolerance saves time. `prior_mean` and `prior_sds` are (feature_count,).

    Returns
    -------
    hazards : (row_count, batch_size)
    slopes : (feature_count, batch_size)
    """
    strata = risk_set.strata
    features = risk_set.features
    outcomes = risk_set.has_event[:, None].astype(float)
    event_rates = divide_or_zero(strata @ (weights * outcomes), strata @ weights)
    # Where a stratum has only events or none, its hazard is that rate and its intercept infinite.
    is_informative = (event_rates > 0) & (event_rates < 1)
    # These are the starting intercepts. 0.5 is a finite placeholder, whose rows get no weight.
    log_odds = logit(np.where(is_informative, event_rates, 0.5))
    hazards = np.empty(weights.shape)
    slopes = np.zeros((features.shape[1], weights.shape[1]))

    def fit_columns(
        columns: slice, offsets: Array | float, tolerance: float, dtype: type
    ) -> LogisticFit:
        """Fill `columns` of `hazards` and `slopes`, from intercepts of ``log_odds + offsets``."""
        is_used: Array = is_informative[strata.indices, columns]
        # The third field, the last Newton step, is an output, so any array of its shape will do.
        start = LogisticFit(log_odds[:, columns] + offsets, slopes[:, columns], slopes[:, columns])
        design: tuple[Array, Any] = features.astype(dtype), strata.astype(dtype)
        used_weights: Array = weights[:, columns].astype(dtype)
        used_weights *= is_used
        events: Array = outcomes.astype(dtype)
        # `prior_sds**-2` are the priors' precisions. `tolerance` bounds the last Newton step.
        fit = fit_logistic(
            *design, events, used_weights, start, prior_mean, prior_sds**-2, tolerance
        )
        hazards[:, columns] = fit.predict_probabilities(*design) * is_used
        slopes[:, columns] = fit.slopes
        return fit

    # The other resamples start from this fit's slopes, and from their own log odds plus the
    # adjustment that those slopes required of the intercepts.
    first_fit = fit_columns(slice(1), offsets=0.0, tolerance=1e-7, dtype=np.float64)
    slopes[:] = first_fit.slopes
    intercept_offsets = first_fit.intercepts - log_odds[:, :1]
    # The slices limit the size of the (row_count, columns) arrays, and skip column 0.
    for chunk in split_range(weights.shape[1] - 1, len(features)):
        columns = slice(chunk.start + 1, chunk.stop + 1)
        fit_columns(columns, intercept_offsets, _RESAMPLE_TOLERANCE, np.float32)
    # `fit_columns` left 0 in every uninformative stratum, which is wrong if all had events.
    hazards[(event_rates == 1)[strata.indices]] = 1
    return hazards, slopes
