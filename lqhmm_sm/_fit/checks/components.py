"""Check for states and classes that are empty, duplicated or otherwise not identified.

`posterior` is the result of the E-step for one parameter set, multiplied by the subjects' weights.
States and classes are indexed from 0 here, and numbered from 1 in messages.

Its arrays have a leading batch axis of length 1, which ``[0]`` removes. `posterior.errors[0]` is
(class_count or 1, state_count, row_count): each response minus its *location* (linear predictor) in
that class and state, divided by the scale sigma. The tolerances are heuristics.
"""

from collections.abc import Iterable, Iterator
from itertools import combinations

import numpy as np

from ..._diagnostics import Diagnostic, format_values
from ..._hmm.model import MarkovModel
from ..._hmm.panel import Panel
from ..._hmm.parameters import MarkovParams
from ..._hmm.posterior import Posterior
from ..._typing import Array

_MIN_EXPECTED_COUNT = 2.5  # of a state's rows or a class's subjects; fewer estimate little
_LOCATION_TOLERANCE = 0.1  # in units of sigma
_PROBABILITY_TOLERANCE = 0.01  # probabilities that differ by no more are taken as equal


def check_states(
    panel: Panel, model: MarkovModel, params: MarkovParams, posterior: Posterior
) -> Iterator[Diagnostic]:
    """Warn of states that are beyond a bound, short-lived, empty, or equal to another state.

    A bound is a floor or ceiling at which the response is censored. A short-lived state, in
    continuous time only, has a mean sojourn under a third of the first decile of the time gaps
    between rows. Two states are equal if the mean absolute difference of their standardized errors
    is small: with a common sigma, that is the distance between their locations in units of sigma.
    """
    occupancy = posterior.row_weights[0]  # (class_count, state_count, row_count)
    is_empty = occupancy.sum(axis=(0, 2)) < _MIN_EXPECTED_COUNT
    # Each state's expected number of rows between the bounds, which have a censoring side of 0.
    uncensored_counts = occupancy.sum(axis=0) @ (model.emission.get_censoring_sides(panel) == 0)
    # An empty state has few uncensored rows too, but gets its own warning below.
    is_censored = (uncensored_counts < _MIN_EXPECTED_COUNT) & ~is_empty
    if is_censored.any():
        yield Diagnostic(
            "state beyond a bound",
            "FitWarning",
            f"State {_format_numbers(np.flatnonzero(is_censored))} has almost no responses between "
            "the bounds, so the data do not determine how far beyond them it lies. Do not rely on "
            "its coefficients. Predictions are not affected.",
        )
    if short_lived_states := model.chain.find_short_lived_states(params.chain, panel):
        yield Diagnostic(
            "fleeting state",
            "FitWarning",
            f"Sojourns in state {_format_numbers(short_lived_states)} are far shorter than nearly "
            "all gaps between rows, so the data show only that its rates are high. Do not rely on "
            "their sizes.",
        )
    yield from _report_empty("State", "states", is_empty)
    errors = posterior.errors[0]
    duplicate_pairs = [
        (first, second)
        for first, second in combinations(range(model.state_count), 2)
        if np.abs(errors[:, first] - errors[:, second]).mean() < _LOCATION_TOLERANCE
    ]
    yield from _report_duplicates("States", "states", duplicate_pairs)


def check_empty_classes(class_weights: Array) -> Iterator[Diagnostic]:
    """Warn of classes with a small sum of `class_weights`, (class_count, subject_count).

    The weights are posterior class probabilities times the subjects' weights, so each sum is the
    expected number of subjects in a class.
    """
    is_empty = class_weights.sum(axis=1) < _MIN_EXPECTED_COUNT
    return _report_empty("Class", "dropout_classes", is_empty)


def check_duplicate_classes(
    panel: Panel, model: MarkovModel, params: MarkovParams, posterior: Posterior
) -> Iterator[Diagnostic]:
    """Warn of two classes with nearly equal locations, initial probabilities and transitions.

    Each row of a transition matrix counts in proportion to the expected transitions from its state,
    so that the poorly estimated row of a rare state cannot make two classes differ.
    """
    # Sum the expected counts, (class_count, from state, to state), to a total from each state.
    origin_counts = posterior.total_transition_counts[0].sum(axis=(0, 2))
    # The transition probabilities, (class_count or 1, state_count, state_count). If they vary, a
    # last axis has a matrix for each *cell*, which is one step (discrete time) of one subject.
    matrices = posterior.dynamics.transitions[0]
    if matrices.ndim > 3:
        # The first `subject_count` cells are the first step, which no transition enters.
        matrices = matrices[..., panel.subject_count :].mean(axis=-1)

    def is_duplicate(first: int, second: int) -> bool:
        """Return whether the classes with indices `first` and `second` agree within tolerance."""
        # Values that the classes share have a class axis of length 1, where the modulo selects
        # index 0 for both. `chain.initial` has the probabilities of the first state.
        error_differences, transition_differences, initial_differences = (
            np.abs(values[first % len(values)] - values[second % len(values)])
            for values in (posterior.errors[0], matrices, params.chain.initial[0])
        )
        weighted_transition_difference = transition_differences.max(axis=1) @ origin_counts
        return bool(
            error_differences.mean() < _LOCATION_TOLERANCE
            and weighted_transition_difference <= _PROBABILITY_TOLERANCE * origin_counts.sum()
            and initial_differences.max() <= _PROBABILITY_TOLERANCE
        )

    pairs = [pair for pair in combinations(range(model.class_count), 2) if is_duplicate(*pair)]
    return _report_duplicates("Classes", "dropout_classes", pairs)


def _report_empty(noun: str, argument_name: str, is_empty: Array) -> Iterator[Diagnostic]:
    """Warn of the states or classes in the mask `is_empty`, unless the model has only one.

    `noun` is "State" or "Class", and `argument_name` is the model's argument that sets their
    number.
    """
    if is_empty.any() and len(is_empty) > 1:
        yield Diagnostic(
            f"empty {noun.lower()}",
            "FitWarning",
            f"{noun} {_format_numbers(np.flatnonzero(is_empty))} is nearly empty, so its "
            f"parameters depend on almost no data. Lower {argument_name}, or look for outliers.",
        )


def _report_duplicates(
    plural_noun: str, argument_name: str, pairs: list[tuple[int, int]]
) -> Iterator[Diagnostic]:
    """Warn of any `pairs` of equal states or classes, and name the first four.

    `plural_noun` is "States" or "Classes", and `argument_name` is the model's argument that sets
    their number.
    """
    if pairs:
        numbers = "; ".join(f"{first + 1} and {second + 1}" for first, second in pairs[:4])
        yield Diagnostic(
            f"{plural_noun.lower()} coincide",
            "FitWarning",
            f"{plural_noun} {numbers} coincide, so they cannot be interpreted separately. Lower "
            f"{argument_name}.",
        )


def _format_numbers(indices: Iterable[int]) -> str:
    """List states or classes as the user numbers them, from 1. At most 30 are shown."""
    return format_values((index + 1 for index in indices), 30)
