"""The model-based distribution of all subjects, from every class and path of every subject.

It is an oracle that shares no code with the package. *Model-based* means that each missing response
is replaced by its predictive distribution, with no weighting for dropout. A *step* is the index of
a visit, from 0, and a *path* is a sequence of latent states, one for each step. The base class
`Enumeration` stores subjects in *blocks* with equal numbers of steps. Here there is one, with each
column as an array of shape (subject_count, step_count), the weights "w", and all "paths",
(path_count, step_count).
"""

import numpy as np
import pandas as pd
from scipy import optimize, special

from ..enumeration import Enumeration
from ..panels import add_missed_visits, build_model, draw_random_params, make_panel

Q = 0.3  # the quantile level of the random cases
STEP_COUNT = 4


def make_planned_panel(subject_count=24, seed=0):
    """Return a panel with dropout and missed visits, and the same with a row at every step.

    The column "length" is each subject's number of steps before dropout.
    """
    # `min_length` gives every subject all steps, and `add_missed_visits` sets some "y" to NaN.
    full = add_missed_visits(make_panel(subject_count, STEP_COUNT, seed, min_length=STEP_COUNT))
    lengths = np.random.default_rng(seed).integers(1, STEP_COUNT + 1, subject_count)
    # The ids start at 1.
    full["length"] = lengths[full["id"] - 1]
    is_last = full["t"] == full["length"] - 1
    is_retained = full["t"] < full["length"]
    # A missed last visit would move the dropout earlier, so it gets an arbitrary response.
    full["y"] = full["y"].mask(is_last & full["y"].isna(), 2.0).where(is_retained)
    return full[is_retained], full


class Reference(Enumeration):
    """Enumerates `full` under the parameters of `results`. Dropout times come from "length"."""

    def __init__(self, results, full, weights=None):
        """Enumerate `full`. `weights` names its column of sampling weights, if any."""
        model = results.model
        super().__init__(full, results.q, model.states, model.dropout_classes, weights)
        (self.block,) = self.blocks
        self.params = dict(results.params)
        self.lengths = full.groupby("id")["length"].first().to_numpy()
        self.weights = self.block["w"][:, 0]
        #: Both (class_count, state_count, subject_count, step_count).
        self.locations, self.scales = self.compute_components(self.params, self.block)

    def get_dropout_times(self, block):
        """Override the base method, since the rows of `full` continue after dropout."""
        return self.lengths

    def compute_state_posteriors(self):
        """Return P(class, state | all responses), shaped as `locations`."""
        # The shapes are (class, path, subject) and (path, step, state).
        posterior = special.softmax(self.compute_log_joint(self.params, self.block), axis=(0, 1))
        one_hot = np.eye(self.state_count)[self.block["paths"]]
        return np.einsum("gpn,pth->ghnt", posterior, one_hot)

    def solve_quantile(self, is_member, step, shift=0.0):
        """Return a group's quantile, by root-finding at two probability levels.

        `is_member`, (subject_count,), marks the group. `shift` is added to the responses after
        dropout. With complete data and equal weights, the levels are the midpoints of the CDF's
        jumps at two consecutive order statistics, which gives numpy's interpolated quantile. A
        predictive distribution is continuous, and is inverted at q itself, so the levels move
        toward q as the observed proportion falls. That is the package's definition of a quantile.
        """
        y = self.block["y"][:, step]
        weights = self.weights * is_member
        posteriors = self.compute_state_posteriors()[..., step]
        locations = self.locations[..., step] + np.where(self.lengths <= step, shift, 0)
        # The second function is the CDF of the standardized errors.
        _, cdf = self.build_error_functions(self.params)

        def compute_excess(value, level):
            """Return the group's CDF at `value`, minus `level`."""
            imputed = (posteriors * cdf((value - locations) / self.scales[..., step])).sum((0, 1))
            return np.average(np.where(np.isnan(y), imputed, y <= value), weights=weights) - level

        member_count = is_member.sum()
        observed_proportion = np.average(~np.isnan(y), weights=weights)
        rank, fraction = divmod((member_count - 1) * self.q, 1)
        sample_levels = (rank + np.array([0.5, 1.5])) / member_count
        # The 1e-12 resolves a level at the top of a jump to that jump's value.
        levels = self.q + observed_proportion * (sample_levels - self.q) - 1e-12
        # The arguments are a bracket that contains every quantile, `level`, and the tolerance.
        low, high = (optimize.bisect(compute_excess, -200, 200, (level,), 1e-9) for level in levels)
        return low + fraction * (high - low)


def build_random_case(options, seed=0):
    """Return results at random parameters, the full panel, and its `Reference`.

    `options` are arguments of the model. `smooth` evaluates it at supplied parameters, without a
    fit.
    """
    data, full = make_planned_panel(seed=seed)
    model = build_model(data, "y ~ x", **options)
    results = model.smooth(draw_random_params(model), Q)
    return results, full, Reference(results, full, options.get("weights"))


def simulate_trial(subject_count=120, seed=0, effect=0.0, visit_count=5, return_complete=False):
    """Simulate random intercepts and slopes, where a low response makes dropout more probable.

    With `return_complete`, also return all responses, (subject_count, visit_count).

    `effect` is added to the arm "trt" = 1 after time 0. Dropout depends only on the last observed
    response, so it is missing at random. The frame has only the observed rows.
    """
    rng = np.random.default_rng(seed)
    times = np.arange(visit_count)
    trt = np.arange(subject_count) % 2
    intercepts = rng.normal(size=(subject_count, 1))
    slopes = rng.normal(0, 0.2, (subject_count, 1))
    y = intercepts + slopes * times + rng.normal(0, 0.5, (subject_count, visit_count))
    y += effect * trt[:, None] * (times > 0)
    is_retained = rng.random((subject_count, visit_count - 1)) > special.expit(-2.2 - y[:, :-1])
    subject, step = np.nonzero(np.c_[np.ones(subject_count), is_retained.cumprod(axis=1)])
    data = pd.DataFrame({"id": subject, "trt": trt[subject], "t": step, "y": y[subject, step]})
    return (data, y) if return_complete else data
