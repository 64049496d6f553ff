"""The marginal regression of all subjects' responses, observed and imputed, on covariates.

It solves the estimating equation in which each row's response is replaced by that row's components
of the population's distribution, with their augmentation.

A *step* is the index of a visit, and a design row is one subject at one step. A *cell* is one group
at one step. A *component* is a weighted set of known responses (points) or of predictive
distributions. The *augmentation* is the doubly robust correction for dropout: components whose
weights sum to 0. A *ranked* subject, such as a dead one, counts as below or above all responses. A
*batch* is a set of bootstrap resamples on the last axis of the weights, and a *replicate* is the
coefficients in one resample. A *functional* is the mean, a proportion, or some quantiles.
`to_coefficients` and the solvers return NaN for a coefficient that has no finite estimate.
"""

from collections.abc import Iterator, Mapping, Sequence
from copy import replace
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np

from .._data.study.visit_times import find_visit
from .._diagnostics import Diagnostic, attach_to_errors, emit_warnings, format_count, format_values
from .._typing import Array
from ..exceptions import InputError
from .assumptions import describe_ties
from .diagnostics import check_analysis, check_imputed_covariates
from .distribution import Component, Distribution
from .estimand import validate_no_late_entry
from .estimator import Batch
from .quantile_regression import QuantileRegression
from .regression_design import RegressionDesign, build_regression_design, parse_regression_formula
from .regression_solvers import OrthogonalDesign
from .statistic import Statistic

_MAX_FAILED_PROPORTION = 0.05  # of the replicates, if a coefficient is to have a standard error


@dataclass(frozen=True, eq=False)
class Regression:
    """A quantile, linear or logistic regression of all subjects' responses.

    Its coefficients are (value_count, column_count), with a row for each quantile, or else one row.

    Attributes
    ----------
    statistic : Statistic
        Its functional determines the kind of regression.
    step : int or None
        The one step that is used.
    rows : (step_count, subject_count)
        Each visit's row in the design, or -1.
    design : RegressionDesign
    is_available_case : bool
        Whether only the observed responses are used.
    """

    statistic: Statistic
    step: int | None
    rows: Array
    design: RegressionDesign
    is_available_case: bool = False

    @classmethod
    def from_formula(
        cls, statistic: Statistic, formula: Any, visit: Any, scope: Mapping[str, Any]
    ) -> Regression:
        """Fit `formula`, evaluated in `scope`, at one `visit` or if that is None at all visits.

        Unless the design is saturated in groups and visits, the imputation model is refitted with
        any of its terms that it lacks. Raise `InputError` if a coefficient has no finite estimate.
        """
        _validate_statistic(statistic)
        analysis = statistic.analysis
        diagnostics: list[Diagnostic] = []
        step = None if visit is None else find_visit(statistic.study, visit)
        is_used = _find_used_visits(statistic, step)
        # Number the used visits in row-major order, which is that of `np.nonzero`.
        rows = np.where(is_used, is_used.cumsum().reshape(is_used.shape) - 1, -1)
        step_index, subject_index = np.nonzero(is_used)
        with attach_to_errors(diagnostics):
            model_frame, scope = parse_regression_formula(analysis, formula, scope, diagnostics)
            design = build_regression_design(analysis, model_frame, subject_index, step_index)
        # An imputation model that lacks a term can bias that term's coefficient towards 0. A
        # saturated design (`_cell_design`) needs only the group effects, which the model has.
        if cls(statistic, step, rows, design)._cell_design is None:
            term_sizes = {term: len(names) for term, names in design.terms.items()}
            analysis = analysis.add_terms(term_sizes, scope, per_visit=step is not None)
        if analysis.estimator is not statistic.estimator:  # `future` now sets the added covariates.
            design = build_regression_design(analysis, model_frame, subject_index, step_index)

        diagnostics += design.diagnostics + check_analysis(analysis)
        emit_warnings(
            diagnostic for diagnostic in diagnostics if diagnostic not in statistic.diagnostics
        )
        # The new analysis has its own diagnostics of imputed covariates, so drop the original ones.
        superseded = list(check_imputed_covariates(statistic.analysis))
        diagnostics += [
            diagnostic for diagnostic in statistic.diagnostics if diagnostic not in superseded
        ]
        statistic = replace(statistic, analysis=analysis, diagnostics=diagnostics)

        regression = cls(statistic, step, rows, design)
        # A mask of shape (value_count, column_count).
        is_infinite = np.isnan(regression.estimate) | regression._find_separated()
        if is_infinite.any():
            raise InputError(
                f"regression has no finite estimate of {regression._format_names(is_infinite)}: "
                f"{regression._failure_cause}"
            )
        return regression

    @cached_property
    def is_tied(self) -> bool:
        """Whether the coefficients move in jumps, as those of a quantile of integers do.

        `describe_ties` yields a note only if many responses share one value.
        """
        is_quantile = self.statistic.functional.kind == "quantile"
        return is_quantile and any(describe_ties(self.statistic.analysis))

    # Coefficients

    @cached_property
    def estimate(self) -> Array:
        """The coefficients in the original sample, with NaN where they are not finite."""
        # `sample_batch` has the original sample as its only resample.
        return self._fit_batch(self.statistic.estimator.sample_batch, None)[..., 0]

    @cached_property
    def resampled(self) -> tuple[Array | None, list[Diagnostic]]:
        """Any complete replicates, (replicate_count, value_count * column_count), and warnings.

        A coefficient that gets no standard error is NaN in all of them. The warnings report those
        coefficients, and the excluded replicates.
        """
        # This calls the function on every batch, and moves the resamples to the first axis.
        _, replicates = self.statistic.analysis.bootstrap.evaluate_statistic(
            lambda batch: self._fit_batch(batch, self.estimate)
        )
        if replicates is None:
            return None, []
        cause = "a resample lacks a rare level"
        cause += "." if self.statistic.functional.kind == "mean" else f", or {self._failure_cause}"
        is_often_missing = np.isnan(replicates).mean(axis=0) > _MAX_FAILED_PROPORTION
        # Each mask of the coefficients that get no standard error, with the reason.
        exclusions = [
            (
                is_often_missing,
                f"since over {_MAX_FAILED_PROPORTION:.0%} of the replicates have no finite "
                f"estimate: {cause}",
            ),
            (
                self._find_single_unit_dependence(),
                "which depends on a group with one observed response at a visit.",
            ),
            (
                self._find_constant(replicates),
                "which is the same in every replicate, as when responses are tied. Use mean() or "
                "share().",
            ),
        ]
        is_withheld = np.zeros(self.estimate.shape, bool)
        messages = []
        for mask, reason in exclusions:
            if (is_new := mask & ~is_withheld).any():
                messages.append(
                    f"There is no standard error of {self._format_names(is_new)}, {reason}"
                )
            is_withheld |= mask
        has_failed = np.isnan(replicates[:, ~is_withheld]).any(axis=1)
        if has_failed.any():
            failed = format_count(has_failed.sum(), "replicate")
            messages.append(f"Excluded: {failed} with no finite estimate, where {cause}")
        complete = np.where(is_withheld, np.nan, replicates[~has_failed])
        diagnostics = [Diagnostic("replicates", "BootstrapWarning", text) for text in messages]
        return complete.reshape(-1, self.estimate.size), diagnostics

    @cached_property
    def _basis(self) -> OrthogonalDesign:
        """The design matrix in orthogonal coordinates."""
        return OrthogonalDesign.from_matrix(self.design.matrix)

    @cached_property
    def _cell_design(self) -> Array | None:
        """The design's row in each group and visit, or None unless the design is saturated.

        A saturated design is constant within these cells and has one column for each, so this is
        square.
        """
        cell_rows = []
        # `members` has the subject indices of one group.
        for step_rows, members in product(self.rows, self.statistic.estimator.status.members):
            rows = step_rows[members]
            if (rows >= 0).any():
                cell_matrix = self.design.matrix[rows[rows >= 0]]
                if np.ptp(cell_matrix, axis=0).any():
                    return None
                cell_rows.append(cell_matrix[0])
        return np.array(cell_rows) if len(cell_rows) == len(self.design.names) else None

    def _iterate_distributions(self, batch: Batch) -> Iterator[Distribution]:
        """Yield the distributions of the groups and visits that are used.

        Both branches yield them by step and then by group, which is the order of `_cell_design`.
        `build_observed` has only the observed responses, with their sampling weights.
        """
        estimator = self.statistic.estimator
        is_used = estimator.status.sum_by_group(self.rows >= 0) > 0
        if self.is_available_case:
            return (
                estimator.create_distribution_builder(batch, group, step).build_observed()
                for step, group in np.argwhere(is_used.T).tolist()
            )
        distributions = estimator.iterate_distributions(batch, np.flatnonzero(is_used.any(axis=0)))
        return (
            distribution
            for distribution in distributions
            if is_used[distribution.group, distribution.step]
        )

    def _fit_batch(self, batch: Batch, estimates: Array | None) -> Array:
        """Return the coefficients, (value_count, column_count, batch_size).

        `estimates` is None for the original sample, and otherwise is that sample's coefficients.
        """
        functional = self.statistic.functional
        # A saturated design reproduces each cell's quantile, so it needs no iterative solver.
        if functional.kind == "quantile" and self._cell_design is not None:
            return self._fit_saturated(batch, self._cell_design)
        components = [
            (self.rows[distribution.step, component.subject], component)
            for distribution in self._iterate_distributions(batch)
            for component in distribution.components
        ]
        totals, row_weights = self._sum_by_row(components)
        if functional.kind == "mean":
            return self._basis.fit_least_squares(totals, row_weights)[None]
        if functional.is_proportion:
            return self._basis.fit_logistic(totals, row_weights)[None]
        problem = QuantileRegression.from_components(self._basis, components, row_weights)
        if estimates is None:
            return problem.fit_sample(functional.values)
        return problem.fit_resamples(functional.values, estimates, self.is_tied)

    def _fit_saturated(self, batch: Batch, cell_design: Array) -> Array:
        """Return the coefficients that reproduce the quantiles of each group and visit.

        They solve ``cell_design @ coefficients = quantiles``, and have the shape (value_count,
        column_count, batch_size). A coefficient is NaN only if it involves a cell whose quantile is
        not finite.
        """
        measure = self.statistic.functional.measure_distribution
        quantiles = np.stack(list(map(measure, self._iterate_distributions(batch))), axis=1)
        inverse = np.linalg.inv(cell_design)
        # Which cells each coefficient depends on, ignoring the rounding error of the inverse.
        is_involved = np.abs(inverse) > 1e-10 * np.abs(inverse).max(axis=1, keepdims=True)
        is_finite = np.isfinite(quantiles)
        coefficients = (inverse * is_involved) @ np.where(is_finite, quantiles, 0)
        return np.where(is_involved @ ~is_finite, np.nan, coefficients)

    def _sum_by_row(self, components: Sequence[tuple[Array, Component]]) -> tuple[Array, Array]:
        """Return each row's weighted sum of means or probabilities, and its total weight.

        Both are (row_count, batch_size), and for a quantile the first is 0. Each of `components` is
        paired with its subjects' design rows. Its weights are (subject_count, distribution_count,
        batch_size): in the augmentation, a subject has one forecast distribution for each length of
        its history. `np.vecmat` sums over that axis.
        """
        functional = self.statistic.functional
        batch_size = components[0][1].weights.shape[2]
        totals, weights = np.zeros((2, len(self.design.matrix), batch_size))
        for rows, component in components:
            weights[rows] += component.weights.sum(axis=1)
            if functional.kind != "quantile":
                values = functional.compute_values(component)
                totals[rows] += np.vecmat(values.astype(float), component.weights)
        # The augmentation's weights cancel. What is only their rounding error becomes exactly 0.
        weights[weights <= 1e-11 * weights.max()] = 0
        return totals, weights

    # Failures

    def _find_separated(self) -> Array | bool:
        """Return the mask of the logistic coefficients that the known responses make infinite.

        The imputation model's tails would give them a finite value, and a small standard error.
        """
        if not self.statistic.functional.is_proportion:
            return False
        batch = self.statistic.estimator.sample_batch
        # `distribution.known` has the observed responses and the ranked subjects, and nothing
        # imputed.
        known = [
            (self.rows[distribution.step, points.subject], points)
            for distribution in self._iterate_distributions(batch)
            for points in distribution.known
        ]
        totals, weights = self._sum_by_row(known)
        # Least squares fails only for lack of data, so a logistic failure elsewhere is separation.
        is_identified = ~np.isnan(self._basis.fit_least_squares(totals, weights))
        return (is_identified & np.isnan(self._basis.fit_logistic(totals, weights))).T

    def _find_constant(self, replicates: Array) -> Array:
        """Return the mask of the coefficients that equal their estimate in all `replicates`."""
        # A change is measured against the largest term of the fit, in each coefficient's own units.
        # One under 1e-5 of that is taken as numerical error.
        scales = self._basis.column_scales
        magnitudes = np.abs(self.estimate * scales).max(axis=1, keepdims=True) / scales
        has_moved = np.abs(replicates - self.estimate) > 1e-5 * magnitudes
        return ~has_moved.any(axis=0)

    def _find_single_unit_dependence(self) -> Array:
        """Mask the columns that need a group and visit whose own estimate has no interval.

        Such a cell depends on one resampling unit, so the bootstrap cannot measure its variance.
        The coefficients that need it are those that become unidentified when its rows get a weight
        of 0. The result is (column_count,).
        """
        analysis = self.statistic.analysis
        # The mask of those cells, (group_count, step_count). `group_index` expands it to subjects.
        has_no_variance: Array = analysis.bootstrap.has_no_variance
        is_excluded: Array = has_no_variance[analysis.estimand.group_index].T[self.rows >= 0]
        if self.is_available_case or not is_excluded.any():
            return np.zeros(len(self.design.names), bool)
        return self._basis.find_unidentified(1.0 - is_excluded[:, None])[:, 0]

    def _format_names(self, mask: Array) -> str:
        """List the coefficients in `mask`, with their quantile levels, for a message."""
        names = format_values(self.design.names[mask.any(axis=0)])
        if self.statistic.functional.kind != "quantile":
            return names
        levels = np.array(self.statistic.functional.values)
        return f"{names} at q = {format_values(levels[mask.any(axis=1)])}"

    @property
    def _failure_cause(self) -> str:
        """The cause of an infinite quantile or logistic coefficient, and its remedy."""
        if self.statistic.functional.kind == "quantile":
            return (
                "the quantile lies among the dead, or other ranked subjects, for some values of "
                "the covariates. Use a quantile further from them, or share()."
            )
        return (
            "the covariates separate the known responses, so that some subjects have a probability "
            "of 0 or 1. Merge levels, remove a term, or move the threshold."
        )


def _validate_statistic(statistic: Statistic) -> None:
    """Raise `InputError` if `statistic` involves late entry, `adjust` or `since`.

    Late entry is a subject whose observation starts after the first visit. `adjust` reweights the
    groups to balance covariates. `since` subtracts the statistic at `start_step`.
    """
    validate_no_late_entry(statistic.analysis.dataset, "regression")
    if statistic.estimand.balance:
        raise InputError("regression adjusts by its own formula. Move the terms of adjust there.")
    if statistic.visit_weights is not None or statistic.functional.is_range:
        raise InputError(
            "regression needs each subject's response, which average_visits() and "
            "subtract_quantiles() do not have. Call it before those, and combine its coefficients."
        )
    if statistic.start_step is not None:
        raise InputError(
            "regression needs each subject's response, which since() does not have. For each "
            "subject's change, pass change_from to population."
        )


def _find_used_visits(statistic: Statistic, step: int | None) -> Array:
    """Return the visits that are rows of the regression, (step_count, subject_count).

    A group is omitted from a visit at which its estimate is NaN because no response was observed.

    `is_unobserved` marks those groups and visits. Raise `InputError` if no row remains, or if
    deaths are ranked and a selected visit has no estimate of survival (`is_survival_unknown`).
    """
    estimator = statistic.estimator
    estimand = statistic.estimand
    study = statistic.study
    follow_up = study.follow_up_intervals
    steps = np.arange(study.step_count)
    # These are the observed, imputed and ranked visits. They omit the dead, even if ranked.
    is_used: Array = estimator.status.is_counted
    if estimand.ranks_deaths:
        # `stop_step` is the first visit at which a subject is dead or censored.
        is_dead = follow_up.died & (steps[:, None] >= follow_up.stop_step)
        is_used = is_used | (is_dead & estimand.is_included)
    is_selected = study.is_reported if step is None else steps == step
    is_used = is_used & is_selected[:, None] & ~estimator.is_unobserved[estimand.group_index].T
    if not is_used.any() or estimator.is_survival_unknown[:, is_selected].any():
        raise InputError(
            "regression: a visit has no subject under observation in some group. Choose another "
            "with visit=."
        )
    return is_used
