"""The survey design: the subjects' sampling weights, clusters and strata.

A *sampling unit* is a cluster, or a subject if there are no clusters.

The *model frame* is the model's copy of the user's data, and its `keys` are the columns of
arguments such as ``groups`` and ``weights``. The *fitted* subjects are those with a usable row. An
*empty* unit was sampled but has no subject in the study, as after ``subset``. Such units are
counted because the bootstrap of a subpopulation must resample the whole sample's units.
"""

from collections import Counter
from collections.abc import Mapping
from copy import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._diagnostics import Diagnostic, format_count, format_value, format_values
from ..._typing import Array
from ...exceptions import InputError
from ..dtypes import is_numeric, parse_numbers, remove_categories, to_floats
from ..keys import list_key_columns
from ..model_frame import ModelFrame
from .subjects import factorize_subjects, reduce_to_subjects

SURVEY_KEYS = ("weights", "clusters", "strata")


class SurveyDesign(NamedTuple):
    """How the subjects were sampled. A field is None if it was not supplied.

    Attributes
    ----------
    weights : (subject_count,)
    clusters, strata : (subject_count,)
        Codes from 0.
    empty_unit_counts : (stratum_count,)
        The number of units that were sampled, but contain none of the subjects. Clusters without
        strata are one stratum.
    """

    weights: Array | None = None
    clusters: Array | None = None
    strata: Array | None = None
    empty_unit_counts: Array | None = None

    def take_subjects(self, subjects: Array) -> SurveyDesign:
        """Return the design of the subjects with the indices `subjects`, in that order.

        Codes are renumbered in order of appearance, so that those of the leading (fitted) subjects
        are consecutive from 0.
        """
        weights, clusters, strata, empty_unit_counts = self
        if weights is not None:
            weights = weights[subjects]
        if clusters is not None:
            clusters = pd.factorize(clusters[subjects])[0]
        if strata is not None:
            strata, old_codes = pd.factorize(strata[subjects])
            if empty_unit_counts is not None:
                empty_unit_counts = empty_unit_counts[old_codes]
        return SurveyDesign(weights, clusters, strata, empty_unit_counts)

    def count_units(self, group: Array, min_group_count: int) -> Array:
        """Count the sampling units of each group, given each subject's `group` or -1.

        `group` is (subject_count,), such as the strata, and -1 excludes a subject. The result has
        one count for each group, padded with zeros to at least `min_group_count` entries.
        """
        unit = np.arange(len(group)) if self.clusters is None else self.clusters
        distinct_pairs = np.unique(np.c_[group, unit][group >= 0], axis=0)
        return np.bincount(distinct_pairs[:, 0], minlength=min_group_count)


def count_units_by_stratum(strata: pd.Series, units: pd.Series) -> dict[Any, int]:
    """Count the distinct sampling units of each stratum, given the labels of both in each row."""
    pairs = pd.DataFrame({"stratum": strata.astype(object), "unit": units.astype(object)})
    return Counter(pairs.dropna().drop_duplicates()["stratum"])


def validate_strata(model_frame: ModelFrame, sampled_counts: Mapping[Any, int]) -> None:
    """Raise an `InputError` if one of the model's strata has a single unit in `sampled_counts`.

    That unit would be in every resample, and add nothing to the standard errors.
    """
    if "strata" not in model_frame.keys:
        return
    strata = model_frame.keys["strata"].dropna().unique()
    if singletons := [stratum for stratum in strata if sampled_counts.get(stratum) == 1]:
        unit = "cluster" if "clusters" in model_frame.keys else "subject"
        raise InputError(
            f"{model_frame.format_key('strata')} has a single {unit} in {len(singletons):,} of its "
            f"strata, such as {format_values(singletons)}, so their variance cannot be estimated. "
            "Merge each with a similar stratum, or omit strata for conservative intervals."
        )


def build_survey_design(
    model_frame: ModelFrame,
    columns: dict[str, pd.Series],
    fitted_count: int,
    sampled_counts: Mapping[Any, int],
) -> SurveyDesign:
    """Return the design, with weights whose mean over the fitted subjects is 1.

    Parameters
    ----------
    model_frame : ModelFrame
    columns : dict
        Each subject's value of the supplied `SURVEY_KEYS`.
    fitted_count : int
        The number of fitted subjects, which come first.
    sampled_counts : mapping
        `count_units_by_stratum` of the whole frame, before any subset. Without strata, it has the
        number of clusters under None.
    """
    weights = None
    if "weights" in columns:
        weights = columns["weights"].to_numpy(dtype=float)
        # Dividing by the maximum first keeps the sum from overflowing.
        weights = weights / weights[:fitted_count].max()
        weights /= np.sort(weights[:fitted_count]).mean()  # sorted, to be independent of row order
    clusters = _encode_labels(columns.get("clusters"))
    strata = _encode_labels(columns.get("strata"))
    if clusters is not None and np.ptp(clusters[:fitted_count]) == 0:
        raise InputError(
            f"{model_frame.format_key('clusters')} is the same for every subject, so there is "
            "nothing to resample. Omit it."
        )
    design = SurveyDesign(weights, clusters, strata)
    if strata is not None:
        if clusters is not None:
            _validate_nesting(model_frame, columns["clusters"], clusters, strata)
        _, first_subjects = np.unique(strata, return_index=True)
        labels = columns["strata"].iloc[first_subjects]
        sampled_by_stratum = np.array([sampled_counts.get(label, 0) for label in labels])
        # The units that were sampled, minus those that still have a subject.
        empty_counts = sampled_by_stratum - design.count_units(strata, 1)
        return design._replace(empty_unit_counts=empty_counts.clip(0))
    if clusters is not None:
        empty_count = sampled_counts[None] - len(np.unique(clusters))
        if empty_count > 0:
            return design._replace(empty_unit_counts=np.array([empty_count]))
    return design


def _encode_labels(values: pd.Series | None) -> Array | None:
    """Return codes from 0 that do not depend on the order of `values`.

    A label's code is the rank of its repr, which can be sorted even if the labels have mixed types.
    """
    if values is None:
        return None
    codes, labels = pd.factorize(values)
    return np.argsort(list(map(repr, labels))).argsort()[codes]


def _validate_nesting(
    model_frame: ModelFrame, labels: pd.Series, clusters: Array, strata: Array
) -> None:
    """Raise an `InputError` if a cluster lies in several strata. `labels` name the `clusters`.

    `labels` and the codes `clusters` and `strata` are (subject_count,).
    """
    is_split = pd.Series(strata).groupby(clusters).transform("nunique").to_numpy() > 1
    if is_split.any():
        names = [model_frame.key_names.get(key, key) for key in ("strata", "clusters")]
        nested = [part for name in names for part in list_key_columns(name)]
        raise InputError(
            f"The cluster {format_value(labels[is_split].iloc[0])} of "
            f"{model_frame.format_key('clusters')} lies in several strata of "
            f"{model_frame.format_key('strata')}, but each cluster must lie in one. If cluster "
            f"numbers restart in each stratum, nest them with clusters={nested!r}."
        )


def drop_zero_weight_subjects(
    model_frame: ModelFrame, diagnostics: list[Diagnostic]
) -> tuple[ModelFrame, Array]:
    """Validate the weights. Return the frame without subjects of weight 0, and its row indices.

    The indices refer to the rows of `model_frame`. The returned frame has the weights as numbers.

    Such a subject contributes nothing to the likelihood, and the fit requires positive weights.
    """
    label = model_frame.format_key("weights")
    weights = remove_categories(model_frame.keys["weights"])
    if weights.dtype == "boolean":
        weights = weights.astype("Int64")
    weights = parse_numbers(weights, label, diagnostics)
    if not is_numeric(weights):
        raise InputError(
            f"{label} must contain numbers, not {format_values(weights.dropna().unique(), 2)}."
        )
    values = to_floats(weights)
    is_invalid = (values < 0) | np.isinf(values)
    if is_invalid.any():
        raise InputError(
            f"{label} must be finite and not negative; got {format_value(values[is_invalid][0])} "
            f"in row {format_values(model_frame.index[is_invalid])}."
        )
    subject, ids = factorize_subjects(model_frame.keys["groups"])
    is_zero = reduce_to_subjects(pd.Series(values), subject, ids, label).to_numpy() == 0
    if is_zero.any():
        if is_zero.all():
            raise InputError(f"{label} is 0 for every subject.")
        text = f"Excluded: {format_count(int(is_zero.sum()), 'subject')} with a weight of 0."
        diagnostics.append(Diagnostic("zero weight", "", text))
    # A row without an id has the subject -1, which selects the appended False, so it is retained.
    rows = np.flatnonzero(~np.r_[is_zero, False][subject])
    model_frame = replace(model_frame, keys=model_frame.keys.assign(weights=weights))
    return model_frame.take_rows(rows), rows
