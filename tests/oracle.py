"""A brute-force reference for the Laplace model, which enumerates every class and state path.

It reads parameters by name and columns from the frame, and shares no code with the package.
Frames have the columns of `panels.make_panel`, with the step index in `t`. Classes and states
are numbered from 1, as in the parameter names.
"""

import itertools

import numpy as np
import pandas as pd
from scipy import optimize, special, stats


def sample_categories(probabilities, rng):
    """Draw one category, from 1, for each row of `probabilities`."""
    uniforms = rng.random((len(probabilities), 1))
    return 1 + (uniforms > probabilities.cumsum(axis=1)[:, :-1]).sum(axis=1)


class Oracle:
    """The model with the named `params` at quantile level `q`."""

    def __init__(self, params, q, state_count, class_count):
        self.params = dict(params)
        self.q = q
        self.states = range(1, state_count + 1)
        self.classes = range(1, class_count + 1)
        kappa = np.sqrt(q / (1 - q))
        self.errors = stats.laplace_asymmetric(kappa, scale=params["sigma"] / np.sqrt(q * (1 - q)))

    def compute_location(self, row, latent_class, state):
        """Return the linear predictor of `row`. A parameter that the model lacks is 0."""
        covariates = {"Intercept": 1, "x": row["x"], "z": row["z"]}
        suffixes = ("", f"[state={state}]", f"[class={latent_class}]")
        return sum(
            value * self.params.get(name + suffix, 0)
            for name, value in covariates.items()
            for suffix in suffixes
        )

    def compute_class_prior(self, dropout_time, trt):
        """Return the ordered logit's class probabilities, (class_count,)."""
        score = dropout_time * self.params.get("membership[dropout_time]", 0)
        score += trt * self.params.get("membership[trt]", 0)
        thresholds = [self.params[f"threshold[{index}]"] for index in self.classes[:-1]]
        return np.diff(special.expit(np.array([-np.inf, *thresholds, np.inf]) + score))

    def get_transition_probability(self, latent_class, source, target):
        shared = self.params.get(f"p[{source}->{target}]", 1)
        return self.params.get(f"p[{source}->{target}|class={latent_class}]", shared)

    def compute_joint_densities(self, rows, step_count, class_prior):
        """Map each (class, path of `step_count` states) to its density with the responses."""
        emissions = {}
        for row, latent_class, state in itertools.product(
            rows.to_dict("records"), self.classes, self.states
        ):
            residual = row["y"] - self.compute_location(row, latent_class, state)
            emissions[int(row["t"]), latent_class, state] = self.errors.pdf(residual)

        densities = {}
        paths = itertools.product(self.states, repeat=step_count)
        for latent_class, path in itertools.product(self.classes, paths):
            density = class_prior[latent_class - 1] * self.params.get(f"initial[{path[0]}]", 1)
            for source, target in itertools.pairwise(path):
                density *= self.get_transition_probability(latent_class, source, target)
            for step, state in enumerate(path):
                density *= emissions.get((step, latent_class, state), 1)
            densities[latent_class, path] = density
        return densities

    def compute_posteriors(self, data):
        """Return the log-likelihood, entropy, posteriors, expected transitions and decoding."""
        loglike = 0
        entropy = 0
        state_probabilities = {}
        class_probabilities = {}
        decoded = {}
        transitions = np.zeros((len(self.classes), len(self.states), len(self.states)))
        for subject, rows in data.groupby("id"):
            step_count = rows["t"].max() + 1
            class_prior = self.compute_class_prior(step_count, rows["trt"].iloc[0])
            densities = self.compute_joint_densities(rows, step_count, class_prior)
            likelihood = sum(densities.values())
            loglike += np.log(likelihood)
            entropy += stats.entropy(list(densities.values()))

            class_probabilities[subject] = np.zeros(len(self.classes))
            by_step = np.zeros((step_count, len(self.states)))
            for (latent_class, path), density in densities.items():
                probability = density / likelihood
                class_probabilities[subject][latent_class - 1] += probability
                by_step[range(step_count), np.subtract(path, 1)] += probability
                for source, target in itertools.pairwise(path):
                    transitions[latent_class - 1, source - 1, target - 1] += probability

            best_class, best_path = max(densities, key=densities.get)
            for label, step in rows["t"].items():
                state_probabilities[label] = by_step[step]
                decoded[label] = best_path[step], best_class
        return {
            "llf": loglike,
            "entropy": entropy,
            "transitions": transitions,
            "states": pd.DataFrame(state_probabilities).T.sort_index(),
            "classes": pd.DataFrame(class_probabilities).T.sort_index(),
            "decoded": pd.DataFrame(decoded).T.sort_index(),
        }

    def build_one_step_cdf(self, training, history, row):
        """Return the distribution function of the response of `row`, given the rows of `history`.

        The class prior is averaged over the subjects of `training` who reach the step of `row`.
        """
        lengths = training.groupby("id")["t"].max() + 1
        retained_lengths = lengths[lengths >= min(row["t"] + 1, lengths.max())]
        class_priors = [self.compute_class_prior(length, row["trt"]) for length in retained_lengths]
        densities = self.compute_joint_densities(
            history, int(row["t"]) + 1, np.mean(class_priors, axis=0)
        )
        weights = np.array(list(densities.values())) / sum(densities.values())
        locations = np.array(
            [self.compute_location(row, latent_class, path[-1]) for latent_class, path in densities]
        )
        return lambda y: weights @ self.errors.cdf(y - locations)

    def solve_quantile(self, cdf):
        return optimize.brentq(lambda y: cdf(y) - self.q, -100, 100, xtol=1e-12)

    def draw_paths(self, dropout_times, trt, step_count, rng):
        """Draw the classes, (subject_count,), and states, (subject_count, step_count)."""
        covariates = list(zip(dropout_times, trt, strict=True))
        priors = {key: self.compute_class_prior(*key) for key in set(covariates)}
        classes = sample_categories(np.array([priors[key] for key in covariates]), rng)

        keys = itertools.product(self.classes, self.states, self.states)
        transitions = np.array([self.get_transition_probability(*key) for key in keys])
        transitions = transitions.reshape(-1, len(self.states), len(self.states))
        initial = [self.params.get(f"initial[{state}]", 1) for state in self.states]
        path = [sample_categories(np.tile(initial, (len(classes), 1)), rng)]
        while len(path) < step_count:
            path.append(sample_categories(transitions[classes - 1, path[-1] - 1], rng))
        return classes, np.array(path).T

    def draw_responses(self, row, classes, states, rng):
        """Draw the response of `row` for each pair of `classes` and `states`."""
        keys = itertools.product(self.classes, self.states)
        locations = np.array([self.compute_location(row, *key) for key in keys])
        locations = locations.reshape(-1, len(self.states))
        return locations[classes - 1, states - 1] + self.errors.rvs(len(classes), random_state=rng)
