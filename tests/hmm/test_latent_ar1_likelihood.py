"""The likelihood of the latent AR(1) process, against enumeration and finite differences.

The parameters keep their public names. ``level[spread]`` is the between-subject SD,
``level[noise]`` the residual SD, ``level[persistence]`` the autocorrelation over the median gap,
and ``level[moves]`` the innovation scale. A *period* is the interval between two visits, and
``shape[forgetting|period]`` and ``shape[moves|period]`` add to its log decay rate and log
innovation scale. The *warp* is an increasing map from the process to the response, whose log slope
at each knot is ``shape[bend|knot]``. ``shape[drift at knot|knot]`` and ``shape[moves at
knot|knot]`` make the drift and the log innovation scale depend on the latent value.

`make_panel(subject_count, visit_count)` simulates subjects `id` at steps `t`, with dropout and
covariates `x`, `z`, `trt` and `f`. The response `y` is `x` plus noise plus 0 or 4, by the state of
a two-state Markov chain. `add_missed_visits` sets some interior responses to NaN and adds subject
weights `w`. The constants below repeat the package's values, so that the oracle shares no code with
it.
"""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

from tests.hmm.helpers import build_estimator
from tests.panels import add_missed_visits, build_model, make_panel

#: The values to which the standardized process is discretized, in steps of 0.25.
GRID = np.linspace(-4, 4, 33)
ZERO_INDEX = 16  # of 0 in `GRID`; 4 indices are one unit
KNOTS = [-2, -0.7, 0.7, 2]
INNOVATION_DF = 7
RESIDUAL_DF = 41
MIN_INNOVATION_SD = 0.09  # a floor, since the grid cannot resolve much narrower innovations
MIN_NOISE = 0.16  # the floor of the residual SD, in units of the process
#: The suffix of the parameters of the second group of ``population(by)``.
GROUP = "|I((_group == 1) * 1.0)]"


def compute_two_piece_pdf(u, df, skew):
    """Return the density of a unit-variance t, whose sides are scaled by 1 - skew and 1 + skew."""
    unit_t = stats.t(df, scale=np.sqrt(1 - 2 / df))
    return unit_t.pdf(u / np.where(u > 0, 1 + skew, 1 - skew))


def compute_origin_effect(params, name, degree):
    """Return the spline with the knot values `name`, minus its polynomial fit of this `degree`.

    The fit is weighted by the standard normal density.
    """
    values = np.interp(GRID, KNOTS, [params[f"shape[{name} at knot|{k}]"] for k in range(1, 5)])
    polynomial = np.polyfit(GRID, values, degree, w=np.sqrt(stats.norm.pdf(GRID)))
    return values - np.polyval(polynomial, GRID)


def compute_transition_matrix(params, latent_class, period, gap, centered_trt, is_member):
    """Return the transition probabilities on `GRID`, for a `gap` in units of the median gap.

    The result is (source, target). The drift is a rate, so its effect is integrated over the gap
    with exponential decay. `is_member` is whether the subject is in the second group.
    """
    decay_rate = -np.log(params["level[persistence]"])
    log_decay = params[f"shape[forgetting|{period}]"]
    log_scale = params[f"shape[moves|{period}]"]
    if is_member:
        log_decay += params[f"shape[forgetting{GROUP}"]
        log_scale += params[f"shape[moves{GROUP}"]
    autocorrelation = np.exp(-decay_rate * gap * np.exp(log_decay))
    fade = np.exp(-decay_rate * gap)
    log_scale += fade * compute_origin_effect(params, "moves", 0)
    drift = params[f"level[drift|class={latent_class}]"]
    # Treatment adds to the class's drift, the trend of the process.
    drift += params["transition_effect[trt]"] * centered_trt
    drift += fade * compute_origin_effect(params, "drift", 1)
    means = autocorrelation * GRID + drift * (1 - np.exp(-decay_rate * gap)) / decay_rate
    scale = params[f"level[moves|class={latent_class}]"] * np.exp(log_scale)
    variance = scale**2 * (1 - autocorrelation**2)
    sd = (variance**4 + MIN_INNOVATION_SD**8) ** 0.125  # a smooth maximum
    innovations = (GRID - means[:, None]) / sd[:, None]
    weights = compute_two_piece_pdf(innovations, INNOVATION_DF, params["shape[move skew]"])
    return weights / weights.sum(axis=1, keepdims=True)


def compute_emission_densities(params, x, mean_x, response, is_member):
    """Return the density of `response` at each value of `GRID`, or ones if it is missing.

    The residual SD is proportional to the warp's slope. By default the scale depends on the
    formula's covariate, centered at `mean_x`.
    """
    if np.isnan(response):
        return np.ones(len(GRID))
    warp_coefficients = [params[f"shape[bend|{knot}]"] for knot in range(1, 5)]
    warp_slopes = np.exp(np.interp(GRID, KNOTS, warp_coefficients))
    warp = integrate.cumulative_trapezoid(warp_slopes, GRID, initial=0)
    # The warp maps 0 to 0, and the interval from -1 to 1 to one of length 2.
    warp_unit = (warp[ZERO_INDEX + 4] - warp[ZERO_INDEX - 4]) / 2
    warp = (warp - warp[ZERO_INDEX]) / warp_unit

    scale_factor = np.exp(params["scale[x]"] * (x - mean_x))
    linear_predictor = params["location[Intercept]"] + params["location[x]"] * x
    locations = linear_predictor + scale_factor * params["level[spread]"] * warp
    sds = scale_factor * params["level[noise]"] * warp_slopes / warp_slopes[ZERO_INDEX]
    if is_member:  # The group's factor applies to the variance above the floor.
        noise = (
            params["level[noise]"] / params["level[spread]"] * warp_unit / warp_slopes[ZERO_INDEX]
        )
        excess_sd = np.sqrt(noise**2 - MIN_NOISE**2) * np.exp(params[f"shape[noise{GROUP}"])
        sds *= np.hypot(excess_sd, MIN_NOISE) / noise
    errors = (response - locations) / sds
    return compute_two_piece_pdf(errors, RESIDUAL_DF, params["shape[noise skew]"]) / sds


def enumerate_loglike(params, data):
    """Sum over two classes and all paths on `GRID`, for visits at times 0, 1 and 4.

    The gaps 1 and 3 are 0.5 and 1.5 times their median. `dropout_time` is the subject's number of
    steps. A step after dropout has an emission of 1, so it sums out.
    """
    means = data.dropna()[["x", "trt"]].mean()
    loglike = 0
    for _, rows in data.groupby("id"):
        is_member = "is_member" in rows and rows["is_member"].all()
        centered_trt = rows["trt"].iloc[0] - means["trt"]
        # The process starts as a normal with SD 1, shifted by treatment and discretized.
        initial = stats.norm.pdf(GRID - params["initial_effect[trt]"] * centered_trt)
        initial /= initial.sum()
        emissions = np.ones((3, len(GRID)))
        for step, row in enumerate(rows.itertuples()):
            emissions[step] = compute_emission_densities(
                params, row.x, means["x"], row.y, is_member
            )
        # The log odds of class 1, in the ordered logit of the classes.
        logit = params["threshold[1]"] + params["membership[dropout_time]"] * len(rows)

        likelihood = 0
        for latent_class, prior in ((1, stats.logistic.cdf(logit)), (2, stats.logistic.sf(logit))):
            # The literals are the period and its relative gap.
            first = compute_transition_matrix(params, latent_class, 1, 0.5, centered_trt, is_member)
            second = compute_transition_matrix(
                params, latent_class, 2, 1.5, centered_trt, is_member
            )
            # i, j and k are the grid points at the three visits.
            path_densities = np.einsum("i,ij,jk,i,j,k->ijk", initial, first, second, *emissions)
            likelihood += prior * path_densities.sum()
        loglike += np.log(likelihood)
    return loglike


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("has_groups", [False, True])
def test_loglike_matches_enumeration(has_groups):
    """Squaring `t` gives the visits 0, 1 and 4. Adding 0.5 puts parameters in (0.1, 0.9).

    That applies to the SDs, the innovation scales and the autocorrelation, which must be positive.
    The likelihood does not depend on the quantile level 0.5. With groups, the model is the
    imputation model of ``population("trt")``, whose variable `_group` codes the arms.
    """
    data = add_missed_visits(make_panel(50, 3))[["id", "t", "x", "trt", "y"]]
    data["t"] = data["t"] ** 2
    model = build_model(
        data,
        states="continuous",
        visits=[0, 1, 4],
        dropout_classes=2,
        initial_formula="trt",
        transition_formula="trt",
        scale_formula="1 + x",  # not the default, which the imputation model would extend
    )
    if has_groups:
        model = model.fit(nboot=0).population("trt").fit.model
        group_codes = model._spec.dataset.model_frame.variables["_group"]
        data["is_member"] = group_codes.to_numpy() == 1
    names = model.param_names
    params = pd.Series(np.random.default_rng(1).uniform(-0.4, 0.4, len(names)), names)
    is_positive = params.index.str.contains(r"level\[(?:spread|noise|persistence|moves)")
    params[is_positive] += 0.5
    assert model.loglike(params, 0.5) == pytest.approx(enumerate_loglike(params, data), abs=1e-6)


@pytest.mark.parametrize(
    "options",
    [
        {"dropout_classes": 3, "class_initial": True, "class_formula": "z", "weights": "w"},
        {"initial_formula": "trt", "transition_formula": "z", "bounds": (0, 5)},
        {
            "dropout_classes": 2,
            "step": "continuous",
            "class_transitions": False,
            "class_initial": True,
        },
        {
            "density": "normal",
            "bounds": (0, None),
            "visits": [0, 1, 2, 3, 4, 5.4],
            "scale_formula": "z",
        },
    ],
    ids=["classes", "effects", "continuous time", "normal"],
)
def test_gradient_matches_central_differences(options):
    """Differentiate the penalized objective at a random point of the unconstrained coordinates.

    Rounding and clipping make ties and censored responses, and `z` makes the times irregular.
    `prior_precisions` has one entry per coordinate. `evaluate_points` takes a batch of points,
    so one call evaluates a step in every coordinate.
    """
    data = add_missed_visits(make_panel(25))
    data["y"] = data["y"].round().clip(0, 5)
    if "step" in options:
        data["t"] = data["t"] + data["z"].abs() / 9
    assert_gradient_matches_differences(build_model(data, states="continuous", **options))


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("options", [{"bounds": (0, 5)}, {"step": "continuous", "visits": [0, 2]}])
def test_gradient_with_groups_matches_central_differences(options):
    """The imputation model of ``population("trt")`` gives each arm its own process."""
    data = add_missed_visits(make_panel(50, 3))
    data["y"] = data["y"].round().clip(0, 5)
    results = build_model(data, states="continuous", **options).fit(nboot=0)
    model = results.population("trt").fit.model
    assert any("_group" in name for name in model.param_names if name.startswith("shape"))
    assert_gradient_matches_differences(model)


def assert_gradient_matches_differences(model):
    """Compare the objective's gradient with central differences, at a random point."""
    objective = build_estimator(model, 0.5).objective
    coordinate_count = len(objective.prior_precisions)
    point = np.random.default_rng(0).normal(0, 0.3, (1, coordinate_count))
    _, gradient = objective.evaluate_points(point)
    steps = 1e-5 * np.eye(coordinate_count)
    forward, _ = objective.evaluate_points(point + steps)
    backward, _ = objective.evaluate_points(point - steps)
    assert gradient[0] == pytest.approx((forward - backward) / 2e-5, rel=1e-5, abs=1e-5)


@pytest.mark.parametrize("density", ["flexible", "normal"])
def test_interpolated_matrices_match_exact_ones(density):
    """A continuous term of the drift gives each of 300 subjects its own transition matrices.

    The optimizer and the forecasts interpolate those, whereas `loglike` and `predict` do not.
    """
    data = make_panel(300, 3)
    data["age"] = np.random.default_rng(0).normal(size=301)[data["id"]]
    data["y"] += 0.4 * data["age"] * data["t"]
    model = build_model(data, states="continuous", density=density, transition_formula="age")
    estimator = build_estimator(model, 0.5)
    objective = estimator.objective
    point = np.zeros((1, len(objective.prior_precisions)))
    params = objective.from_points(point)
    params.chain.transition_effects[:] = 0.2
    panel = estimator.problem.panel
    assert objective.model.chain.build_dynamics(params.chain, panel).node_weights is not None
    actual = objective.compute_subject_llf(params)
    assert_allclose(actual, estimator.problem.compute_subject_llf(params), atol=0.02)

    process = estimator.model.chain
    inputs = panel.transition_inputs[:, panel.step_slices[1]]
    initial = process.compute_initial_probabilities(params.chain, panel.initial_design[:, :1])
    matrices = process.compute_transition_matrices(params.chain, inputs)
    expected = (initial[:, :, :, None] * matrices).sum(axis=2)
    assert_allclose(process.propagate_states(params.chain, initial, inputs), expected, atol=1e-4)
    assert_gradient_matches_differences(model)
