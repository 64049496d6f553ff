"""The estimates and intervals that a report shows, and the tables that list them by parameter.

A parameter's *kind*, such as "fixed" or "state", determines its table. *Membership* terms are the
covariates of the model of the latent dropout classes. A *start* is one starting point of the
multistart search. A method that yields one table or none lets callers unpack it into a list.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._data.specification import ModelSpec
from .._diagnostics import Diagnostic
from .._fit.estimate import Estimate
from .._inference.distribution import BootstrapDistribution
from .._inference.replicates import BootstrapReplicates
from .tables import Table, format_fixed, format_number

_MAX_LABEL_WIDTH = 24  # a longer parameter label widens only its own table


@dataclass(frozen=True, eq=False)
class FitSummary:
    """Everything that a report shows about one fit.

    Attributes
    ----------
    spec : ModelSpec
    estimate : Estimate
    replicates : BootstrapReplicates or None
        None if ``nboot=0``.
    frame : DataFrame
        A row for each parameter, with columns coef, std_err, z, pvalue, lower and upper.
    alpha : float
        One minus the confidence level.
    distribution : BootstrapDistribution or None
        The source of the intervals in `frame`. None if too few replicates are usable.
    pvalue_diagnostics : list of Diagnostic
        The reasons for any p-values that are withheld.
    """

    spec: ModelSpec
    estimate: Estimate
    replicates: BootstrapReplicates | None
    frame: pd.DataFrame
    alpha: float
    distribution: BootstrapDistribution | None
    pvalue_diagnostics: list[Diagnostic]

    @property
    def has_intervals(self) -> bool:
        """Whether enough bootstrap replicates are usable to give intervals."""
        return self.distribution is not None

    @property
    def has_score_tests(self) -> bool:
        """Whether score tests give the p-values of the membership terms.

        A bootstrap test of those terms rejects too often. `score_bounds` has the score tests that
        replace it, and is None if the model has no membership slopes.
        """
        return self.distribution is not None and self.distribution.score_bounds is not None

    @property
    def best_start_count(self) -> int:
        """The number of starts that reached the reported maximum."""
        return sum(start.outcome == "best" for start in self.estimate.starts)

    @property
    def diagnostics(self) -> list[Diagnostic]:
        """The diagnostics of the bootstrap, the p-values and the estimate."""
        bootstrap = (
            self.replicates.iterate_diagnostics(self.spec.metadata) if self.replicates else ()
        )
        return [*bootstrap, *self.pvalue_diagnostics, *self.estimate.diagnostics]

    def build_coefficient_table(self, title: str, *kinds: str) -> Iterator[Table]:
        """Yield the regression table of the parameters of these `kinds`, if there are any."""
        is_selected = self.spec.parameter_names.mask_kinds(*kinds)
        values = self.frame[is_selected]
        # Tied responses can put an estimate or a limit at zero, up to rounding error.
        # A value below 1e-11 standard errors is shown as 0, and not in scientific notation.
        is_rounding_error = values.abs().lt(1e-11 * values["std_err"], axis=0)
        cells = values.mask(is_rounding_error, 0).map(format_number)
        cells["z"] = values["z"].map(_format_z_statistic)
        cells["pvalue"] = values["pvalue"].map(format_fixed)

        pvalue_header = "P>|z|"
        if self.distribution is not None:
            # The p-value of a percentile interval or of a score test does not depend on z.
            is_score_test = self.has_score_tests and "membership" in kinds
            is_independent_of_z = self.distribution.is_percentile[is_selected] | is_score_test
            if values["pvalue"][is_independent_of_z].notna().any():
                cells["z"] = ""
                pvalue_header = "p"
        label_width = min(self.frame.index.str.len().max(), _MAX_LABEL_WIDTH)
        headers = ["coef", "std err", "z", pvalue_header]
        # Minimum widths of the label and the six numeric columns, which align successive tables.
        return self._build_table(title, headers, cells, [label_width, 9, 8, 7, 6, 9, 9])

    def build_interval_table(
        self, title: str, header: str, values: pd.DataFrame
    ) -> Iterator[Table]:
        """Yield the table of `values`, whose columns are an estimate and its limits, if any."""
        return self._build_table(title, [header], values.map(format_number), [])

    def _build_table(
        self, title: str, headers: list[str], cells: pd.DataFrame, min_widths: list[int]
    ) -> Iterator[Table]:
        """Add the limits' headers, or show only the first column if there are no intervals.

        `cells` is formatted text, with a column for each of `headers` and then the two limits.
        Their headers are the tail probabilities, as in statsmodels: "[0.025" and "0.975]".
        """
        cells.columns = [*headers, f"[{self.alpha / 2:g}", f"{1 - self.alpha / 2:g}]"]
        if not self.has_intervals:
            cells = cells.iloc[:, :1]
        if len(cells):
            yield Table(title, ["", *cells], cells.itertuples(), min_widths=min_widths)


def _format_z_statistic(z: float) -> str:
    """Format `z` for its narrow column. It is blank if infinite, from a standard error of 0."""
    if np.isinf(z):
        return ""
    return format_number(z, 3) if abs(z) > 1e4 else format_fixed(z)
