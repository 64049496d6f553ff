"""The names and counts that describe a model's data. They remain after `remove_data`.

A *design* is the matrix of one formula. The *location* design stacks the "fixed", "state" and
"class" designs, whose coefficients are shared, vary by hidden state, and vary by latent dropout
class. The "membership" design predicts that class. The "scale", "initial" and "transition" designs
are *centered* to a mean of 0. A *step* is one transition of the latent process.
"""

from dataclasses import dataclass
from typing import Any

from .._diagnostics import Diagnostic


@dataclass(frozen=True)
class ModelMetadata:
    """What summaries and parameter labels need to know about the data.

    Attributes
    ----------
    response_name : str
    columns : dict
        The column names of the "fixed", "state", "class", "membership", "scale", "initial" and
        "transition" designs. Each has an entry, even if it is empty.
    terms : dict
        For each of those designs, the columns of each term.
    lead_index : int
        The membership column whose coefficient's sign orders the classes. Reversing the classes and
        the signs gives the same likelihood, so one sign is fixed by convention.
    nobs, subject_count : int
        The numbers of fitted rows and subjects.
    row_count_range : list of int
        The minimum and the maximum number of rows of a subject.
    step : str
        The length of a step, as a summary shows it.
    key_labels : dict
        The user's names for the key arguments, such as "groups", "time" and "weights". A key that
        was not supplied has no entry.
    diagnostics : tuple of Diagnostic
    centers : dict
        For each centered design, the mean of each column.
    factor_contrasts : dict
        For each fixed term that is one factor, its levels as text, and its contrast matrix as
        nested lists.
    cluster_count, stratum_count : int
        0 if none were supplied.
    disposition : dict
        Each "visit" as text, and the number of subjects with each status there, such as "observed"
        or "dead". It is empty unless the user supplied planned visits or follow-up times.
    time_unit : str
        In continuous time, the unit of time of the rates. Otherwise it is empty.
    """

    response_name: str
    columns: dict[str, list[str]]
    terms: dict[str, dict[str, list[str]]]
    lead_index: int
    nobs: int
    subject_count: int
    row_count_range: list[int]
    step: str
    key_labels: dict[str, str]
    diagnostics: tuple[Diagnostic, ...]
    centers: dict[str, list[float]]
    factor_contrasts: dict[str, tuple[list[str], list[list[float]]]]
    cluster_count: int
    stratum_count: int
    disposition: dict[str, list[Any]]
    time_unit: str

    @property
    def design_columns(self) -> list[str]:
        """The columns of the location design."""
        return self.columns["fixed"] + self.columns["state"] + self.columns["class"]

    @property
    def sampling_unit_count(self) -> int:
        """The number of units that a resample draws from: clusters, or else subjects."""
        return self.cluster_count or self.subject_count

    @property
    def df_resampling(self) -> int:
        """The design degrees of freedom: the number of sampling units minus that of strata.

        This is the usual count for a survey design. A sample without strata is one stratum.
        """
        return self.sampling_unit_count - max(1, self.stratum_count)

    @property
    def time_unit_plural(self) -> str:
        """`time_unit` with its first word in the plural, such as "days" or "units of week"."""
        noun, space, rest = self.time_unit.partition(" ")
        return f"{noun}s{space}{rest}"

    @property
    def dropout_label(self) -> str:
        """The name of the dropout time in tables and plots.

        It is the user's column, if one was supplied. By default it counts steps, except in
        continuous time.
        """
        default = "dropout time" if self.time_unit else "dropout time (steps)"
        return self.key_labels.get("dropout_time", default)
