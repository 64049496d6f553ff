"""The groups that `by` defines, and the comparisons between them.

A *group* is one combination of values of the columns `by`. In a contrast, a group's *level* is its
values in the contrasted columns (such as the treatment arm), and its *subgroup* is its values in
the columns that are held fixed (such as sex). It is compared with its *reference*: the group of the
same subgroup that has the reference level. An *unmatched* group has none.
"""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._data.study.time_values import format_time
from .._diagnostics import format_value, format_values
from .._inference.distribution import ALTERNATIVES
from .._typing import Array
from .._validation import validate_choice, validate_flag, validate_number
from ..exceptions import InputError


@dataclass(frozen=True, eq=False)
class Groups:
    """The ordered groups of subjects.

    Attributes
    ----------
    frame : DataFrame
        A row for each group, and a column for each column of `by`. Without `by`, all subjects form
        one group, and there are no columns. By default the first column is contrasted, and the
        others define the subgroups.
    default_name : str
        The name of all groups together, and so of the only group if there is no `by`.
    """

    frame: pd.DataFrame
    default_name: str = "All subjects"

    def __len__(self) -> int:
        """Return the number of groups."""
        return len(self.frame)

    @property
    def columns(self) -> list[Hashable]:
        """The names of the columns of `by`."""
        return list(self.frame)

    @property
    def names(self) -> list[str]:
        """The display name of each group, such as "trt = 1, sex = 0"."""
        return self.format_names(self.columns)

    @property
    def full_names(self) -> list[str]:
        """The names for counts of every status, which include the dead."""
        return self.format_names(self.columns, "All subjects")

    @cached_property
    def subgroup_index(self) -> Array:
        """The index of each group's subgroup, of shape (group_count,).

        The subgroups are the default ones, which all columns of `by` but the first define.
        """
        return self.factorize_columns(self.columns[1:])

    def list_values(self, columns: list[Hashable]) -> list[tuple[Any, ...]]:
        """Return each group's tuple of values in `columns`."""
        return list(map(tuple, self.frame[columns].astype(object).to_numpy()))

    def factorize_columns(self, columns: list[Hashable]) -> Array:
        """Number each group's values in `columns` in order of appearance, (group_count,)."""
        codes, _ = pd.Series(self.list_values(columns)).factorize()
        return codes

    def format_names(self, columns: list[Hashable], default: str | None = None) -> list[str]:
        """Name each group by its values in `columns`, or by `default` if there are none.

        `default` defaults to `default_name`.
        `format_time` formats any label, and omits a time of 00:00:00 from a date.
        """
        columns = [name for name in self.columns if name in columns]  # in the order of `by`
        default = self.default_name if default is None else default
        names = []
        for values in self.list_values(columns):
            pairs = zip(columns, values, strict=True)
            names.append(
                ", ".join(f"{name} = {format_time(value)}" for name, value in pairs) or default
            )
        return names

    def build_index(self, **inner_levels: Iterable[Any]) -> pd.Index:
        """Build a table's row index: the Cartesian product of the groups and `inner_levels`.

        Each keyword names a level of the MultiIndex (not of a contrast) and lists its values, as in
        ``visit=[0, 4]``. The groups vary slowest.
        """
        frame = self.frame
        for name, values in inner_levels.items():
            frame = frame.merge(pd.Series(values, name=name), how="cross")
        index = pd.MultiIndex.from_frame(frame)
        return index if index.nlevels > 1 else index.get_level_values(0)

    def build_comparison(
        self, reference: Any, within: Any = None, allow_unmatched: bool = False
    ) -> Comparison:
        """Pair each group with the reference group that has its values in the columns `within`.

        Parameters
        ----------
        reference : scalar, tuple, list or None
            A value for each contrasted column, or for the first of them. None selects the values
            of the first group.
        within : column name, list of column names, or None
            The columns that are held fixed. By default, those that `reference` does not cover.
        allow_unmatched : bool
            Whether a group that has no reference is omitted, instead of raising `InputError`.
        """
        columns = self.columns
        if len(self) == 1:
            if not allow_unmatched or reference is not None:
                raise InputError("A contrast requires two or more groups. Define them with by=.")
            # A single group is its own reference, which gives a comparison with no contrasts.
            return Comparison(self, np.array([0]), columns, [])

        # The reference covers the first `reference_length` columns. The others are held fixed.
        if within is None:
            reference_length = len(reference) if isinstance(reference, list | tuple) else 1
            within = columns[max(reference_length, 1) :]
        fixed_columns = within if isinstance(within, list) else [within]
        is_valid = all(isinstance(name, Hashable) and name in columns for name in fixed_columns)
        if not is_valid or set(fixed_columns) == set(columns):
            raise InputError(
                "within must be a proper subset of the columns of by, "
                f"{format_values(columns, 8)}; got {format_value(within)}."
            )
        contrasted_columns = [name for name in columns if name not in fixed_columns]

        levels = self.list_values(contrasted_columns)
        reference_level = _find_reference_level(reference, levels)
        subgroups = self.factorize_columns(fixed_columns)
        # Map each subgroup to the index of its group that has the reference level.
        subgroup_references = {
            subgroups[index]: index
            for index, level in enumerate(levels)
            if level == reference_level
        }
        reference_indices = []
        for index, subgroup in enumerate(subgroups):
            if subgroup not in subgroup_references and not allow_unmatched:
                raise InputError(
                    f"The group ({self.names[index]}) has no reference group: no subject with the "
                    f"reference level {format_values(reference_level)} has the same "
                    f"{format_values(fixed_columns)}. Merge levels."
                )
            reference_indices.append(subgroup_references.get(subgroup, index))
        if not allow_unmatched and len(subgroup_references) == len(self):
            raise InputError(
                f"A contrast requires two or more levels of {format_values(contrasted_columns)}. "
                "Change by= or within=."
            )
        return Comparison(self, np.array(reference_indices), contrasted_columns, fixed_columns)


class Comparison(NamedTuple):
    """The contrasts of groups with their reference groups, and how they are tested.

    Attributes
    ----------
    groups : Groups
    reference_indices : ndarray of shape (group_count,)
        The index of each group's reference. A reference or unmatched group refers to itself.
    contrasted_columns, within : list of column names
        The columns that define the levels, and those that define the subgroups.
    is_ratio, null, alternative, is_simultaneous
        The arguments `scale`, `value`, `alternative` and `simultaneous` of
        `PopulationResults.contrast`.
    """

    groups: Groups
    reference_indices: Array
    contrasted_columns: list[Hashable]
    within: list[Hashable]
    is_ratio: bool = False
    null: float = 0.0
    alternative: str = "two-sided"
    is_simultaneous: bool = False

    def apply_options(
        self,
        scale: Any,
        value: Any = None,
        alternative: Any = "two-sided",
        simultaneous: Any = False,
    ) -> Comparison:
        """Return a copy with these arguments of `PopulationResults.contrast`, once validated."""
        is_ratio = validate_choice("scale", scale, ("difference", "ratio")) == "ratio"
        null = float(is_ratio) if value is None else validate_number("value", value)
        if is_ratio and null <= 0:
            raise InputError(f"value must be positive for a ratio, such as 0.8; got {null:g}.")
        return self._replace(
            is_ratio=is_ratio,
            null=null,
            alternative=validate_choice("alternative", alternative, ALTERNATIVES),
            is_simultaneous=validate_flag("simultaneous", simultaneous),
        )

    @property
    def has_default_test(self) -> bool:
        """Whether the test is two-sided, of a difference of 0 or a ratio of 1."""
        return self.null == self.is_ratio and self.alternative == "two-sided"

    @property
    def scale_name(self) -> str:
        """The display name of the scale."""
        return "Ratio" if self.is_ratio else "Difference"

    @property
    def contrasted_indices(self) -> Array:
        """The groups whose reference is another group, of shape (contrast_count,)."""
        return np.flatnonzero(self.reference_indices != np.arange(len(self.groups)))

    @property
    def contrasted_groups(self) -> Groups:
        """The groups `contrasted_indices`, which label the contrasts."""
        return Groups(self.groups.frame.iloc[self.contrasted_indices])

    @property
    def level_names(self) -> list[str]:
        """The display name of each group's level, such as "trt = 1"."""
        return self.groups.format_names(self.contrasted_columns)

    @property
    def pair_names(self) -> list[str]:
        """Each contrast's name without its subgroup, such as "(trt = 1) minus (trt = 0)"."""
        return self._format_pairs([f"({name})" for name in self.level_names])

    @property
    def names(self) -> list[str]:
        """Each contrast's display name, such as "(trt = 1) minus (trt = 0) in sex = 1"."""
        subgroups = self.contrasted_groups.format_names(self.within)
        return [
            f"{pair} in {subgroup}" if self.within else pair
            for pair, subgroup in zip(self.pair_names, subgroups, strict=True)
        ]

    @property
    def headers(self) -> list[str]:
        """Each contrast's table header: as in "1 minus 0" if one column is contrasted."""
        if len(self.contrasted_columns) != 1:
            return self.pair_names
        levels = self.groups.frame[self.contrasted_columns[0]]
        return self._format_pairs(list(map(format_time, levels)))

    @property
    def restriction_matrix(self) -> Array:
        """The hypothesis that each level's contrast is equal in all subgroups.

        Its shape is (restriction_count, contrast_count). Each row subtracts a level's first
        contrast from a later one.

        Under the hypothesis, its product with the vector of contrasts is 0, which a Wald test
        checks. It has no rows if there is only one subgroup.
        """
        level_codes = self.groups.factorize_columns(self.contrasted_columns)
        _, first_indices, inverse = np.unique(
            level_codes[self.contrasted_indices], return_index=True, return_inverse=True
        )
        identity = np.eye(len(inverse))
        first_contrasts = first_indices[inverse]
        return np.delete(identity - identity[first_contrasts], first_indices, axis=0)

    def _format_pairs(self, group_names: list[str]) -> list[str]:
        """Join each contrasted group's entry in `group_names` to that of its reference."""
        operator = "over" if self.is_ratio else "minus"
        return [
            f"{group_names[index]} {operator} {group_names[self.reference_indices[index]]}"
            for index in self.contrasted_indices
        ]


def _find_reference_level(reference: Any, levels: list[tuple[Any, ...]]) -> tuple[Any, ...]:
    """Return the first of `levels` that `reference` matches, in full or in its first column.

    `levels` has each group's tuple of values in the contrasted columns. Raise `InputError` if none
    matches.
    """
    if reference is None:
        return levels[0]
    is_sequence = isinstance(reference, list | tuple)
    if is_sequence or not np.ndim(reference):
        requested = tuple(reference) if is_sequence else (reference,)
        for level in levels:
            # The last test is for a single column whose values are themselves tuples.
            if requested in (level, level[:1]) or (requested,) == level:
                return level
    options = dict.fromkeys(level if len(level) > 1 else level[0] for level in levels)
    raise InputError(
        f"reference must be one of the groups {format_values(options, 8)}; got "
        f"{format_value(reference)}."
    )
