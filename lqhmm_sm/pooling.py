"""Combine the analyses of multiply imputed data sets by Rubin's rules.

statsmodels' results classes have no common interface for their standard errors, clusters or degrees
of freedom, so the functions that read them inspect attributes, and their `fit` is untyped.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.duration.hazard_regression import PHReg
from statsmodels.regression.linear_model import RegressionModel
from statsmodels.stats.contrast import ContrastResults

from ._data.parameter_names import MEMBERSHIP_KINDS
from ._diagnostics import Diagnostic, emit_warnings, format_count, format_values
from ._inference.withheld_pvalues import find_unreliable_parameters
from ._typing import Array, Fitted
from ._validation import validate_number, validate_probability
from .exceptions import InputError
from .results import LQHMMResults

_NULL_TOLERANCE = 1e-6  # in standard errors
_UNKNOWN_DF_WARNING = Diagnostic(
    "unknown df",
    "DataWarning",
    "A t_test that uses the normal distribution does not record its degrees of freedom, so df is "
    "taken as infinite, which is too large with few clusters. Pass the number of clusters minus 1 "
    "as df, or df=np.inf to confirm it.",
)


def pool(
    fits: Iterable[Fitted | ContrastResults], alpha: float = 0.05, df: float | None = None
) -> pd.DataFrame:
    """Combine one analysis of each of several imputed frames, by Rubin's rules.

    Parameters
    ----------
    fits : iterable of statsmodels results
        Two or more fits of the same model at the same quantile level, each with ``params`` and
        ``bse``, or the same ``t_test`` of each fit. For a mixed model, only the fixed effects are
        pooled.
    alpha : float
        The intervals have the confidence level ``1 - alpha``.
    df : float, optional
        The complete-data degrees of freedom of the analysis. It may be ``np.inf``. See the notes
        for the default.

    Returns
    -------
    DataFrame
        A row for each parameter, with the columns ``coef``, ``std_err``, ``z``, ``pvalue``,
        ``lower`` and ``upper``. ``z`` and ``pvalue`` test the value 0, or the null value of the
        ``t_test``. The rows of a multinomial model are indexed by outcome and parameter. For this
        package's own fits, the parameters of the membership model have no p-values.

    Warns
    -----
    DataWarning
        If some fits are identical, as they are when `impute` is called again with the same seed,
        or if the default of `df` is unknown.

    Notes
    -----
    With m fits, let W be the within-imputation variance (the mean squared standard error), and B
    the between-imputation variance of the estimates. The total variance is ``T = W + (1 + 1/m) B``.
    The p-values and limits refer ``z`` to a t distribution with the degrees of freedom of Barnard
    and Rubin (1999)::

        1 / df = g**2 / (m - 1) + (v + 3) / ((v + 1) v (1 - g)),   g = 1 - W / T

    Here v is `df`. Its default is the first of these that applies:

    - The number of clusters minus 1, for cluster-robust standard errors, GEE, a mixed model, or a
      Cox model with ``groups``. For this package's fits, it is the number of clusters or subjects
      minus the number of strata.
    - Infinity if the scale is fixed, as in binomial, Poisson, discrete and Cox models.
    - ``df_resid``, or the degrees of freedom of a ``t_test``. A statsmodels test that uses the
      normal distribution does not record its clusters, so without `df` it gives a warning.
    """
    alpha = validate_probability("alpha", alpha)
    if df is not None and not (isinstance(df, float) and df == np.inf):
        df = validate_number("df", df, above=0)
    analyses = _read_analyses(fits if isinstance(fits, Iterable) else [fits])
    names = analyses[0].estimates.index.copy()
    estimates = pd.DataFrame([analysis.estimates for analysis in analyses], columns=names)
    errors = pd.DataFrame([analysis.standard_errors for analysis in analyses], columns=names)
    is_continuous = all(analysis.has_continuous_response for analysis in analyses)
    _warn_of_duplicates(np.c_[estimates, errors], is_continuous)

    fit_count = len(analyses)
    pooled_estimate = estimates.mean(skipna=False)
    between_variance = (1 + 1 / fit_count) * estimates.var(skipna=False)
    total_variance = np.square(errors).mean(skipna=False) + between_variance
    standard_error = np.sqrt(total_variance)

    missing_fraction = between_variance / total_variance  # g in the notes
    if df is None and any(analysis.df is None for analysis in analyses):
        emit_warnings([_UNKNOWN_DF_WARNING])
    complete_df = df or min(analysis.df or np.inf for analysis in analyses)
    # (v + 3) / ((v + 1) v (1 - g)) in the notes, in a form that is 0 for an infinite v.
    inverse_observed_df = (1 + 2 / (complete_df + 1)) / complete_df / (1 - missing_fraction)
    pooled_df = 1 / (missing_fraction**2 / (fit_count - 1) + inverse_observed_df)

    # A parameter whose test is withheld in any fit gets no pooled statistic or p-value.
    is_untested = np.any([analysis.is_untested for analysis in analyses], axis=0)
    z = ((pooled_estimate - analyses[0].null_values) / standard_error).mask(is_untested)
    half_width = stats.t.isf(alpha / 2, pooled_df) * standard_error
    columns = {
        "coef": pooled_estimate,
        "std_err": standard_error,
        "z": z,
        "pvalue": 2 * stats.t.sf(z.abs(), pooled_df),
        "lower": pooled_estimate - half_width,
        "upper": pooled_estimate + half_width,
    }
    return pd.DataFrame(columns)


class _Analysis(NamedTuple):
    """What `pool` needs from the analysis of one imputed frame.

    Attributes
    ----------
    estimates, standard_errors, null_values : Series
        They are indexed by parameter. The estimates are tested against `null_values`.
    description : str
        The kind of model, with its quantile level or its family.
    df : float or None
        The complete-data degrees of freedom, if they are known.
    has_continuous_response : bool
        Whether the response is known to be continuous, so that fits cannot agree by coincidence.
    is_untested : ndarray of shape (parameter_count,)
        The parameters of this package's fits whose Wald tests reject too often.
    """

    estimates: pd.Series
    standard_errors: pd.Series
    null_values: pd.Series
    description: str
    df: float | None
    has_continuous_response: bool
    is_untested: Array


def _read_analyses(fits: Iterable[Any]) -> list[_Analysis]:
    """Read `fits`, and require two or more that have the same parameters, model and hypothesis."""
    analyses = [_read_analysis(fit, f"fits[{i}]") for i, fit in enumerate(fits)]
    if len(analyses) < 2:
        raise InputError(
            f"fits must contain two or more results, one for each frame; got {len(analyses)}."
        )
    first = analyses[0]
    for i, analysis in enumerate(analyses):
        unmatched = analysis.estimates.index.symmetric_difference(first.estimates.index, sort=False)
        if len(unmatched):
            raise InputError(
                f"fits[{i}] and fits[0] differ in the parameter {format_values(unmatched)}. Fit "
                "the same model to every frame."
            )
        if analysis.description != first.description:
            raise InputError(
                f"fits[{i}] is {analysis.description}, but fits[0] is {first.description}. Fit the "
                "same model to every frame, and pool each quantile level separately."
            )
        # Null values are recovered from each test's statistic, so they differ by rounding error.
        null_differences = (analysis.null_values - first.null_values).abs()
        if (null_differences > _NULL_TOLERANCE * first.standard_errors).any():
            raise InputError(
                f"fits[{i}] tests the null {format_values(analysis.null_values)}, but fits[0] "
                f"tests {format_values(first.null_values)}. Run the same t_test on every fit."
            )
    return analyses


def _read_analysis(fit: Any, label: str) -> _Analysis:
    """Read one element of `fits`, which messages call `label`."""
    model = getattr(fit, "model", None)
    names = None
    null_values = 0.0
    # Only a t_test has `sd`. Its statistic is (effect - null) / sd.
    if isinstance(fit, ContrastResults) and hasattr(fit, "sd"):
        estimates = np.ravel(fit.effect)
        errors = np.ravel(fit.sd)
        names = fit.c_names
        with np.errstate(invalid="ignore"):  # A test does not store its null values.
            null_values = estimates - np.ravel(fit.statistic) * errors
    elif hasattr(fit, "bse_fe"):  # MixedLM's other parameters are in units of its scale.
        estimates = fit.fe_params
        errors = fit.bse_fe
    elif isinstance(fit, pd.DataFrame) or not (hasattr(fit, "params") and hasattr(fit, "bse")):
        raise InputError(
            f"{label} is a {type(fit).__name__} with no params and bse. Pass fitted results, as in "
            "[smf.ols(formula, frame).fit() for frame in frames], or a t_test of each."
        )
    elif np.ndim(fit.params) == 2:  # A multinomial model has a column for each outcome but one.
        # Column-major order lists the parameters by outcome, like the index of the covariance.
        estimates = np.ravel(fit.params, "F")
        errors = np.ravel(fit.bse, "F")
        term_count, outcome_count = fit.params.shape
        default_names = pd.MultiIndex.from_product([range(1, outcome_count + 1), range(term_count)])
        names = getattr(fit.cov_params(), "index", default_names)
    else:
        estimates = fit.params
        errors = fit.bse
        if isinstance(model, PHReg):  # Its results are unlabeled arrays.
            names = model.exog_names

    # A t_test has no model. Its placeholder 0 is finite and does not count as continuous, which
    # requires a response that is not an integer.
    responses = getattr(model, "endog", 0)
    _validate_finite(estimates, responses, label)
    estimates = pd.Series(estimates, names, dtype=float)
    return _Analysis(
        estimates,
        pd.Series(errors, names, dtype=float),
        pd.Series(null_values, estimates.index),
        _describe_model(fit),
        _infer_complete_df(fit, model),
        not _has_fixed_scale(fit, model) and bool(np.mod(responses, 1).any()),
        _find_untested(fit, len(estimates)),
    )


def _validate_finite(estimates: Array, responses: Array | int, label: str) -> None:
    """Reject a fit to the infinite responses that `impute` gives to ranked subjects.

    `impute` represents a subject that is ranked below or above all responses, such as a dead one,
    by -inf or inf. `label` names the fit in messages.
    """
    remedy = (
        "impute gives infinite responses to the subjects that it ranks lowest or highest, such as "
        "the dead. Analyze ranks or a binary outcome, or use population() for a quantile."
    )
    if infinite_count := int(np.isinf(responses).sum()):
        raise InputError(
            f"{label} was fitted to {format_count(infinite_count, 'infinite response')}. {remedy}"
        )
    if not np.isfinite(estimates).any():
        raise InputError(f"{label} has no finite estimate. Responses may be infinite: {remedy}")


def _find_untested(fit: Any, parameter_count: int) -> Array:
    """Return `_Analysis.is_untested`, and warn of the reasons for which p-values are withheld."""
    # This package's `t_test` stores the mask of its withheld tests as `_untested`. Results from
    # statsmodels have none.
    if not isinstance(fit, LQHMMResults):
        return getattr(fit, "_untested", np.zeros(parameter_count, dtype=bool))
    # The membership parameters, which predict a subject's latent class, need score tests.
    # `find_unreliable_parameters` yields the mask of any others whose tests reject too often.
    is_untested = fit._spec.parameter_names.mask_kinds(*MEMBERSHIP_KINDS)
    for is_withheld, diagnostic in find_unreliable_parameters(fit._spec, fit._fit.estimate):
        is_untested = is_untested | is_withheld
        emit_warnings([diagnostic])
    return is_untested


def _describe_model(fit: Any) -> str:
    """Return a phrase such as "a QuantReg fit at q=0.5", which pooled fits must share."""
    model = getattr(fit, "model", fit)
    text = "a t_test" if isinstance(fit, ContrastResults) else f"a {type(model).__name__} fit"
    if hasattr(fit, "q"):
        text += f" at q={fit.q:g}"
    if family := getattr(model, "family", None):
        text += f" ({type(family).__name__}, {type(family.link).__name__} link)"
    return text


def _infer_complete_df(fit: Any, model: Any) -> float | None:
    """Return the complete-data degrees of freedom: NaN if not positive, and None if unknown."""
    if isinstance(fit, ContrastResults):
        # This package's `t_test` stores its own as `_df_resampling`.
        df = fit.df_denom if fit.distribution == "t" else getattr(fit, "_df_resampling", None)
        if df is None:
            return None
    elif isinstance(fit, LQHMMResults):
        # The number of resampled clusters or subjects, minus the number of strata.
        df = fit._spec.metadata.df_resampling
    elif (cluster_count := _count_clusters(fit, model)) > 1:
        df = cluster_count - 1
    else:
        df = np.inf if _has_fixed_scale(fit, model) else getattr(fit, "df_resid", np.inf)
    return float(df) if df > 0 else np.nan


def _count_clusters(fit: Any, model: Any) -> int:
    """Return the number of clusters that the standard errors allow for, or 0 if there are none."""
    # statsmodels sets this to the number of clusters minus 1, for a cluster-robust covariance.
    if getattr(fit, "df_resid_inference", None) is not None:
        return int(fit.df_resid_inference) + 1
    if isinstance(model, PHReg):
        return 0 if model.groups is None else len(pd.unique(model.groups))
    # GEE and MixedLM have `group_labels`. Cluster-robust fits have `n_groups`.
    # With two-way clustering, `n_groups` is a pair, of which the smaller is used.
    return len(getattr(model, "group_labels", ())) or int(np.min(getattr(fit, "n_groups", 0)))


def _has_fixed_scale(fit: Any, model: Any) -> bool:
    """Return whether the scale (dispersion) of the model is fixed rather than estimated.

    A fixed scale implies infinite complete-data degrees of freedom. It is recognized by a numeric
    `scaletype`, as in a GLM whose scale was supplied, or by a scale of exactly 1, as in binomial
    and Poisson models.
    """
    if isinstance(model, RegressionModel):  # QuantReg reports a scale of 1 that it does not use.
        return getattr(fit, "cov_type", "") in ("fixed scale", "fixed_scale")
    is_user_supplied = isinstance(getattr(model, "scaletype", None), float)
    return is_user_supplied or bool(np.all(getattr(fit, "scale", None) == 1))


def _warn_of_duplicates(values: Array, has_continuous_response: bool) -> None:
    """Warn if rows of `values`, which has a row for each fit, are identical.

    Fits to a discrete response can agree by coincidence, so those must repeat periodically.

    Calling `impute` repeatedly with one seed gives such a sequence. A row has a fit's estimates and
    standard errors, and identical rows understate the between-imputation variance.
    """
    codes, distinct_rows = pd.Series([row.tobytes() for row in values]).factorize()
    fit_count = len(codes)
    duplicate_count = fit_count - len(distinct_rows)
    periods = range(1, fit_count // 2 + 1)
    is_periodic = any(np.array_equal(codes[period:], codes[:-period]) for period in periods)
    if is_periodic or (has_continuous_response and duplicate_count):
        message = (
            f"{duplicate_count} of the {fit_count} fits repeat an earlier one, so the standard "
            "errors are too small, unless the analysis uses no imputed value. impute gives the "
            f"same frames for the same seed: call impute({fit_count}) once, or omit seed."
        )
        emit_warnings([Diagnostic("repeated fits", "DataWarning", message)])
