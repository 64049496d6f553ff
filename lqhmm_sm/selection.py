"""The results of fitting a grid of models. A model's size is the pair (states, classes).

A `ModelGrid` has, by size, the `estimates`, any cross-validation scores, and the message of each
failure. A *diagnostic* is a message with a short `topic`, and a warning `category` that is empty if
only the summary shows it. An estimate's `data_diagnostics` are those about the data rather than the
solution. A *slope* is a fixed effect other than the intercept.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd
lazy from matplotlib.axes import Axes
lazy from matplotlib.figure import Figure

from ._data.specification import ModelSpec
from ._diagnostics import Diagnostic
from ._fit.grid_search import ModelSize
from ._fit.select import ModelGrid
from ._reporting.comparison_plots import plot_params_by_size, plot_selection, select_counts
from ._reporting.comparison_reports import summarize_selection
from ._reporting.tables import Report
from ._typing import States
from ._validation import validate_choice, validate_class_count, validate_states
from .exceptions import InputError, LQHMMError
from .results import LQHMMResults

_FIT_STATISTICS = ("llf", "k_params", "aic", "bic", "icl", "entropy")  # of `LQHMMResults`
_CV_CRITERIA = ("cv_llf", "cv_loss")
_ZERO_EFFECT_TOLERANCE = 1e-8  # relative to the median gap between distinct responses


class SelectionResults:
    """The results of `LQHMM.select`.

    Attributes
    ----------
    table : DataFrame
        It is indexed by ``states`` and ``classes``. The columns are ``llf``, ``k_params``, ``aic``,
        ``bic``, ``icl``, ``entropy``, ``converged`` and ``warnings``. With cross-validation, it
        also has ``cv_llf``, the total held-out log-likelihood, and ``cv_loss``, the mean check loss
        of the held-out one-step-ahead predictions. A model that failed has NaN, and ``warnings``
        gives the cause.
    results : dict
        The `LQHMMResults` of each model that was fitted, as ``results[states, classes]``.
    criterion : str
        The column of `table` that selects `best`.
    """

    def __init__(
        self,
        sizes: list[ModelSize],
        results: dict[ModelSize, LQHMMResults],
        grid: ModelGrid,
        criterion: str,
    ) -> None:
        """Tabulate the models of `sizes`. `results` has only those that were fitted."""
        self._results = results
        self._first_results = next(iter(results.values()))
        self._failures = grid.failures
        self._table = _tabulate_models(sizes, results, grid)
        self.criterion = criterion
        # The user may edit these copies.
        self.table = self._table.copy()
        self.results = dict(results)
        # This check needs the data, which a later `remove_data` may discard.
        self._edge_diagnostics = list(self._check_edges())

    def __repr__(self) -> str:
        return str(self.summary())

    @property
    def _best_size(self) -> ModelSize | None:
        """The size of the best model, or None if no model has a value of the criterion."""
        scores = self._table[self.criterion].dropna()
        if scores.empty:
            return None
        return scores.idxmax() if self.criterion == "cv_llf" else scores.idxmin()

    @property
    def best(self) -> LQHMMResults:
        """The model with the lowest value of the criterion, or with the highest ``cv_llf``."""
        if self._best_size is None:
            # Every model has failed, in the fit or in cross-validation. Report the first message.
            cause = next(iter(self._failures.values()))
            raise LQHMMError(f"No model has a {self.criterion}. {cause}")
        return self._results[self._best_size]

    @property
    def params(self) -> pd.DataFrame:
        """The fixed effects, indexed by ``states`` and ``classes``. A failed model has NaN.

        So does an effect that a model lacks, such as an intercept that varies by state.
        """
        rows: list[dict[str, float]] = [
            self._results[size].fe_params.to_dict() if size in self._results else {}
            for size in self._table.index
        ]
        return pd.DataFrame(rows, self._table.index.copy(), dtype=float)

    def summary(self) -> Report:
        """Summarize the table, with the best model marked.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        first = self._first_results
        # The table omits the diagnostics about the data, since most models would repeat them.
        data_diagnostics = self.best._fit.estimate.data_diagnostics if self._best_size else ()
        diagnostics = [*data_diagnostics, *self._edge_diagnostics]
        return summarize_selection(
            first._spec, first.q, self._table, self.criterion, self._best_size, diagnostics
        )

    def plot(self, ax: Axes | None = None) -> Figure:
        """Plot each model's difference from the best value of the criterion, by states and classes.

        If the differences are large, the scale is logarithmic away from 0.

        Parameters
        ----------
        ax : Axes, optional
            The axes to draw on. The default is a new figure.

        Returns
        -------
        Figure
        """
        return plot_selection(self._table[self.criterion], self._best_size, ax)

    def plot_params(self, fig: Figure | None = None) -> Figure:
        """Plot each fixed effect against the states, with a line for each number of classes.

        Parameters
        ----------
        fig : Figure, optional
            The figure to draw on. The default is a new one.

        Returns
        -------
        Figure
        """
        slopes = self.params.drop(columns="Intercept", errors="ignore")
        if slopes.empty:
            raise InputError("The model has no fixed slopes to plot.")
        return plot_params_by_size(slopes, self._best_size, fig)

    def _check_fits(self) -> Iterator[Diagnostic]:
        """Yield the warnings of `LQHMM.select`.

        They cover every failure and every lack of convergence, and all the diagnostics of the best
        model. The table lists those of the other models.
        """
        subject_count = self._first_results.n_groups
        # BIC's penalty for a parameter is log(subject_count), and AIC's is 2. With one subject, BIC
        # counts rows instead.
        if self.criterion in ("bic", "icl") and 0 < np.log(subject_count) < 2:
            message = (
                f"BIC counts subjects, and with {subject_count} it penalizes a parameter less than "
                "AIC does, so it tends to select too large a model. Use criterion='aic', or cv=."
            )
            yield Diagnostic("few subjects", "FitWarning", message)
        for size in self._table.index:
            label = f"states={size[0]!r}, dropout_classes={size[1]}"
            if size in self._failures:
                yield Diagnostic("failed", "FitWarning", f"{label}: {self._failures[size]}")
            if size not in self._results:
                continue
            is_best = size == self._best_size
            for diagnostic in self._results[size]._fit.estimate.diagnostics:
                if is_best or diagnostic.category == "ConvergenceWarning":
                    yield diagnostic.add_prefix(label)
            if is_best and _has_only_zero_slopes(self.best):
                message = (
                    f"{label}: {self.criterion} prefers a fit whose slopes are all exactly 0. Its "
                    "quantiles coincide with tied responses, which inflates its likelihood. Add "
                    "uniform jitter of the width of their rounding, and select again."
                )
                yield Diagnostic("tied responses", "FitWarning", message)

    def _check_edges(self) -> Iterator[Diagnostic]:
        """Report where the best model is at an end of a range that could be extended.

        A better model may then lie outside the grid. An end is not reported if the next number is
        invalid, such as 0 classes. Axis 0 of a size is the states, and axis 1 the classes.
        """
        best_size = self._best_size
        if best_size is None:
            return
        for axis, argument in enumerate(("states", "dropout_classes")):
            # The sorted numbers that were tried, without "continuous".
            counts = select_counts(self._table.index.unique(axis))
            count = best_size[axis]
            if len(counts) < 2 or count not in (counts[0], counts[-1]):
                continue
            is_smallest = count == counts[0]
            next_size = list(best_size)
            next_size[axis] += -1 if is_smallest else 1
            if _is_valid_size(self.best._spec, *next_size):
                message = (
                    f"The best model is on the edge of the grid: {argument}={count} is the "
                    f"{'fewest' if is_smallest else 'most'} that was tried. Try "
                    f"{argument}={next_size[axis]} too."
                )
                yield Diagnostic("edge of the grid", "", message)


def resolve_criterion(criterion: str | None, fold_count: int | None, states: list[States]) -> str:
    """Apply the default criterion, and check that it is available and can compare the models.

    `states` is the grid's values of that argument. It is *mixed* if it has both numbers of hidden
    states and "continuous", the latent AR(1) process. `fold_count` is None without
    cross-validation.
    """
    is_mixed = "continuous" in states and len(states) > 1
    if criterion is None:
        criterion = "cv_llf" if is_mixed else "aic"
    validate_choice("criterion", criterion, ("aic", "bic", "icl", *_CV_CRITERIA))
    uses_cv = criterion in _CV_CRITERIA
    if is_mixed and not (fold_count and uses_cv):
        raise InputError(
            "A latent AR(1) process has priors, so its number of parameters cannot be compared "
            "with that of hidden states. Pass cv=5, with the criterion 'cv_llf' or 'cv_loss'."
        )
    if uses_cv and not fold_count:
        raise InputError(f"criterion={criterion!r} needs folds. Pass their number, as in cv=5.")
    return criterion


def _tabulate_models(
    sizes: list[ModelSize], results: dict[ModelSize, LQHMMResults], grid: ModelGrid
) -> pd.DataFrame:
    """Return `SelectionResults.table`, with a row for each of `sizes`.

    The column "warnings" has the topics of the diagnostics about each solution, and any failure. A
    model can have both results and a failure, if its cross-validation failed.
    """
    rows = []
    for size in sizes:
        row = dict(grid.cv_scores.get(size, {}), converged=False)
        messages = []
        if size in results:
            estimate = grid.estimates[size]
            row |= {name: getattr(results[size], name) for name in (*_FIT_STATISTICS, "converged")}
            messages = [
                diagnostic.topic
                for diagnostic in estimate.diagnostics
                if diagnostic not in estimate.data_diagnostics
            ]
        if size in grid.failures:
            messages.append(grid.failures[size])
        rows.append({**row, "warnings": "; ".join(messages)})
    index = pd.MultiIndex.from_tuples(sizes, names=["states", "classes"])
    cv_columns = _CV_CRITERIA if grid.cv_scores else ()
    return pd.DataFrame(rows, index, [*_FIT_STATISTICS, *cv_columns, "converged", "warnings"])


def _has_only_zero_slopes(results: LQHMMResults) -> bool:
    """Return whether there are fixed slopes, and none has an effect over its covariate's range.

    With heavily tied responses, a flat fit through the tied values can maximize the Laplace
    likelihood. Each effect is compared with the median gap between distinct responses, so that the
    test does not depend on the units.
    """
    model = results.model
    slopes = results.fe_params.drop("Intercept", errors="ignore")
    ranges = pd.Series(np.ptp(model.exog, axis=0), model.exog_names)[slopes.index]
    response_gaps = np.diff(np.unique(model.endog))
    is_zero = slopes.abs() * ranges < _ZERO_EFFECT_TOLERANCE * np.median(response_gaps)
    return len(slopes) > 0 and bool(is_zero.all())


def _is_valid_size(spec: ModelSpec, states: States, class_count: int) -> bool:
    """Return whether the limits and the data allow `spec` with this size.

    `resize_model` rebuilds the specification with those numbers, and raises if it cannot. It fits
    nothing.
    """
    try:
        spec.resize_model(validate_states(states), validate_class_count(class_count))
    except InputError:
        return False
    return True
