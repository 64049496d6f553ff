"""Validate that one fit is nested in another on the same data, for the likelihood-ratio test.

The *panel* is a fit's encoded data, with a *row* for each response. A *step* is a subject's time
index from 0, and a *cell* is one step of one subject. `panel.subject`, `panel.step` and
`panel.cell` give those of each row. A *design* is the model matrix of one formula.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._fit.estimate import Estimate
from .._fit.quantile_levels import is_same_quantile
from .._hmm.model import MarkovModel
from .._hmm.panel import Panel, get_row_weights
from .._typing import Array
from ..exceptions import InputError
from .fit import Fit


class ComparedFit(NamedTuple):
    """One of the two fits of a likelihood-ratio test. Workers receive copies of it.

    Attributes
    ----------
    panel : Panel
    estimate : Estimate
    model : MarkovModel
    row_order : ndarray of shape (row_count,)
        Sorts the panel's rows by subject id and step, which is an order that both fits share.
    """

    panel: Panel
    estimate: Estimate
    model: MarkovModel
    row_order: Array

    @classmethod
    def from_fit(cls, fit: Fit) -> ComparedFit:
        """Build the record. Raise InputError unless `fit` is a fitted hidden Markov model."""
        panel = fit.dataset.panel
        estimate = fit.estimate
        # The user supplied these parameters, so they maximize no likelihood.
        if estimate.origin == "given":
            raise InputError("The test needs the results of fit(), and not those of smooth().")
        # A latent AR(1) model is fitted with priors, so a larger one need not have a higher
        # likelihood.
        if not isinstance(estimate.model, MarkovModel):
            raise InputError(
                "The test needs a number of states: states='continuous' has priors, so a larger "
                "model need not fit better. Use test_dropout(), wald_test(), or select() with cv."
            )
        # `id_order` sorts the subjects by id, so its argsort is each subject's rank.
        id_ranks = fit.dataset.id_order.argsort()
        row_order = np.lexsort((panel.step, id_ranks[panel.subject]))
        return cls(panel, estimate, estimate.model, row_order)

    def extract_data(self) -> dict[str, Array]:
        """Return what both fits must share, in the shared row order, by its name in messages."""
        panel = self.panel
        order = self.row_order
        cells: Array = panel.cell[order]
        return {
            # The fits may number subjects differently, so compare only where each one ends.
            "subjects": np.diff(panel.subject[order]) != 0,
            "steps": panel.step[order],
            # The time since the previous cell, which only a model in continuous time stores.
            "times": np.zeros(1) if panel.time_gaps is None else panel.time_gaps[cells],
            "responses": panel.y[order],
            "weights": get_row_weights(panel)[order],
        }

    def extract_designs(self) -> dict[str, Array]:
        """Return each design, of shape (column_count, row_count), by its name in messages."""
        panel = self.panel
        # `panel.design` stacks the fixed, state and class designs. A fixed term of the restricted
        # model may be in any of the three in the full model, so it is compared with the whole
        # stack.
        _, state_design, class_design = panel.location_designs
        designs = {
            "covariates": panel.design,
            "state terms": state_design,
            "class terms": class_design,
        }
        # These are stored without an intercept, and may be centered. With a row of ones added,
        # their spans do not depend on the centering.
        centered_designs = {
            "membership terms": panel.membership_design[panel.subject].T,
            "scale terms": panel.scale_design,
            "initial terms": panel.initial_design[:, panel.subject],
            "transition terms": panel.transition_design[:, panel.cell],
        }
        for name, design in centered_designs.items():
            designs[name] = np.vstack([np.ones(panel.row_count), design])
        return {name: design[:, self.row_order] for name, design in designs.items()}


def _validate_same_data(full: ComparedFit, restricted: ComparedFit) -> None:
    """Raise InputError unless both fits have the same quantile level, rows and weights."""
    # A two-stage model estimates quantiles after its likelihood, which does not depend on q.
    if not (full.model.is_two_stage or is_same_quantile(full.estimate.q, restricted.estimate.q)):
        raise InputError(
            f"The models are for different quantiles: q={full.estimate.q:g} and "
            f"q={restricted.estimate.q:g} (restricted)."
        )
    prefix = "The models are not fitted to the same data:"
    # `bounds` is the floor and the ceiling at which responses are censored. Likelihoods are
    # comparable only with equal bounds, and if both are in discrete or both in continuous time.
    # Each kind of time has its own class of chain.
    has_same_bounds = full.model.emission.bounds == restricted.model.emission.bounds
    if type(full.model.chain) is not type(restricted.model.chain) or not has_same_bounds:
        raise InputError(f"{prefix} give both the same step= and the same bounds=.")
    if full.panel.row_count != restricted.panel.row_count:
        raise InputError(
            f"{prefix} they use {full.panel.row_count} and {restricted.panel.row_count} "
            "(restricted) rows. If a covariate has missing values, drop those rows before fitting "
            "either."
        )
    restricted_data = restricted.extract_data()
    for name, values in full.extract_data().items():
        # Allow only rounding error, which for the responses is relative to their range.
        scale = np.ptp(values) if name == "responses" else 1
        if not np.allclose(values, restricted_data[name], rtol=1e-12, atol=1e-10 * scale):
            raise InputError(f"{prefix} their {name} differ.")


def validate_nesting(full: ComparedFit, restricted: ComparedFit) -> None:
    """Raise InputError unless `restricted` is a special case of `full`, on the same data."""
    _validate_same_data(full, restricted)
    if violation := next(_find_violations(full, restricted), None):
        raise InputError(
            f"The restricted model is not nested in this one: it has {violation}. Call the test "
            "on the larger model, and pass the smaller."
        )


def _find_violations(full: ComparedFit, restricted: ComparedFit) -> Iterator[str]:
    """Yield the features of `restricted` that prevent nesting. Read only the first.

    The checks are lazy, and later ones assume that the earlier ones passed.
    """
    state_count = restricted.model.state_count
    if state_count > full.model.state_count:
        yield "more states"
    if restricted.model.class_count > full.model.class_count:
        yield "more classes"
    densities = restricted.model.density.name, full.model.density.name
    # The normal density is a special case of the flexible one.
    if densities[0] != densities[1] and densities != ("normal", "flexible"):
        yield "another density"
    # `sigma_count` is 1, or the number of states if each has its own error scale. Likewise, the
    # counts of transition matrices and of initial distributions are 1 or the number of classes.
    if restricted.model.emission.sigma_count > full.model.emission.sigma_count:
        yield "a scale for each state"
    chain = restricted.model.chain
    full_chain = full.model.chain
    if state_count > 1:
        if chain.matrix_count > full_chain.matrix_count:
            yield "transitions by class"
        if chain.initial_distribution_count > full_chain.initial_distribution_count:
            yield "initial probabilities by class"
    # Ordered covariate effects on the Markov chain, one for each covariate, are a special case of
    # free ones, which differ by transition.
    if chain.has_effects and not chain.has_ordered_effects and full_chain.has_ordered_effects:
        yield "free chain effects"
    # `transition_mask` marks the allowed transitions. The restricted model's states are taken to be
    # the first states of the full model.
    is_forbidden = ~full_chain.transition_mask[:state_count, :state_count]
    if (chain.transition_mask & is_forbidden).any():
        yield "transitions that the full model forbids"

    # With one state, or one class, these designs need no counterpart in the full model.
    unused_designs = [] if state_count > 1 else ["state terms", "initial terms", "transition terms"]
    if restricted.model.class_count == 1:
        unused_designs += ["class terms", "membership terms"]
    full_designs = full.extract_designs()
    for name, design in restricted.extract_designs().items():
        if name not in unused_designs and not _is_in_span(design, full_designs[name]):
            yield f"{name} that the full model lacks"
    if restricted.model.free_parameter_count >= full.model.free_parameter_count:
        yield "no fewer parameters"


def _is_in_span(vectors: Array, basis: Array) -> bool:
    """Return whether each row of `vectors` is a linear combination of the rows of `basis`.

    Rows are scaled to norm 1, so the tolerance of 1e-9 for rounding error is relative.
    """
    vectors, basis = (
        rows.T / np.linalg.norm(rows, axis=1).clip(1e-300) for rows in (vectors, basis)
    )
    residuals = vectors - basis @ np.linalg.lstsq(basis, vectors)[0]
    return bool((np.linalg.norm(residuals, axis=0) < 1e-9).all())
