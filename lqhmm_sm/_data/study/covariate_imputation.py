"""Impute covariates at visits that a subject did not attend.

A recorded value is used if there is one. Otherwise imputation starts from the *source*: the
subject's last earlier value, or failing that, its first value.

- A number changes from the source by the group's median change between the two steps. That is exact
  for constants, schedules and age.
- A factor takes the step's level if the whole group shares one, and otherwise keeps the source's.

The changes are estimated from *donors*. If these rules mispredict the donors' own values, as with a
dose that follows each arm's schedule, the change is instead taken among donors with the same
history, provided that this is much more accurate.

A *step* is the index of a subject's visit, from 0. A *group* is a set of subjects that the caller
defines, such as an arm; by default all subjects are one. The *trend* is the pair of rules above. A
value's *history* is its subject's values of that variable up to its step, and a *trait* is a
variable with few levels that is constant within subjects. A *pair* is two successive recorded
values of one subject. A *query* is one (subject, step) to impute.
"""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._hmm.panel import enumerate_cells
from ..._typing import Array
from ..dtypes import is_numeric, to_floats

_KEY_BASE = 2**20  # over twice the steps of any chain, so that a subject and a step fit in one key
_CHUNK_SIZE = 100_000  # changes held in memory
_MAX_TRAIT_LEVELS = 20  # a heuristic: more levels would leave few donors to match in each


class CovariateRecords(NamedTuple):
    """Rows of variables, with the subject and the step of each, (row_count,).

    Of several non-missing values of a variable at one subject and step, the first is used.
    """

    subject: Array
    step: Array
    values: pd.DataFrame

    def append_records(self, others: CovariateRecords) -> CovariateRecords:
        """Return these records, followed by `others`.

        The first value at a subject and step is used, so these records take precedence.
        """
        if not len(others.step):
            return self
        return CovariateRecords(
            np.r_[self.subject, others.subject],
            np.r_[self.step, others.step],
            pd.concat([self.values, others.values]),
        )


class DonorPool(NamedTuple):
    """The subjects from which changes are estimated.

    Attributes
    ----------
    records : CovariateRecords
    group : (subject_count,) or None
        Each donor's group, from 0.
    weights : (subject_count,) or None
    matches_history : bool
        Whether donors may also be matched by their histories.
    """

    records: CovariateRecords
    group: Array | None = None
    weights: Array | None = None
    matches_history: bool = True


class ImputedCovariates(NamedTuple):
    """The result of `impute_covariates`.

    Attributes
    ----------
    values : DataFrame
        One row for each requested subject and step.
    imputed_masks : dict
        For each variable that was imputed, the mask of the rows with no recorded value. Carrying
        forward a variable that never changes within a subject does not count as imputation.
    """

    values: pd.DataFrame
    imputed_masks: dict[str, Array]


def impute_covariates(
    records: CovariateRecords,
    subject: Array,
    step: Array,
    donors: DonorPool,
    *,
    group: Array | None = None,
    future: CovariateRecords | None = None,
    factors: Collection[str] = (),
    names: Collection[str] | None = None,
) -> ImputedCovariates:
    """Return a value of each variable at each (subject, step).

    A value stays missing only if its subject has no value of that variable at all.

    Parameters
    ----------
    records : CovariateRecords
        What is known of the subjects.
    subject, step : (query_count,)
    donors : DonorPool
        They may be the same subjects, or others.
    group : (subject_count,), optional
        The group of each subject of `records`, in the codes of ``donors.group``.
    future : CovariateRecords, optional
        Additional rows, which take precedence over `records`. They may lack variables.
    factors : collection of str
        The numeric variables whose values are codes.
    names : collection of str, optional
        The variables to return. The default is all of those in `records`.
    """
    columns = {}
    imputed_masks = {}
    for name in records.values if names is None else names:
        series = _StepSeries.from_records(name, records, group, future)
        source, is_exact = series.find_sources(subject, step)
        values = series.take_values(source)
        # The queries with no value at their own step, but with a source.
        rows = np.flatnonzero(~is_exact & (source >= 0))
        if len(rows):
            imputer = _VariableImputer(name, donors, name not in factors and is_numeric(values))
            if imputer.donor_series.is_time_varying or series.is_time_varying:
                imputed_masks[name] = ~is_exact
                values = imputer.impute_values(values, rows, series, source[rows], step[rows])
        columns[name] = values
    frame = pd.DataFrame(columns, index=pd.RangeIndex(len(subject)))
    return ImputedCovariates(frame, imputed_masks)


def is_imputation_exact(name: str, donors: DonorPool, factors: Collection[str]) -> bool:
    """Return whether imputation predicts every donor value of `name` from the one before it.

    `factors` names the numeric variables whose values are codes.
    """
    is_quantitative = name not in factors and is_numeric(donors.records.values[name])
    return not _VariableImputer(name, donors, is_quantitative).best_rule.error_count


def find_traits(records: CovariateRecords) -> list[str]:
    """Return the *traits*: the variables with few values and one for each subject, like an arm."""
    return [
        name
        for name, values in records.values.items()
        if 1 < values.nunique() <= _MAX_TRAIT_LEVELS and not is_time_varying(records, name)
    ]


def is_time_varying(records: CovariateRecords, name: str) -> bool:
    """Return whether any subject has two different values of the variable `name`."""
    return _StepSeries.from_records(name, records).is_time_varying


def find_nearest_records(
    records: CovariateRecords, subject: Array, step: Array
) -> tuple[Array, Array]:
    """Return each (subject, step)'s source row in `records`, or -1, and whether it is exact.

    The source is the subject's last row up to `step`, or else its first row, and it is exact if it
    is at `step`. The row indices are looked up as if they were a variable's values. All arrays are
    (query_count,).
    """
    rows = pd.DataFrame({"row": np.arange(len(records.step))})
    series = _StepSeries.from_records("row", records._replace(values=rows))
    source, is_exact = series.find_sources(subject, step)
    return np.r_[series.values, -1][source], is_exact


def get_first_values(records: CovariateRecords, name: str, subject: Array) -> pd.Series:
    """Return the first value of the variable `name` for each of `subject`, or a missing value."""
    series = _StepSeries.from_records(name, records)
    # Query step 0, whose source is the value there or else the subject's first. [0] is the indices.
    return series.take_values(series.find_sources(subject, 0 * subject)[0])


@dataclass(frozen=True, eq=False)
class _StepSeries:
    """The non-missing values of one variable of `records`, sorted by subject and step.

    The arrays are (value_count,). `key` packs `subject` and `step`, and `group` is the subject's.
    """

    records: CovariateRecords
    key: Array
    subject: Array
    step: Array
    group: Array
    values: pd.Series

    @classmethod
    def from_records(
        cls,
        name: str,
        records: CovariateRecords,
        group: Array | None = None,
        future: CovariateRecords | None = None,
    ) -> _StepSeries:
        """Collect the variable `name`. Values in `future` take precedence.

        `group` is each subject's group, or None for one group.
        """
        record_sets = [records]
        if future is not None and name in future.values and future.values[name].notna().any():
            record_sets = [future, records]
        all_keys = np.concatenate(
            [_pack_key(subject, step)[frame[name].notna()] for subject, step, frame in record_sets]
        )
        # Of several values at one subject and step, this keeps the first.
        keys, first_indices = np.unique(all_keys, return_index=True)
        values = pd.concat(record_set.values[name].dropna() for record_set in record_sets)
        values = values.iloc[first_indices].reset_index(drop=True)
        subject, step = _unpack_key(keys)
        value_group = 0 * subject if group is None else group[subject]
        return cls(records, keys, subject, step, value_group, values)

    def find_sources(self, subject: Array, step: Array) -> tuple[Array, Array]:
        """Return the index of each subject's last value up to `step`, or its first, or else -1.

        Also return whether that value is at `step` itself.

        `subject`, `step` and both results are (query_count,).
        """
        keys = _pack_key(subject, step)
        # The appended -1 matches no subject, and is what an index just beyond either end selects.
        padded_subjects = np.r_[self.subject, -1]
        previous = self.key.searchsorted(keys, side="right") - 1
        following = np.where(padded_subjects[previous + 1] == subject, previous + 1, -1)
        source = np.where(padded_subjects[previous] == subject, previous, following)
        return source, np.r_[self.key, -1][source] == keys

    def take_values(self, indices: Array) -> pd.Series:
        """Return the values at `indices`, with a missing value for -1."""
        return pd.Series(self.values.array.take(indices, allow_fill=True))

    @cached_property
    def pair_starts(self) -> Array:
        """The indices of the values that are followed by another of the same subject."""
        return np.flatnonzero(np.diff(self.subject) == 0)

    @property
    def is_time_varying(self) -> bool:
        """Whether any subject has two different values."""
        # Compare the codes of the two values of each pair, which works for labels too.
        return bool(np.diff(pd.factorize(self.values)[0])[self.pair_starts].any())


class _Rule(NamedTuple):
    """A way to impute, and the expected number of donor values that it mispredicts.

    `traits` are those to match on besides the history, or None to use the group's trend alone.
    """

    traits: list[str] | None
    error_count: float


class _VariableImputer:
    """Imputes one variable, by the group's trend or among donors with the same history.

    Attributes
    ----------
    donor_series : _StepSeries
    numbers : (value_count,)
        The donors' values as floats, or unless `is_quantitative`, as a factor's codes.
    weights : (value_count,)
        The weight of each value's subject.
    """

    def __init__(self, name: str, donors: DonorPool, is_quantitative: bool) -> None:
        """Collect the donors' values of `name`."""
        series = _StepSeries.from_records(name, donors.records, donors.group)
        self.donor_series = series
        self.matches_history = donors.matches_history
        self.is_quantitative = is_quantitative
        numbers = to_floats(series.values) if is_quantitative else pd.factorize(series.values)[0]
        self.numbers = numbers.astype(float)
        self.weights = (
            np.ones(len(numbers)) if donors.weights is None else donors.weights[series.subject]
        )

    def impute_values(
        self, values: pd.Series, rows: Array, series: _StepSeries, source: Array, step: Array
    ) -> pd.Series:
        """Replace `rows` of `values`, which contain their sources, with imputed values.

        Each query moves from the index `source` in `series` to `step`, and these and `rows` are
        (query_count,). An estimate among matched donors takes precedence over the trend. Integers
        become floats if a change is fractional.
        """
        donor_values = self.donor_series.values
        group = series.group[source]
        matched_changes = self._estimate_matched_changes(series, source, step)
        if self.is_quantitative:
            changes = self._estimate_trend_changes(group, series.step[source], step)
            changes = np.where(np.isnan(matched_changes), changes, matched_changes)
            numbers = values.to_numpy(dtype=float, na_value=np.nan, copy=True)
            numbers[rows] += changes
            if donor_values.isin([0, 1]).all():  # an indicator stays within its range
                numbers[rows] = numbers[rows].clip(0, 1)
            keeps_dtype = values.dtype.kind == "f" or not (changes % 1).any()
            return pd.Series(numbers, dtype=values.dtype if keeps_dtype else float)

        # For a factor, a matched change is one of codes. It takes precedence if it gives a level.
        # `indices` refers to `donor_values`, with -1 to keep the source's level. `code_indices` has
        # the first donor value with each code.
        indices = self._find_shared_values(group, step)
        code_indices = np.unique(self.numbers, return_index=True)[1]
        codes = pd.Index(donor_values[code_indices], dtype=object).get_indexer(values[rows])
        codes = codes + matched_changes
        is_matched = np.isin(codes, range(len(code_indices)))
        indices[is_matched] = code_indices[codes[is_matched].astype(np.intp)]
        levels = values.to_numpy(dtype=object, copy=True)
        has_level = indices >= 0
        levels[rows[has_level]] = donor_values.to_numpy(dtype=object)[indices[has_level]]
        return pd.Series(
            levels, dtype=values.dtype if values.dtype == donor_values.dtype else object
        )

    @cached_property
    def best_rule(self) -> _Rule:
        """The rule that best predicts each donor value from the one before it.

        Traits are added greedily while each removes a tenth of the errors. Matching is only chosen
        if it halves the errors of the trend, and at least half of the pairs repeat another's steps
        and change. These thresholds are heuristics, which keep matching for variables that follow a
        schedule, and not for noisy measurements.
        """
        series = self.donor_series
        numbers = self.numbers
        # The pairs are (before, before + 1), and the arrays below are (pair_count,).
        before = series.pair_starts
        if not len(before):
            return _Rule(None, 0)
        start = series.step[before]
        end = series.step[before + 1]
        group = series.group[before]
        if self.is_quantitative:
            predicted = numbers[before] + self._estimate_trend_changes(group, start, end)
        else:
            shared = self._find_shared_values(group, end)
            predicted = numbers[np.where(shared < 0, before, shared)]
        # Relative to the largest value. The floor keeps it positive if all values are 0.
        tolerance = 1e-6 * max(np.abs(numbers).max(), 1e-300)
        is_wrong = np.abs(predicted - numbers[before + 1]) > tolerance
        trend_rule = _Rule(None, is_wrong.sum())
        # Changes are compared on a grid of 10 tolerances, so that rounding error does not separate
        # them.
        rounded_changes = np.round(np.diff(numbers)[before] / tolerance / 10)
        pairs = pd.DataFrame({"start": start, "end": end, "change": rounded_changes})
        if not (is_wrong.any() and self.matches_history) or pairs.duplicated().mean() < 0.5:
            return trend_rule

        def evaluate_rule(traits: list[str]) -> _Rule:
            """Compare each change with those of the other donors most similar to its subject.

            A pair's expected error is the proportion of the other pairs, with its label and its two
            steps, whose change differs. The finest label that has another pair decides. With none,
            the error is the trend's.

            A *label* is a hash from `_label_histories`, which similar donors share.
            """
            # A pair that skips a step has few donors, so it is no error of the trend.
            errors = 1.0 * is_wrong * (end - start == (end - start).min())
            for labels in self._label_histories(series, traits):
                # Subtracting 1 leaves out the pair itself.
                similar_counts, equal_counts = (
                    pairs.groupby([labels[before], *keys])["end"].transform("size").to_numpy() - 1
                    for keys in (["start", "end"], list(pairs))
                )
                agreement = equal_counts / similar_counts.clip(1)
                errors = np.where(similar_counts > 0, 1 - agreement, errors)
            return _Rule(traits, errors.sum())

        best = evaluate_rule([])
        for trait in find_traits(series.records):
            if best.error_count:
                candidate = evaluate_rule([*(best.traits or ()), trait])
                if candidate.error_count < 0.9 * best.error_count:
                    best = candidate
        return best if best.error_count < trend_rule.error_count / 2 else trend_rule

    # Matching by history

    def _label_histories(self, series: _StepSeries, traits: list[str]) -> list[Array]:
        """Return increasingly fine hashes of each value of `series`.

        They cover its subject's group and `traits`, then the value too, and then all the earlier
        values too. A factor skips the first, since a change of codes depends on the level.

        Each hash array is (value_count,). Values with equal hashes are *matched* at that level of
        detail.
        """
        trait_values = {
            name: get_first_values(series.records, name, series.subject) for name in traits
        }
        subject_hashes = _hash_rows({"group": series.group} | trait_values)
        # XOR combines hashes, and a cumulative sum of them identifies a history.
        value_hashes = subject_hashes ^ _hash_rows({"value": series.values})
        # The shift keeps the cumulative sum from overflowing.
        step_hashes = pd.Series(_hash_rows({"step": series.step, "value": series.values}) >> 20)
        history_hashes = value_hashes ^ step_hashes.groupby(series.subject).cumsum().to_numpy()
        labels = [subject_hashes, value_hashes, history_hashes]
        return labels if self.is_quantitative else labels[1:]

    def _estimate_matched_changes(self, series: _StepSeries, source: Array, step: Array) -> Array:
        """Return each median change among the most similar donors, or NaN, (query_count,).

        The parameters are those of `impute_values`. The labels go from coarse to fine, and each
        overwrites the estimate wherever it has donors.
        """
        changes = np.full(len(source), np.nan)
        if not self.matches_history or self.best_rule.traits is None:
            return changes
        # A trait that the queried subjects lack cannot be matched on.
        traits = [name for name in self.best_rule.traits if name in series.records.values]
        for donor_labels, labels in zip(
            self._label_histories(self.donor_series, traits),
            self._label_histories(series, traits),
            strict=True,
        ):
            # Number the hashes jointly, so that they can serve as the groups of a trend.
            codes = pd.factorize(np.r_[donor_labels, labels[source]])[0]
            donor_codes, query_codes = np.split(codes, [len(donor_labels)])
            finer_changes = self._compute_median_changes(
                donor_codes, query_codes, series.step[source], step
            )
            changes = np.where(np.isnan(finer_changes), changes, finer_changes)
        return changes

    # The trend

    def _find_shared_values(self, group: Array, step: Array) -> Array:
        """Return the index of a value that the whole group has at each (group, step), or -1.

        A single donor's value is not shared, unless the step always determines the variable. In
        that case a group with no donor at the step takes the value of the other groups.
        """
        series = self.donor_series
        # reset_index() adds the column "index", each value's index in `series`, for the result.
        rows = pd.DataFrame({"code": self.numbers, "step": series.step}).reset_index()
        rows["key"] = _pack_key(series.group, series.step)
        rows = rows[self.weights > 0]
        # The step determines the variable if each step has one value. Requiring over two donors per
        # step on average keeps that from being true merely because the steps have single donors.
        grouped_rows = rows.groupby("step")
        if (grouped_rows["code"].nunique() == 1).all() and len(rows) > 2 * grouped_rows.ngroups:
            return grouped_rows["index"].first().reindex(step, fill_value=-1).to_numpy(copy=True)
        grouped_rows = rows.groupby("key")
        shared = grouped_rows["index"].first()[
            (grouped_rows["code"].nunique() == 1) & (grouped_rows.size() > 1)
        ]
        return shared.reindex(_pack_key(group, step), fill_value=-1).to_numpy(copy=True)

    def _estimate_trend_changes(self, group: Array, start: Array, end: Array) -> Array:
        """Return the median change in `group` from the step `start` to `end`, all (query_count,).

        If no donor of the group has both steps, use all donors. If none of those has, use the
        median change per step, times the number of steps.
        """
        series = self.donor_series
        changes = self._compute_median_changes(series.group, group, start, end)
        rows = np.flatnonzero(np.isnan(changes))
        if len(rows):
            # Multiplying by 0 puts all donors, and all queries, in the group 0.
            changes[rows] = self._compute_median_changes(
                0 * series.group, 0 * rows, start[rows], end[rows]
            )
        if np.isnan(changes).any():
            before = series.pair_starts
            rates = np.diff(self.numbers)[before] / np.diff(series.step)[before]
            # One sample of all the pairs. Without any pair, the rate is NaN and is taken as 0.
            rate = _compute_weighted_medians(0 * before, rates, self.weights[before], 1)
            changes = np.where(np.isnan(changes), np.nan_to_num(rate) * (end - start), changes)
        return changes

    def _compute_median_changes(
        self, donor_group: Array, group: Array, start: Array, end: Array
    ) -> Array:
        """Return the median change among the donors of `group` that have both steps, or NaN.

        The change is from the step `start` to `end`, and the median uses the donors' weights.
        `donor_group` is the group of each donor value, and the other arrays are (query_count,).
        """
        series = self.donor_series
        # Each distinct (group, start, end) is computed once.
        keys, inverse = np.unique(_pack_key(_pack_key(group, start), end), return_inverse=True)
        start_keys, end = _unpack_key(keys)
        # In `order`, the donor values of each (group, start) are one run, which begins at
        # `first_indices` and has the length `donor_counts`.
        donor_keys = _pack_key(donor_group, series.step)
        order = donor_keys.argsort(kind="stable")
        first_indices = donor_keys[order].searchsorted(start_keys)
        donor_counts = donor_keys[order].searchsorted(start_keys, side="right") - first_indices

        medians = np.empty(len(keys))
        # Split the keys into chunks of about `_CHUNK_SIZE` donor values, to bound memory.
        boundaries = np.flatnonzero(np.diff(donor_counts.cumsum() // _CHUNK_SIZE)) + 1
        for chunk in np.split(np.arange(len(keys)), boundaries):
            # One entry for each key and donor: the key's index in the chunk, and the donor's rank
            # in the run. `before` and `after` index that donor's values at the two steps.
            sample, rank = enumerate_cells(donor_counts[chunk])
            before = order[first_indices[chunk][sample] + rank]
            after, is_exact = series.find_sources(series.subject[before], end[chunk][sample])
            before = before[is_exact]
            changes = self.numbers[after[is_exact]] - self.numbers[before]
            medians[chunk] = _compute_weighted_medians(
                sample[is_exact], changes, self.weights[before], len(chunk)
            )
        return medians[inverse]


def _hash_rows(columns: dict[str, Any]) -> Array:
    """Hash each row of `columns`, so that equal values have equal hashes whatever their dtypes.

    Numbers are hashed as float32, so that single and double precision agree, and the rest as text.
    """
    normalized = {
        name: to_floats(column).astype(np.float32) if is_numeric(column) else column.astype(str)
        for name, column in columns.items()
    }
    return pd.util.hash_pandas_object(pd.DataFrame(normalized), index=False).to_numpy()


def _pack_key(major: Array, step: Array) -> Array:
    """Return one integer that sorts by `major`, and then by `step`."""
    return major.astype(np.int64) * _KEY_BASE + step


def _unpack_key(key: Array) -> tuple[Array, Array]:
    """Invert `_pack_key`. In continuous time, a row before the first visit has a negative step.

    Half of `_KEY_BASE` is added before the division, so that such a step keeps its own `major`.
    """
    major = (key + _KEY_BASE // 2) // _KEY_BASE
    return major, key - major * _KEY_BASE


def _compute_weighted_medians(
    sample: Array, values: Array, weights: Array, sample_count: int
) -> Array:
    """Return the weighted median of the `values` of each `sample`, or NaN, (sample_count,).

    `sample`, `values` and `weights` are (value_count,), and `sample` is each value's sample index.
    """
    order = np.lexsort((values, sample))
    order = order[weights[order] > 0]
    totals = np.bincount(sample[order], weights[order], sample_count)
    is_present = totals > 0
    # Each sample's proportions sum to 1, so the median of the k-th present sample is at k + 1/2.
    cumulative = (weights[order] / totals[sample[order]]).cumsum()
    midpoints = np.arange(is_present.sum()) + 0.5
    # The two differ only if the cumulative weight reaches exactly one half, up to rounding error.
    # The median is then the mean of the two middle values.
    lower, upper = (
        values[order][cumulative.searchsorted(midpoints + shift)] for shift in (-1e-8, 1e-8)
    )
    medians = np.full(sample_count, np.nan)
    medians[is_present] = (lower + upper) / 2
    return medians
