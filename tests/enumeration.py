"""The likelihood of a model with any options, summed over every class and state path.

Like `oracle`, it reads parameters by name and shares no code with the package. It works on
arrays, so it is fast enough for an optimizer. A missed visit must be a row with no response.

`params` maps parameter names to values. Classes and states are numbered from 1 in arguments, as
in those names, and from 0 in arrays. A *block* holds the subjects with one number of steps: each
column as an array of shape (subject_count, step_count), and all "paths", (path_count, step_count).
"""

import itertools

import numpy as np
import pandas as pd
from scipy import linalg, special, stats

COVARIATES = ("x", "z", "trt", "t")


def has_location_params(params):
    """Return whether the model has a smooth density, whose coefficients are ``location[...]``."""
    return any(name.startswith("location") for name in params)


def read_mixture(params):
    """Return the weights, means and SDs of the flexible density, or of a standard normal."""
    return (
        [params.get(f"shape[{name}|{component}]", default) for component in (1, 2, 3)]
        for name, default in (("weight", 1 / 3), ("mean", 0), ("sd", 1))
    )


class Enumeration:
    """The model of `data` at quantile level `q`. `weights` names a column."""

    def __init__(
        self, data, q, state_count, class_count, weights=None, bounds=None, continuous=False
    ):
        data = data.sort_values(["id", "t"]).assign(w=data[weights] if weights else 1.0)
        data["w"] /= data.groupby("id")["w"].first().mean()
        observed = data.dropna(subset="y")
        self.q = q
        self.state_count = state_count
        self.class_count = class_count
        self.states = range(1, state_count + 1)
        self.classes = range(1, class_count + 1)
        self.bounds = bounds or (None, None)
        self.continuous = continuous
        self.means = {name: np.average(observed[name], 0, observed["w"]) for name in COVARIATES}
        self.blocks = []
        for step_count, rows in data.groupby(data.groupby("id")["t"].transform("size")):
            columns = rows[[*COVARIATES, "y", "id", "w"]].assign(label=rows.index)
            block = {name: columns[name].to_numpy().reshape(-1, step_count) for name in columns}
            paths = itertools.product(range(state_count), repeat=step_count)
            self.blocks.append(block | {"paths": np.array(list(paths))})

    def build_error_functions(self, params):
        """Return the log density and the distribution function of the standardized errors."""
        if "shape[sd|1]" in params:
            weights, means, sds = read_mixture(params)
            return (
                lambda u: special.logsumexp(
                    stats.norm.logpdf(u[..., None], means, sds), -1, weights
                ),
                lambda u: stats.norm.cdf(u[..., None], means, sds) @ weights,
            )
        if has_location_params(params):
            return stats.norm.logpdf, stats.norm.cdf
        kappa = np.sqrt(self.q / (1 - self.q))
        scale = (self.q * (1 - self.q)) ** -0.5
        return (
            lambda u: stats.laplace_asymmetric.logpdf(u, kappa, scale=scale),
            lambda u: stats.laplace_asymmetric.cdf(u, kappa, scale=scale),
        )

    def compute_centered_effect(self, params, block, name_format):
        """Sum the centered covariates, times the parameters that `name_format` names."""
        return sum(
            params.get(name_format.format(name), 0) * (block[name] - self.means[name])
            for name in COVARIATES
        )

    def compute_location_scale(self, params, block, latent_class, state):
        """Return the location and the scale of each row, both (subject_count, step_count)."""
        covariates = {"Intercept": 1} | {name: block[name] for name in COVARIATES}
        qualifiers = (f"state={state}", f"class={latent_class}")
        name_formats = ["{}", *(f"{{}}[{qualifier}]" for qualifier in qualifiers)]
        if has_location_params(params):
            name_formats = ["location[{}]", *(f"location[{{}}|{each}]" for each in qualifiers)]
        location = sum(
            values * params.get(name_format.format(name), 0)
            for name, values in covariates.items()
            for name_format in name_formats
        )
        sigma = params.get(f"sigma[state={state}]", params.get("sigma"))
        return location, sigma * np.exp(self.compute_centered_effect(params, block, "scale[{}]"))

    def compute_components(self, params, block):
        """Return the locations and scales, (2, class_count, state_count, *block["y"].shape)."""
        components = [
            [
                self.compute_location_scale(params, block, latent_class, state)
                for state in self.states
            ]
            for latent_class in self.classes
        ]
        return np.moveaxis(components, 2, 0)

    def compute_log_state_probabilities(self, params, block, latent_class, source=None):
        """Return the log probability of each state after `source`, or else as the initial state.

        The shape is (state_count, subject_count, step_count).
        """
        if self.continuous and source is not None:
            return self.compute_log_timed_transitions(params, block, latent_class, source)
        base_name = "initial" if source is None else "p"
        effect_name = "initial_effect" if source is None else "transition_effect"
        ordered_effect = self.compute_centered_effect(params, block, f"{effect_name}[{{}}]")
        weights = []
        for target in self.states:
            entry = f"{target}" if source is None else f"{source}->{target}"
            shared = params.get(f"{base_name}[{entry}]", 1)
            probability = params.get(f"{base_name}[{entry}|class={latent_class}]", shared)
            free_effect = self.compute_centered_effect(
                params, block, f"{effect_name}[{entry}|{{}}]"
            )
            weights.append(probability * np.exp(target * ordered_effect + free_effect))
        with np.errstate(divide="ignore"):
            return np.log(weights / np.sum(weights, axis=0))

    def compute_log_timed_transitions(self, params, block, latent_class, source):
        """Return the same in continuous time, from the exponential of the rate matrix."""
        gaps = np.diff(block["t"], prepend=block["t"][:, :1])
        unique_gaps, gap_index = np.unique(gaps, return_inverse=True)
        # The padding avoids scipy's formula for 2 x 2 matrices, which can overflow.
        rates = np.pad(self.build_rate_matrix(params, latent_class), (0, 1))
        probabilities = linalg.expm(rates * unique_gaps[:, None, None])[:, source - 1, :-1]
        with np.errstate(divide="ignore"):
            return np.log(probabilities.clip(0).T[:, gap_index.reshape(gaps.shape)])

    def build_rate_matrix(self, params, latent_class):
        rates = np.zeros((self.state_count, self.state_count))
        for source, target in itertools.product(self.states, repeat=2):
            shared = params.get(f"rate[{source}->{target}]", 0)
            name = f"rate[{source}->{target}|class={latent_class}]"
            rates[source - 1, target - 1] = params.get(name, shared)
        return rates - np.diag(rates.sum(axis=1))

    def get_dropout_times(self, block):
        return np.ptp(block["t"], axis=1) if self.continuous else block["y"].shape[1]

    def compute_log_class_prior(self, params, block):
        """Return the ordered logit's log probabilities, (class_count, subject_count)."""
        score = self.get_dropout_times(block) * params.get("membership[dropout_time]", 0)
        score = score + block["trt"][:, 0] * params.get("membership[trt]", 0)
        thresholds = [params[f"threshold[{index}]"] for index in self.classes[:-1]]
        cumulative = special.expit(np.add.outer([-np.inf, *thresholds, np.inf], score))
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.log(np.diff(cumulative, axis=0))

    def compute_log_emissions(self, params, block):
        """Return the log densities, (class_count, state_count, subject_count, step_count).

        A response on a bound has the log probability of the tail beyond it.
        """
        locations, scales = self.compute_components(params, block)
        errors = (np.nan_to_num(block["y"]) - locations) / scales
        logpdf, _ = self.build_error_functions(params)
        log_emissions = logpdf(errors) - np.log(scales)
        weights, means, sds = read_mixture(params)
        for bound, log_tail in zip(self.bounds, (stats.norm.logcdf, stats.norm.logsf), strict=True):
            if bound is not None:
                censored = special.logsumexp(log_tail(errors[..., None], means, sds), -1, weights)
                log_emissions = np.where(block["y"] == bound, censored, log_emissions)
        return log_emissions

    def compute_log_joint(self, params, block, stop_step=np.inf):
        """Return the log density of each class and path with the responses before `stop_step`.

        The shape is (class_count, path_count, subject_count).
        """
        paths = block["paths"]
        steps = np.arange(block["y"].shape[1])
        is_omitted = np.isnan(block["y"]) | (steps >= stop_step)
        log_emissions = np.where(is_omitted, 0, self.compute_log_emissions(params, block))
        log_priors = self.compute_log_class_prior(params, block)
        log_joint = []
        for index, latent_class in enumerate(self.classes):
            log_initial = self.compute_log_state_probabilities(params, block, latent_class)
            log_transitions = np.array(
                [
                    self.compute_log_state_probabilities(params, block, latent_class, source)
                    for source in self.states
                ]
            )
            log_joint.append(
                log_priors[index]
                + log_initial[paths[:, 0], :, 0]
                + log_transitions[paths[:, :-1], paths[:, 1:], :, steps[1:]].sum(axis=1)
                + log_emissions[index][paths, :, steps].sum(axis=1)
            )
        return np.array(log_joint)

    def compute_loglike(self, params):
        params = dict(params)
        return sum(
            special.logsumexp(self.compute_log_joint(params, block), axis=(0, 1)) @ block["w"][:, 0]
            for block in self.blocks
        )

    def compute_posteriors(self, params):
        """Return the entropy, the posteriors, the expected transitions and the decoding."""
        params = dict(params)
        totals = {"entropy": 0, "transitions": 0}
        frames = {"states": [], "classes": [], "decoded": []}
        for block in self.blocks:
            posterior = special.softmax(self.compute_log_joint(params, block), axis=(0, 1))
            weights = block["w"][:, 0]
            labels = block["label"].ravel()
            one_hot = np.eye(self.state_count)[block["paths"]]
            path_count, step_count = block["paths"].shape

            totals["entropy"] += special.entr(posterior).sum(axis=(0, 1)) @ weights
            totals["transitions"] += np.einsum(
                "gp,pth,ptk->ghk", posterior @ weights, one_hot[:, :-1], one_hot[:, 1:]
            )
            states = np.einsum("gpn,pth->nth", posterior, one_hot).reshape(-1, self.state_count)
            frames["states"].append(pd.DataFrame(states, labels))
            frames["classes"].append(pd.DataFrame(posterior.sum(axis=1).T, block["id"][:, 0]))
            best_index = posterior.reshape(-1, len(weights)).argmax(axis=0)
            best_class, best_path = np.divmod(best_index, path_count)
            best = {
                "state": block["paths"][best_path].ravel(),
                "class": best_class.repeat(step_count),
            }
            frames["decoded"].append(pd.DataFrame(best, labels) + 1)
        return totals | {name: pd.concat(parts).sort_index() for name, parts in frames.items()}

    def compute_one_step_cdf(self, params, values):
        """Return the probability that each response is below `values`, given the earlier rows."""
        params = dict(params)
        _, cdf = self.build_error_functions(params)
        probabilities = []
        for block in self.blocks:
            y = values.reindex(block["label"].ravel()).to_numpy().reshape(block["y"].shape)
            locations, scales = self.compute_components(params, block)
            component_cdfs = cdf((y - locations) / scales)
            for step in range(y.shape[1]):
                log_joint = self.compute_log_joint(params, block, stop_step=step)
                path_cdfs = component_cdfs[..., step][:, block["paths"][:, step]]
                mixture_cdf = (special.softmax(log_joint, axis=(0, 1)) * path_cdfs).sum(axis=(0, 1))
                probabilities.append(pd.Series(mixture_cdf, block["label"][:, step]))
        return pd.concat(probabilities).dropna().sort_index()
