"""Check that the labels of an ordered Categorical time agree with its order and its equal steps.

The model takes the *levels* (categories) of such a time as consecutive steps of its Markov chain. A
*template* is a label with its numbers replaced by "#". A *countdown* is a template such as "# days
before", whose numbers decrease with time.
"""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import pairwise
from numbers import Real

import numpy as np
import pandas as pd

from ..._diagnostics import Diagnostic, format_values
from ..study.time_grid import TimeGrid
from .labels import find_value_labels

NUMBER_PATTERN = re.compile(r"-?\d+(?:\.\d+)?")
_COUNTDOWN_PATTERN = re.compile("before|prior|pre|ago|minus", re.IGNORECASE)
_UNIT = r"(?<![a-z])(?P<unit>(hour|hr|day|week|wk|month|mo|year|yr)s?|[hdwmy])(?![a-z])"
_AMOUNT = r"(?P<amount>\d+(?:\.\d+)?)"
#: As in "week 2", and as in "2 weeks" without a minus sign.
_DURATION_PATTERNS = [f"{_UNIT}[ _]?{_AMOUNT}", f"(?<!-){_AMOUNT}[ _-]?{_UNIT}"]
#: Keyed by the unit's first letter. "m" is a month.
_DAYS_PER_UNIT = {"h": 1 / 24, "d": 1, "w": 7, "m": 30.4, "y": 365}
#: The day that orders a phase of the study among durations, by a pattern for its name.
_PHASE_DAYS = {"screen": -2, "base|pre": -1, "post|final|end of|follow": np.inf}


def check_time_labels(times: pd.Series, time_grid: TimeGrid, label: str) -> Iterator[Diagnostic]:
    """Warn if the text of the levels of `times` implies another order, or else unequal steps.

    The second warning is for a numeric time from Stata or SPSS that became a Categorical because
    some values have text labels (`find_value_labels`). It applies if the numbers are unevenly
    spaced, but the grid has a step length. `label` names the column in messages.
    """
    levels = list(times.cat.categories)
    if misordered_levels := _find_misordered_levels(levels):
        # If the user passed visits= (`time_grid.visits`), that list set the order of the levels.
        remedy = (
            "List visits in the order of time."
            if time_grid.visits
            else "pd.Categorical sorts text alphabetically, unless it is given categories=[...] in "
            "the order of time."
        )
        yield Diagnostic(
            "level order",
            "DataWarning",
            f"The times in the labels of {label} do not increase along its order, which is "
            f"{format_values(misordered_levels, 6)}. {remedy}",
        )
        return
    indices = [index for index, level in enumerate(levels) if isinstance(level, Real)]
    # The increase per level between consecutive numeric levels.
    spacings = np.diff([float(levels[index]) for index in indices]) / np.diff(indices)
    # `time_grid.step` is the step length, or None if only the order of the times is used.
    if time_grid.step and find_value_labels(times) and not np.allclose(spacings, spacings[:1]):
        yield Diagnostic(
            "labelled number",
            "DataWarning",
            f"{label} is a Categorical of numbers and labels ({format_values(levels, 6)}), so its "
            "levels are taken as equal steps. To use the numbers, pass convert_categoricals=False "
            "to read_stata or read_spss. To keep equal steps, pass its .cat.codes.",
        )


def group_by_template(labels: Iterable[str]) -> dict[str, list[str]]:
    """Group the `labels` that contain numbers by the rest of their text, such as "week #"."""
    groups = defaultdict(list)
    for label in labels:
        if NUMBER_PATTERN.search(label):
            groups[NUMBER_PATTERN.sub("#", label).casefold()].append(label)
    return groups


def _find_misordered_levels(levels: list[object]) -> list[str]:
    """Return some `levels` whose text implies another order, or an empty list if none does.

    The numbers are compared within each template first. Labels of different templates, such as
    "Week 6" and "Month 1", are then compared as durations in days.
    """
    labels = [level for level in levels if isinstance(level, str)]
    for template, group in group_by_template(labels).items():
        # A countdown is valid if its numbers increase in reverse order.
        is_countdown = _COUNTDOWN_PATTERN.search(template) and _has_increasing_numbers(group[::-1])
        if not is_countdown and not _has_increasing_numbers(group):
            return group
    # Alphabetical order is pandas' default, so weaker evidence against it is enough.
    is_alphabetical = labels == sorted(labels)
    days = pd.Series({label: _parse_days(label, is_alphabetical) for label in labels}).dropna()
    return [] if days.is_monotonic_increasing else list(days.index)


def _parse_days(label: str, is_lenient: bool) -> float:
    """Return the duration in days of a `label` such as "Week 2" or "3M", or else NaN.

    If `is_lenient`, the label may have other words, or only name a phase, as "Baseline" does. A
    phase gets a nominal day that only orders it: negative before the treatment, and infinite after
    it. A countdown gets NaN, since its number is not an elapsed time.
    """
    text = label.casefold().strip()
    number_count = len(NUMBER_PATTERN.findall(text))
    if number_count == 0 and is_lenient:
        return next((day for name, day in _PHASE_DAYS.items() if re.match(name, text)), np.nan)
    if number_count == 1 and not _COUNTDOWN_PATTERN.search(text):
        find_match = re.search if is_lenient else re.fullmatch
        for pattern in _DURATION_PATTERNS:
            if match := find_match(pattern, text):
                return float(match["amount"]) * _DAYS_PER_UNIT[match["unit"][0]]
    return np.nan


def _has_increasing_numbers(labels: list[str]) -> bool:
    """Return whether the numbers in `labels` of one template increase under any interpretation.

    A dash may be a minus sign or a hyphen, the first or the last number may be the most
    significant, and "1.10" may follow "1.9". A year is always the most significant.
    """
    # Each interpretation is (label_count, number_count), and its rows are compared
    # lexicographically.
    signed = np.array([NUMBER_PATTERN.findall(label) for label in labels], dtype=float)
    unsigned = np.abs(signed)
    interpretations = [signed, unsigned, unsigned[:, ::-1]]
    # The first two runs of digits, as in version numbers. The array has two dimensions only if all
    # labels have equally many.
    version_numbers = np.array([re.findall(r"\d+", label)[:2] for label in labels], dtype=object)
    if version_numbers.ndim == 2:
        interpretations.append(version_numbers.astype(float))
    for numbers in interpretations:
        magnitudes = np.abs(numbers)
        # A column is taken as a year if all its numbers are from 1900 to 2100.
        is_year = ((magnitudes >= 1900) & (magnitudes <= 2100)).all(axis=0)
        # Prepending the year columns makes them the most significant.
        sort_keys = np.hstack([magnitudes[:, is_year], numbers]).tolist()
        if all(earlier < later for earlier, later in pairwise(sort_keys)):
            return True
    return False
