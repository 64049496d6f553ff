"""The record of a fit's bootstrap replicates, and the diagnostics that describe it.

A *replicate* is the vector of reported parameters (those of ``results.params``) refitted to one
resample. `metadata.df_resampling` is the number of resampled subjects or clusters minus the number
of strata. A `Diagnostic` takes a topic, a warning class ("" for a note only) and a message.
"""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .._data.metadata import ModelMetadata
from .._data.resampling import ResamplingScheme
from .._diagnostics import Diagnostic, format_count
from .._typing import Array

_MIN_RESAMPLING_DF = 9  # a heuristic: warn of fewer than 10 subjects or clusters in one stratum
#: The summary's sentence for each start strategy. Saved files contain the keys.
_START_STRATEGIES = {
    "rivals": "Each refit starts from the estimate, or from a competing local maximum that fits "
    "the resample better.",
    "estimate": "Each refit starts from the estimate.",
    "newton": "Each refit takes a few Newton steps from the estimate, as validated by a pilot.",
    "search": "Each refit runs a full multistart search.",
    "climb": "Each refit starts only from the estimate, which ignores the choice among local "
    "maxima and can make the intervals too narrow.",
}


@dataclass(frozen=True, eq=False)
class BootstrapReplicates:
    """The parameters that were refitted to each resample, including the refits that failed.

    Attributes
    ----------
    values : ndarray of shape (resample_count, parameter_count)
        The reported parameters. They are NaN in a replicate that failed.
    is_converged, has_changed_maximum : ndarray of shape (resample_count,)
        Whether each refit converged, and whether it has a state or a class that resembles none of
        the estimate's.
    failure_reasons : list of str
        Why each replicate failed, or "" if it did not.
    resampling : ResamplingScheme
    start_strategy : str
        How each refit found its maximum: a key of `_START_STRATEGIES`.
    effective_sizes : ndarray of shape (parameter_count,)
        The effective sample size of each free initial or transition probability, and the time at
        risk of each rate. Otherwise NaN.
    diagnostics : tuple of Diagnostic
        What the bootstrap detected about the fit or the data.
    remedies : dict
        The remedy for each of `failure_reasons`.
    """

    values: Array
    is_converged: Array
    has_changed_maximum: Array
    failure_reasons: list[str]
    resampling: ResamplingScheme
    start_strategy: str
    effective_sizes: Array
    diagnostics: tuple[Diagnostic, ...]
    remedies: dict[str, str]

    @property
    def is_usable(self) -> Array:
        """The mask of the replicates that did not fail."""
        return np.array([not reason for reason in self.failure_reasons])

    @property
    def has_standard_errors(self) -> bool:
        """Whether at least two replicates are usable."""
        return bool(self.is_usable.sum() > 1)

    @property
    def has_local_refits(self) -> bool:
        """Whether every refit started from the estimate, although other maxima may compete.

        Only replicates from files of format 1 have this strategy.
        """
        return self.start_strategy == "climb"

    def is_paired_with(self, other: BootstrapReplicates) -> bool:
        """Return whether `other` has the same resamples and the same start strategy.

        Replicates with the same index can then be combined, to estimate the covariance between
        fits. The caller must ensure that both fits have the same data.
        """
        return self._settings == other._settings

    @property
    def _settings(self) -> tuple[int, str, int, bool]:
        """The settings that determine the resamples and their refits.

        `has_positive_weights` means that subjects get Dirichlet weights instead of resampling
        counts.
        """
        return (
            len(self.values),
            # Stopping early only approximates the refit from the estimate.
            self.start_strategy.replace("newton", "estimate"),
            self.resampling.seed,
            self.resampling.has_positive_weights,
        )

    def format_outcome(self, metadata: ModelMetadata) -> str:
        """Describe the resamples, the refits that ended unusually, and how each one started."""
        counts = {
            "failed": (~self.is_usable).sum(),
            "did not converge": (~self.is_converged[self.is_usable]).sum(),
            "reached a different maximum": self.has_changed_maximum[self.is_usable].sum(),
        }
        phrases = [format_resampling(metadata, self.resampling, len(self.values))]
        phrases += [f"{count} {outcome}" for outcome, count in counts.items() if count]
        return f"{'; '.join(phrases)}. {_START_STRATEGIES[self.start_strategy]}"

    def iterate_diagnostics(self, metadata: ModelMetadata) -> Iterator[Diagnostic]:
        """Yield the bootstrap's warnings and notes."""
        resample_count = len(self.values)
        failed_count = (~self.is_usable).sum()
        unconverged_count = (~self.is_converged[self.is_usable]).sum()
        yield from self.diagnostics
        yield from check_resampling(metadata, self.resampling, resample_count - failed_count)
        if failed_count:
            # Report only the three most common reasons, to keep the message short.
            reason_counts = Counter(filter(None, self.failure_reasons)).most_common(3)
            reasons = "; ".join(f"in {count}, {reason}" for reason, count in reason_counts)
            remedies = dict.fromkeys(self.remedies.get(reason, "") for reason, _ in reason_counts)
            message = (
                f"{failed_count} of {resample_count} bootstrap replicates failed and are excluded: "
                f"{reasons}. {' '.join(remedies)}"
            )
            yield Diagnostic("bootstrap failed", "BootstrapWarning", message.strip())
        if unconverged_count:
            message = (
                f"{unconverged_count} of {resample_count} bootstrap replicates did not converge "
                "within the iteration limit, and are included. Raise maxiter."
            )
            yield Diagnostic("bootstrap not converged", "BootstrapWarning", message)


def format_resampling(
    metadata: ModelMetadata, resampling: ResamplingScheme, resample_count: int
) -> str:
    """Return a phrase such as "200 resamples of whole subjects (seed 0)"."""
    unit, strata = _format_design(metadata)
    return f"{resample_count} resamples of whole {unit}s{strata} (seed {resampling.seed})"


def _format_design(metadata: ModelMetadata) -> tuple[str, str]:
    """Return the name of what is resampled, and a phrase for any strata."""
    strata = f" within {metadata.stratum_count} strata" if metadata.stratum_count > 1 else ""
    return "cluster" if metadata.cluster_count else "subject", strata


def check_resampling(
    metadata: ModelMetadata, resampling: ResamplingScheme, usable_count: int
) -> Iterator[Diagnostic]:
    """Warn of too few replicates or units. Only older files can have strata with a single unit."""
    unit, strata = _format_design(metadata)
    if usable_count > 1:
        # Check the default 95% level.
        yield from check_replicate_count(usable_count, 0.05)
    if 0 < metadata.df_resampling < _MIN_RESAMPLING_DF:
        message = (
            f"With only {format_count(metadata.sampling_unit_count, unit)}{strata} to resample, "
            "the standard errors are likely to be too small and the intervals too narrow."
        )
        yield Diagnostic("few subjects", "BootstrapWarning", message)
    if resampling.singleton_stratum_count and usable_count:
        message = (
            f"{resampling.singleton_stratum_count} of the strata contain a single {unit}, which is "
            "in every resample and adds nothing to the standard errors. Merge each with a similar "
            "stratum."
        )
        yield Diagnostic("lone strata", "BootstrapWarning", message)


def check_replicate_count(replicate_count: int, alpha: float) -> Iterator[Diagnostic]:
    """Yield a warning if the limits at level 1 - `alpha` lie beyond the extreme replicates.

    At the minimum count, each limit is the most extreme replicate. The count that is recommended
    for publication puts it at about the fifth most extreme.
    """
    # The lower limit has rank (n + 1) alpha / 2, which must be at least 1. The 1e-9 keeps rounding
    # error from raising an exact integer.
    min_count = math.ceil(2 / alpha - 1 - 1e-9)
    if replicate_count < min_count:
        message = (
            f"{replicate_count} replicates are too few for {100 * (1 - alpha):g}% intervals, which "
            f"need at least {min_count:,}, and {5 * (min_count + 1):,} or more for publication. "
            "Raise nboot."
        )
        yield Diagnostic("few replicates", "BootstrapWarning", message)
