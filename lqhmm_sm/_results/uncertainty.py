"""Standard errors, intervals and p-values of a fit's parameters, from its bootstrap replicates.

A contrast matrix has the shape (contrast_count, parameter_count), with a column for each reported
parameter. The identity matrix gives the parameters themselves. `mask_kinds` returns the mask of the
parameters of some *kinds*. The kinds "membership" and "threshold" (`MEMBERSHIP_KINDS`) are the
slopes and the intercepts of the ordered logit of the latent dropout classes.
"""

import numpy as np
import pandas as pd

from .._data.parameter_names import BOUNDED_KINDS, MEMBERSHIP_KINDS
from .._diagnostics import Diagnostic, emit_warnings
from .._inference.distribution import INTERVAL_METHODS, BootstrapDistribution, apply_contrasts
from .._inference.fit import Fit
from .._inference.interval_corrections import ScoreBounds
from .._inference.replicates import check_replicate_count
from .._reporting.fit_summary import FitSummary
from .._typing import Array
from .._validation import validate_choice, validate_probability


def build_distribution(
    fit: Fit, method: str = "auto", matrix: Array | None = None
) -> BootstrapDistribution:
    """Return the bootstrap distribution of the parameters, or of the contrasts in `matrix`.

    "normal" and "percentile" apply that type of interval to every contrast. "auto" gives a normal
    interval, except to a contrast that involves `MEMBERSHIP_KINDS` or `BOUNDED_KINDS`: error
    scales, shape parameters, probabilities, transition rates, and the parameters of a latent AR(1)
    process. Their replicates tend to be skewed, so they get percentile intervals.
    """
    validate_choice("method", method, INTERVAL_METHODS)
    names = fit.spec.parameter_names
    replicates = fit.require_replicates()
    # `has_local_refits` marks replicates that were loaded from a file of format 1, whose refits all
    # started from the estimate. They keep plain percentile intervals.
    if method == "auto" and replicates.has_local_refits:
        method = "percentile"
    if matrix is None:
        matrix = np.eye(len(names.index))
    is_used = matrix != 0
    # No resample contains a transition that the sample lacks, so the interval of a rare one is
    # widened to an exact binomial interval. That needs an effective sample size: the number of
    # trials of a probability, or the time at risk of a rate, and NaN for other parameters. It
    # applies only to a contrast that is one parameter with weight 1, whose index `argmax` finds.
    is_single_parameter = (is_used.sum(axis=1) == 1) & (matrix.sum(axis=1) == 1)
    parameter_sizes: Array = replicates.effective_sizes[is_used.argmax(axis=1)]
    return BootstrapDistribution(
        apply_contrasts(fit.param_values, matrix),
        apply_contrasts(fit.select_usable_replicates(), matrix),
        method,
        is_skewed=is_used @ names.mask_kinds(*BOUNDED_KINDS, *MEMBERSHIP_KINDS),
        effective_sizes=np.where(is_single_parameter, parameter_sizes, np.nan),
        # A transition rate in continuous time, unlike a probability, can exceed 1.
        is_rate=is_used @ names.mask_kinds("rate"),
        deviations=fit.compute_deviations(matrix),
    )


def build_scored_distribution(
    fit: Fit, method: str = "auto", matrix: Array | None = None
) -> BootstrapDistribution:
    """Return `build_distribution`, with score tests for the membership coefficients.

    Bootstrap tests of those coefficients reject too often. A score test instead refits the model
    without the coefficient. For a contrast that is a multiple of one membership coefficient, it
    tests the null value 0, and the bootstrap interval is adjusted to exclude 0 exactly if it
    rejects. The other contrasts have NaN in `ScoreBounds`, and are not adjusted.
    """
    distribution = build_distribution(fit, method, matrix)
    is_membership = fit.spec.parameter_names.mask_kinds("membership")
    if not is_membership.any():
        return distribution
    if matrix is None:
        matrix = np.eye(len(is_membership))
    pvalues, min_standard_errors = np.full((2, len(matrix)), np.nan)
    # `column` counts only the membership coefficients, as `ensure_score_test` expects.
    for row, column in np.argwhere(matrix[:, is_membership]).tolist():
        if np.count_nonzero(matrix[row]) == 1:
            test = fit.ensure_score_test((column,))
            pvalues[row] = np.nan_to_num(test.pvalue, nan=1)  # Without a test, 0 is not excluded.
            # `min_standard_error` is the coefficient's standard error if the classes were observed.
            # If the test rejects, the interval stays at least (z - critical value) times that from
            # 0, for the test's z-score z. The row's sum is its one nonzero weight, which converts
            # the standard error to the contrast's scale.
            min_standard_errors[row] = test.min_standard_error * abs(matrix[row].sum())
    distribution.score_bounds = ScoreBounds(pvalues, min_standard_errors)
    return distribution


def find_untested_params(fit: Fit) -> tuple[Array, list[Diagnostic]]:
    """Return the mask of the parameters that get no test of 0, and the diagnostics that say why.

    The diagnostics cover the *withheld* p-values, whose tests reject too often in this model or
    whose score test is unavailable. Other kinds are never tested, and need no diagnostic:
    thresholds, for which 0 has no meaning, and `BOUNDED_KINDS`. For most of the latter 0 is a
    boundary (scales, probabilities and rates), but they also include all shape parameters and all
    parameters of a latent AR(1) process, some of which can be negative. The mask is
    (parameter_count,).
    """
    is_withheld, diagnostics = fit.find_withheld_contrasts(np.eye(len(fit.param_index)))
    has_no_null = fit.spec.parameter_names.mask_kinds(*BOUNDED_KINDS, "threshold")
    return is_withheld | has_no_null, diagnostics


def compute_limits(fit: Fit, distribution: BootstrapDistribution, alpha: float) -> Array:
    """Return the confidence limits of the parameters, (2, parameter_count).

    `distribution` must be that of the parameters, and not of contrasts. Under "auto", a percentile
    limit beyond the most extreme replicate is extrapolated along a normal tail, which could cross
    0. So the limits of positive parameters and probabilities (`is_nonnegative`) are clipped at 0.
    Under "percentile", such a limit stops at the extreme replicate, which gives a warning.
    """
    limits = distribution.compute_limits(alpha)
    if distribution.method == "auto":
        return np.where(fit.spec.parameter_names.is_nonnegative, np.maximum(limits, 0), limits)
    replicate_count = len(distribution.replicates)
    # There is a warning for fewer than 2 / alpha - 1 replicates. The bootstrap has already issued
    # the one for alpha = 0.05, if it applies, so warn only if it did not.
    if distribution.method == "percentile" and not any(
        check_replicate_count(replicate_count, 0.05)
    ):
        emit_warnings(check_replicate_count(replicate_count, alpha))
    return limits


def tabulate_inference(
    estimate: pd.Series,
    standard_errors: Array | float = np.nan,
    pvalues: Array | float = np.nan,
    lower: Array | float = np.nan,
    upper: Array | float = np.nan,
) -> pd.DataFrame:
    """Return the table of a `summary_frame`. The defaults are for results with no replicates."""
    columns = {
        "coef": estimate,
        "std_err": standard_errors,
        "z": estimate / standard_errors,
        "pvalue": pvalues,
        "lower": lower,
        "upper": upper,
    }
    return pd.DataFrame(columns)


def build_summary(fit: Fit, alpha: float, method: str) -> FitSummary:
    """Compute the table of `LQHMMResults.summary_frame`, and the diagnostics that accompany it."""
    alpha = validate_probability("alpha", alpha)
    validate_choice("method", method, INTERVAL_METHODS)
    replicates = fit.ensure_replicates()
    estimate = pd.Series(fit.param_values, fit.param_index)
    # Either nboot=0, or fewer than two refits succeeded. The summary then has no distribution
    # (None) and no diagnostics of p-values ([]).
    if replicates is None or not replicates.has_standard_errors:
        frame = tabulate_inference(estimate)
        return FitSummary(fit.spec, fit.estimate, replicates, frame, alpha, None, [])
    distribution = build_scored_distribution(fit, method)
    lower, upper = compute_limits(fit, distribution, alpha)
    pvalues = distribution.compute_pvalues()
    # With too few replicates for `alpha`, percentile limits stop at their range, whereas p-values
    # extrapolate beyond it. Omit a p-value that does not reject although its interval excludes 0.
    pvalues[(pvalues >= alpha) & ((lower > 0) | (upper < 0))] = np.nan
    frame = tabulate_inference(estimate, distribution.standard_errors, pvalues, lower, upper)
    is_untested, diagnostics = find_untested_params(fit)
    frame.loc[is_untested, ["z", "pvalue"]] = np.nan
    return FitSummary(fit.spec, fit.estimate, replicates, frame, alpha, distribution, diagnostics)
