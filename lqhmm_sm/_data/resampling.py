"""Draw subjects into bootstrap resamples and cross-validation folds.

A *unit* is what is drawn as a whole: a cluster if there are clusters, and otherwise a subject.

The *study* has all the subjects of the data, and the *fitted* ones, which have a usable row, come
first. An *empty* unit was sampled, but has no subject in the study, as after ``subset``. A
*replicate* is the estimate from one resample. Resamples are not stored: each is regenerated from
the seed and its index.

`dataset.study.survey_design` is (weights, clusters, strata, empty_unit_counts). Each is None if it
does not apply. The first three are by subject, and the last is by stratum.
"""

import zlib
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._hmm.numerics import derive_seed_sequence
from .._typing import Array
from ..exceptions import BootstrapError
from .dataset import Dataset

# The floor of a positive random weight. It keeps every unit, and so every rare level, in the fit.
_MIN_WEIGHT = 1e-3


class Resampler(NamedTuple):
    """A `ResamplingScheme` in the subject order of one study. Workers receive copies of it.

    Attributes
    ----------
    seed : int
    unit_index : ndarray of shape (subject_count,)
        Each subject's unit.
    strata, has_positive_weights, exact_pairs
        See `ResamplingScheme`.
    fitted_count : int or None
        The number of fitted subjects, which come first. None means all.
    """

    seed: int
    unit_index: Array
    strata: Array | None
    has_positive_weights: bool = False
    fitted_count: int | None = None
    exact_pairs: bool = True

    @property
    def checksum(self) -> int:
        """The CRC of the first resample. numpy may change the draws that a seed gives.

        The counts, which may be fractional, are rounded to thousandths and stored as little-endian
        integers, so that the CRC does not depend on the platform.
        """
        return zlib.crc32(np.round(1000 * self.draw_counts(0)).astype("<i8").tobytes())

    def draw_fitted_counts(self, resample_index: int) -> Array:
        """Return `draw_counts` for the fitted subjects. Every quantile and model shares them."""
        return self.draw_counts(resample_index)[: self.fitted_count]

    def draw_counts(self, resample_index: int) -> Array:
        """Draw how often each subject is in a resample, as floats of shape (subject_count,).

        A subject has its unit's count. That is a positive Dirichlet weight with
        `has_positive_weights`, a multinomial count without `strata`, and otherwise a rescaled count
        within its stratum.
        """
        rng = np.random.default_rng(derive_seed_sequence(self.seed, "bootstrap", resample_index))
        strata = self.strata
        if strata is None:
            # Without strata there are no clusters either, so each fitted subject is a unit, and all
            # are in stratum 0.
            strata = np.zeros_like(self.unit_index[: self.fitted_count])
        unit_count = len(strata)
        if self.has_positive_weights:
            counts = self._draw_dirichlet_weights(rng, strata)
        elif self.strata is None:
            counts = np.bincount(rng.integers(unit_count, size=unit_count), minlength=unit_count)
        else:
            counts = _draw_rescaled_counts(rng, strata)
        # Units outside the fit appear as if all units were drawn until `unit_count` of them were
        # fitted ones. So they do not change the fit's resamples.
        unfitted_count = max(0, self.unit_index.max() + 1 - unit_count)
        # If each unit is drawn by a Poisson process of rate 1, the time until that many fitted
        # draws is Gamma(unit_count) / unit_count, and another unit's count is Poisson with that
        # mean.
        unfitted_counts = rng.poisson(rng.gamma(unit_count) / unit_count, unfitted_count)
        return np.concatenate([counts, unfitted_counts], dtype=float)[self.unit_index]

    def _draw_dirichlet_weights(self, rng: np.random.Generator, strata: Array) -> Array:
        """Draw unit weights within each stratum, with mean 1 and variance 1 (Rubin 1981).

        `strata` and the result are (unit_count,). In a stratum of k units, the weights are k times
        a symmetric Dirichlet(a) vector, which is drawn as normalized gamma variates. Their variance
        is (k - 1) / (k a + 1), which is 1 for a = 1 - 2 / k. For k <= 2 that a is not positive, so
        0.1 replaces it. With `exact_pairs`, a pair takes the limit as a tends to 0: the weights 2
        and 0, before the floor `_MIN_WEIGHT`.
        """
        stratum_sizes = np.bincount(strata)[strata]
        # The 1e-12 keeps a stratum's sum from being 0.
        gamma_draws = rng.gamma((1 - 2 / stratum_sizes).clip(0.1)) + 1e-12
        weights = gamma_draws * stratum_sizes / np.bincount(strata, gamma_draws)[strata]
        if self.exact_pairs:
            # A pair's weights sum to 2, so the larger one exceeds 1.
            weights = np.where(stratum_sizes == 2, 2.0 * (weights > 1), weights)
        return weights.clip(_MIN_WEIGHT)


def _draw_rescaled_counts(rng: np.random.Generator, strata: Array) -> Array:
    """Draw k - 1 of each stratum's k units, and rescale their counts to k (Rao and Wu 1988).

    Drawing k would understate the variance by the fraction 1 / k.

    `strata` and the result are (unit_count,). Draws are with replacement, and a stratum's only unit
    always has the count 1.
    """
    sizes = np.bincount(strata)
    draw_counts = (sizes - 1).clip(1)
    # With the units sorted by stratum, a draw is its stratum's start plus a uniform rank within it.
    offsets = (sizes.cumsum() - sizes).repeat(draw_counts)
    drawn_ranks = offsets + rng.integers(sizes.repeat(draw_counts))
    drawn_units = strata.argsort(kind="stable")[drawn_ranks]
    return np.bincount(drawn_units, minlength=len(strata)) * (sizes / draw_counts)[strata]


@dataclass(frozen=True, eq=False)
class ResamplingScheme:
    """How resamples are drawn, in terms of the subjects' ids and not of their order in a study.

    Attributes
    ----------
    seed : int
    unit_index : ndarray of shape (subject_count,), or None
        Each subject's unit, in the order of the ids. None after `remove_data`.
    strata : ndarray of shape (unit_count,), or None
        Each unit's stratum. None if there are neither clusters nor strata.
    singleton_stratum_count : int
        The number of strata that have a single unit.
    has_positive_weights : bool
        Whether each unit gets a positive random weight instead of a count. A count may be 0, which
        can remove all the subjects of a rare factor level from a resample.
    checksum : int or None
        The CRC of the first resample, to detect a change in numpy's draws. Old files have none.
    exact_pairs : bool
        Whether one unit in a stratum of two takes all the positive weight, which alone gives a
        variance of 1. It is False for the replicates in files of format 2.
    """

    seed: int
    unit_index: Array | None = None
    strata: Array | None = None
    singleton_stratum_count: int = 0
    has_positive_weights: bool = False
    checksum: int | None = None
    exact_pairs: bool = True

    @classmethod
    def from_dataset(cls, dataset: Dataset, seed: int) -> ResamplingScheme:
        """Return the scheme for the clusters and the strata of `dataset`.

        The fitted units are numbered in the order of the study's subjects, which are sorted by
        their data and not by ids or row order. `study.id_order` has the indices that sort those
        subjects by id.
        """
        study = dataset.study
        _, clusters, strata, empty_unit_counts = study.survey_design
        unit_index = np.arange(len(study)) if clusters is None else clusters
        index_by_id = unit_index[study.id_order]
        if strata is None and empty_unit_counts is None:
            if clusters is None:
                return cls(seed, index_by_id)
            # Clusters without strata form one stratum, so that their counts are rescaled too.
            fitted_cluster_count = clusters[: study.fitted_count].max() + 1
            return cls(seed, index_by_id, np.zeros(fitted_cluster_count, np.intp))

        _, first_subjects = np.unique(unit_index, return_index=True)
        unit_strata = np.zeros_like(first_subjects) if strata is None else strata[first_subjects]
        if empty_unit_counts is not None:  # They were sampled too, so they are resampled.
            empty_unit_strata = np.arange(len(empty_unit_counts)).repeat(empty_unit_counts)
            unit_strata = np.r_[unit_strata, empty_unit_strata]
        return cls(seed, index_by_id, unit_strata, int((np.bincount(unit_strata) == 1).sum()))

    def build_resampler(self, dataset: Dataset) -> Resampler:
        """Build the resampler for `dataset`, and verify that it reproduces `checksum`.

        Saved replicates are only valid with the resamples that produced them. A `checksum` of None
        is not verified.
        """
        assert self.unit_index is not None
        study = dataset.study
        # The inverse of `id_order` takes the subjects from the order of the ids to the study's.
        unit_index = self.unit_index[study.id_order.argsort()]
        resampler = Resampler(
            self.seed,
            unit_index,
            self.strata,
            self.has_positive_weights,
            study.fitted_count,
            self.exact_pairs,
        )
        if self.checksum not in (None, resampler.checksum):
            raise BootstrapError(
                f"This version of numpy draws different resamples from the saved seed={self.seed}, "
                "so they do not match the saved replicates. Recompute the replicates with "
                "results.bootstrap()."
            )
        return resampler


def assign_folds(dataset: Dataset, fold_count: int, seed: int) -> Array:
    """Return each fitted subject's fold. Clusters stay whole, and each stratum is split evenly.

    The result is (fitted_count,), from 0 to ``fold_count - 1``. The units are shuffled, sorted by
    stratum, and assigned to the folds cyclically.
    """
    resampler = ResamplingScheme.from_dataset(dataset, seed).build_resampler(dataset)
    unit_index = resampler.unit_index[: resampler.fitted_count]
    rng = np.random.default_rng(derive_seed_sequence(seed, "folds"))
    ranks = rng.permutation(unit_index.max() + 1)
    if resampler.strata is not None:
        # Each unit's rank by stratum, and at random within it.
        ranks = np.lexsort((ranks, resampler.strata[: len(ranks)])).argsort()
    return ranks[unit_index] % fold_count
