"""Detect and explain a resample or a training fold whose designs are not of full rank.

`counts`, of shape (subject_count,), is the number of times that each subject was drawn. It has
a leading axis where there are several resamples.

A *design* is a matrix of covariates, (column_count, row_count). The "location" design is that of
the response's linear predictor. The *centered* designs are those of the scale, the initial state
probabilities and the transitions, and the "membership" design is that of the latent classes. None
of those has an intercept column, so a constant column is not identified either. The optimizer's
`Problem` has *standardized* designs, which are linear transforms of the user's.
"""

from typing import NamedTuple

import numpy as np

from .._data.dataset import Dataset
from .._data.design.collinearity import find_collinear_columns
from .._data.metadata import ModelMetadata
from .._diagnostics import format_values
from .._hmm.component import Standardization
from .._hmm.panel import CENTERED_DESIGNS
from .._optimize.problem import Problem
from .._typing import Array

NOT_FINITE_REASON = "the estimates were not finite"


class FitFailure(NamedTuple):
    """Why a resample cannot be fitted."""

    reason: str
    remedy: str
    is_collinear: bool = False  #: whether the cause is a level or a term that few subjects have


def find_null_spaces(problem: Problem, counts: Array) -> list[dict[str, Array]]:
    """Return the linear combinations of standardized columns that vanish in each resample.

    `counts` is (resample_count, subject_count). Each value is (nullity, column_count). Its key is
    "location" or the name of another design. Designs of full rank are omitted.
    """
    panel = problem.panel
    model = problem.model
    # A column that varies by both state and class is stored twice, and counts once here.
    columns = panel.distinct_columns
    # Each design is paired with `counts`, repeated along its second axis. With one state, the
    # designs of the chain are unused, which leaves the scale's, whose granularity is "row".
    designs = {"location": (panel.design[columns], counts[:, panel.subject])}
    for name, design in panel.centered_designs.items():
        if len(design) and (model.state_count > 1 or CENTERED_DESIGNS[name] == "row"):
            designs[name] = design, panel.broadcast_to_design(counts, name)
    # The membership design is stored as (subject_count, slope_count), hence the transpose.
    if model.membership.slope_count:
        designs["membership"] = (panel.membership_design.T, counts)

    null_spaces: list[dict[str, Array]] = [{} for _ in counts]
    for name, (design, weights) in designs.items():
        grams = (design * weights[:, None]) @ design.T
        if name != "location":
            # Centering in the resample turns a constant into 0. The floor prevents 0 / 0.
            sums = (weights @ design.T)[..., None]
            grams -= sums * sums.mT / weights.sum(axis=1).clip(1e-300)[:, None, None]
        # Standardized columns give eigenvalues of order 1, so an absolute tolerance identifies 0.
        eigenvalues, eigenvectors = np.linalg.eigh(grams / design.shape[1])
        is_null = eigenvalues < 1e-11
        for index in np.flatnonzero(is_null.any(axis=1)):
            basis = eigenvectors[index].T[is_null[index]]
            if name == "location":  # Pad the repeated columns with zeros, to index the design.
                basis = basis @ np.eye(len(panel.design))[columns]
            null_spaces[index][name] = basis
    return null_spaces


def describe_rank_deficiency(
    dataset: Dataset, standardization: Standardization, null_spaces: dict[str, Array], counts: Array
) -> FitFailure:
    """Name the user's columns in the first of `null_spaces`, from `find_null_spaces`.

    If the user's own columns have full rank in the resample, an extreme value outside it has made
    the standardized columns numerically collinear. That is tested only for the location.
    `design_factor` and `term_factors` are the square matrices that map standardized columns to the
    user's, for the location and for each other design.
    """
    design_name, basis = next(iter(null_spaces.items()))
    is_collinear = True
    if design_name == "location":
        panel = dataset.panel
        names = dataset.metadata.design_columns
        transform = standardization.design_factor
        is_drawn = counts[panel.subject] > 0
        drawn_design = panel.design[panel.distinct_columns][:, is_drawn]
        distinct_names = [names[column] for column in panel.distinct_columns]
        is_collinear = bool(find_collinear_columns(drawn_design, distinct_names))
    else:
        names = [f"{design_name}[{name}]" for name in dataset.metadata.columns[design_name]]
        transform = standardization.term_factors[design_name]
    # The user's columns are `transform` @ the standardized ones, so a null vector v has the
    # coefficients inv(transform') v on them. Multiplying by each column's norm removes its units,
    # and a relative loading below 1e-4 is taken as rounding error.
    loadings = np.abs(np.linalg.solve(transform.T, basis.T)).max(axis=1)
    loadings *= np.linalg.norm(transform, axis=1)
    involved = np.compress(loadings > 1e-4 * loadings.max(), names).tolist()
    # The intercept is named only if no other column is involved.
    slopes = [name for name in involved if name != "Intercept"]
    column_list = format_values(dict.fromkeys(slopes or involved))
    if is_collinear:
        return FitFailure(
            f"{column_list} was constant or collinear among the subjects drawn",
            "Merge or remove factor levels and terms that few subjects have.",
            is_collinear=True,
        )
    return FitFailure(
        f"{column_list} has a value so extreme that it could not be fitted without that subject",
        "Check that value, and correct it or transform the column.",
    )


def describe_single_unit(metadata: ModelMetadata) -> FitFailure:
    """Return the failure of a bootstrap that has only one subject or cluster in each stratum.

    Every resample would then equal the data. The unit is the cluster if the model has clusters.
    """
    noun = "cluster" if metadata.cluster_count else "subject"
    scope = " in each stratum" if metadata.stratum_count > 1 else ""
    return FitFailure(
        f"there was only one {noun} to draw{scope}",
        "The bootstrap draws whole subjects or clusters, so it needs many of them.",
    )
