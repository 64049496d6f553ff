"""List the terms of a model's location, and classify them by how they vary within a subject.

The *location* is the response's linear predictor. Its terms come from three designs: "fixed", and
"state" and "class", whose coefficients vary by hidden state or latent class. The *panel* has the
fitted rows, and `dataset.input_rows` is the index of each in the user's data.
"""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from ..._data.dataset import Dataset
from ..._data.dtypes import is_numeric, to_floats
from ..._hmm.panel import LOCATION_DESIGNS


class TermKind(IntEnum):
    """How a variable changes within a subject.

    A term has the lowest kind of its variables. So `arm:time` is BASELINE: it compares groups.
    """

    BASELINE = 0  #: constant, so it defines groups of subjects
    TIME_VARYING = 1
    TIME = 2  #: the time itself, or a number that increases at every visit, such as age


class Term(NamedTuple):
    """A term of the fixed, state or class formula."""

    name: str
    variables: frozenset[str]
    columns: list[int]  #: indices on the first axis of the panel's design
    kind: TermKind


def list_location_terms(dataset: Dataset) -> list[Term]:
    """Return the terms of the location, other than the intercept.

    A term that is in several designs is listed once. The intercept is the term with no variables.
    """
    # For each design column's name, the set of data variables that it is computed from.
    variables_by_column = dataset.design_spec.column_variables
    kinds = {
        name: _classify_variable(dataset, name)
        for name in set().union(*variables_by_column.values())
    }
    # The names of the columns of all three designs, in the order of the panel's design.
    column_names = dataset.metadata.design_columns
    terms = {}
    for design in LOCATION_DESIGNS:
        # Each term's name, and the names of its columns (several for a factor or a spline). All of
        # a term's columns have the same variables, so the first represents them.
        for name, columns in dataset.metadata.terms[design].items():
            if columns and (variables := variables_by_column[columns[0]]):
                kind = min(kinds[variable] for variable in variables)
                terms[name] = Term(name, variables, list(map(column_names.index, columns)), kind)
    return list(terms.values())


def _classify_variable(dataset: Dataset, name: str) -> TermKind:
    """Return the kind of a variable, from its changes between a subject's successive rows."""
    # The variable before any transformation by a formula, in the order of the user's data.
    values = dataset.model_frame.variables[name]
    # Nonnumeric values get integer codes, so that a change is a nonzero difference.
    numbers = to_floats(values) if is_numeric(values) else values.factorize()[0]
    numbers = numbers[dataset.input_rows]
    earlier, later = dataset.panel.successive_rows
    # A difference with a missing number counts as no change.
    changes = np.nan_to_num(numbers[later] - numbers[earlier])
    if not changes.any():
        return TermKind.BASELINE
    # `key_names["time"]` is the name of the column that the user supplied as the time.
    if name == dataset.model_frame.key_names.get("time") or (changes > 0).all():
        return TermKind.TIME
    return TermKind.TIME_VARYING
