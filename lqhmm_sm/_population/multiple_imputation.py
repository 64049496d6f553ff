"""Draw the missing responses, as complete data frames.

A *frame* has a row for each subject and *step* (the index of a visit). A *replicate* is the
imputation model's parameters in one bootstrap resample, and a `Batch` has those parameters with the
estimator's weights, here for one resample. A *shift* is an amount added to a dropout's imputed
responses, by the user or by reference-based imputation. A *ranked* subject counts as below or above
all responses, so its response is -inf or inf. The *lattice* is the evenly spaced values, if any, to
which imputed responses are rounded, and the *bounds* are the response's floor and ceiling. The
*augmentation* is the inverse-probability correction that makes the estimate doubly robust. Its
weights sum to 0.
"""

from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._data.dataset import Dataset
from .._data.dtypes import to_numpy_dtype
from .._data.study.covariate_imputation import CovariateRecords, get_first_values
from .._data.study.visit_times import impute_user_times
from .._diagnostics import emit_warnings
from .._hmm.parameters import ModelParams
from .._inference.refitting import run_bootstrap
from .._optimize.records import FitOptions
from .._typing import Array
from ..exceptions import BootstrapError, InputError
from .analysis import Analysis
from .components import Lattice
from .continuous_time import build_imputer
from .diagnostics import check_analysis, check_identified
from .distribution import Distribution, build_curve
from .estimator import Batch, PopulationEstimator
from .imputation_model import STEP_VARIABLE

MAX_ROWS = 50_000_000  # of all the frames together


def validate_frame_count(dataset: Dataset, frame_count: int) -> None:
    """Raise `InputError` if `frame_count` frames would have more than `MAX_ROWS` rows in all."""
    row_count = frame_count * len(dataset.study) * dataset.study.step_count
    if row_count > MAX_ROWS:
        raise InputError(
            f"n={frame_count} frames of every subject at every step have {row_count:,} rows, which "
            f"exceeds the limit of {MAX_ROWS:,}. Lower n, and call impute again with another seed."
        )


def draw_frames(
    analysis: Analysis, scope: Mapping[str, Any], frame_count: int, rng: np.random.Generator
) -> list[pd.DataFrame]:
    """Draw `frame_count` complete frames, under the imputation model that `analysis` needs.

    `scope` is the namespace of the formula `adjust`.

    Using the replicates' parameters and weights makes the imputation proper, in Rubin's sense: the
    frames vary with the uncertainty of the parameters too. `is_robust` means that the estimator has
    the augmentation. `batch.row_shifts` are the reference-based shifts of responses observed after
    a treatment exit, which are removed before the latent states are drawn.
    """
    # The imputation model's data may have imputed covariates, which the frames must mark as such.
    covariate_frame, imputed_covariates = _build_covariate_frame(analysis)
    analysis = analysis.select_imputation_model(scope)
    estimator = analysis.estimator
    emit_warnings(check_analysis(analysis, imputed_covariates))
    # `check_identified` reports the visits at which a group has no estimate or no interval. Frames
    # have no intervals, so only its warnings about the data apply.
    emit_warnings(
        diagnostic
        for diagnostic in check_identified(analysis)
        if diagnostic.category == "DataWarning"
    )
    # Draw every missing response, whereas the estimator's own imputer covers only those that it
    # counts. `status.responses` is (step_count, subject_count).
    is_missing = np.isnan(estimator.status.responses)
    imputer = build_imputer(estimator.fit.estimate.model, estimator.covariates, is_missing)
    frames = []
    for params, weights, repeat_count in _sample_replicates(estimator, frame_count, rng):
        # How often the resample contains each subject, (subject_count,).
        counts = weights / estimator.fit.sampling_weights
        batch = estimator.prepare_batch(params, counts[:, None])
        # `_map_corrected_draws` needs draws from the model's own density. Without that correction,
        # errors are resampled from the residuals.
        residual_weights = None if estimator.is_robust else weights
        for _ in range(repeat_count):
            draws = imputer.draw_responses(params, rng, batch.row_shifts, residual_weights)
            if estimator.is_robust:
                _map_corrected_draws(estimator, batch, draws)
            frames.append(_build_complete_frame(estimator, batch, covariate_frame, draws, rng))
    return frames


def _sample_replicates(
    estimator: PopulationEstimator, frame_count: int, rng: np.random.Generator
) -> Iterator[tuple[ModelParams, Array, int]]:
    """Yield the parameters and weights of some replicates, and how many frames each provides.

    The weights, (subject_count,), are the sampling weights times the resampling counts. Each frame
    gets its own refit, up to the default number of resamples, whatever the fit's `nboot` is.
    """
    fit = estimator.fit
    # Parameters that the user supplied, with no bootstrap, are taken as known.
    is_known = fit.estimate.origin == "given" and not fit.estimate.options.refit_count
    if is_known or not np.isnan(estimator.status.responses).any():
        yield fit.estimate.params, fit.sampling_weights, frame_count
        return
    resample_count = int(np.clip(frame_count, 2, FitOptions(nboot=None).refit_count))
    seed = int(rng.integers(2**32))
    (replicates,) = run_bootstrap(fit.spec, [fit.estimate], resample_count, seed, fit.workers)
    usable_indices = np.flatnonzero(replicates.is_usable)
    if not len(usable_indices):
        raise BootstrapError(" ".join(map(str, replicates.iterate_diagnostics(fit.spec.metadata))))
    # `params` has every replicate on its batch axis, from which `take_members` selects one.
    # `draw_counts` reproduces how often that replicate's resample drew each subject.
    params = fit.spec.parameter_names.unpack_params(replicates.values)
    resampler = replicates.resampling.build_resampler(fit.dataset)
    # `np.resize` repeats the indices if there are more frames than replicates.
    for index, repeat_count in Counter(np.resize(usable_indices, frame_count).tolist()).items():
        weights = fit.sampling_weights * resampler.draw_counts(index)
        yield params.take_members([index]), weights, repeat_count


def _map_corrected_draws(estimator: PopulationEstimator, batch: Batch, draws: Array) -> None:
    """Map `draws`, (step_count, subject_count), to the doubly robust distribution, in place.

    Each group and visit is mapped separately, and without shifts, which `_build_complete_frame`
    adds. The map is monotone, so it keeps the order of the draws within a group and visit.
    """
    no_shifts = np.zeros((draws.shape[1], 1))
    for step, forecast in enumerate(estimator.iterate_forecasts(batch)):
        for group in range(len(estimator.status.members)):
            builder = estimator.create_distribution_builder(batch, group, step)
            (distribution,) = builder.iterate_distributions(forecast, no_shifts.T, no_shifts)
            # Skip a group and visit with nothing to impute. Index 0 is the only resample.
            if distribution.imputed_weights[0] > 0:
                subject = distribution.imputed[0].subject
                draws[step, subject] = _map_quantiles(distribution, draws[step, subject])


def _map_quantiles(distribution: Distribution, draws: Array) -> Array:
    """Map each draw's probability under the model to that quantile of the augmented estimate.

    `draws` has an unbounded, unrounded response for each imputed subject of `distribution`.

    The result has the same shape. It is ``G^-1(F(draw))``, where F is the model's CDF of these
    subjects' responses, and G is F plus the augmentation. `build_curve` returns each as a piecewise
    linear function of the change from any baseline, and ``cdf[0]`` is that of the only resample.
    """
    (mixtures,) = distribution.imputed
    # F must be continuous for F(draw) to be uniform, so it has no bounds and no lattice.
    # `subdivision_count` is the number of interpolated values in each interval of its grid.
    unbounded = mixtures._replace(bounds=(-np.inf, np.inf), lattice=Lattice())
    model_curve = build_curve([unbounded], subdivision_count=4)
    changes = unbounded.to_estimand_scale(draws)
    targets = np.interp(changes, model_curve.values, model_curve.cdf[0])
    curve = build_curve([mixtures, *distribution.augmentation])
    changes = curve.invert_cdf(targets)
    # Undo ``(response - baseline) / unit``. The unit is 1 unless the change is relative.
    mapped = changes * mixtures.units + mixtures.baselines

    # G is a distribution of rounded and bounded values, but a shift must be added before rounding
    # and clipping. So add back each draw's remainder: all of it if the map left the recorded value
    # unchanged, and otherwise only as much as rounding will remove again.
    recorded = mixtures.lattice.round_values(draws).clip(*mixtures.bounds)
    # Just under half the lattice's spacing, so that a mapped value still rounds to the same point.
    half_spacing = 0.499 * mixtures.lattice.step
    remainders = draws - recorded
    is_same = np.isclose(mapped, recorded, rtol=1e-11, atol=0)
    return mapped + np.where(is_same, remainders, remainders.clip(-half_spacing, half_spacing))


def _build_complete_frame(
    estimator: PopulationEstimator,
    batch: Batch,
    covariate_frame: pd.DataFrame,
    draws: Array,
    rng: np.random.Generator,
) -> pd.DataFrame:
    """Build one frame from `draws`, (step_count, subject_count), which are NaN where observed.

    Add the shifts, round and clip the draws, and insert the observed and ranked responses. Rows
    are sorted by subject id and step, like `covariate_frame`. Excluded subjects are omitted, and so
    are visits after death under ``deaths="exclude"``.
    """
    estimand = estimator.estimand
    study = estimator.dataset.study
    steps = np.arange(study.step_count)
    is_imputed = ~np.isnan(draws)
    # The user's shifts plus those of reference-based imputation, (step_count, subject_count).
    shifts = np.array(
        [
            estimator.compute_shifts(step) + estimator.get_reference_shifts(batch, step)[:, 0]
            for step in range(study.step_count)
        ]
    )
    bounds = estimator.fit.spec.structure.bounds
    imputed = estimator.lattice.round_values(draws + shifts).clip(*bounds)
    # A group with no observed response at a visit has no doubly robust estimate there.
    imputed[estimator.is_unobserved[estimand.group_index].T] = np.nan
    responses = np.where(is_imputed, imputed, estimator.status.responses)

    # `rank_signs` is -1 or 1 for a subject that is ranked lowest or highest from the visit
    # `exit_steps` on, and otherwise 0.
    is_ranked = (estimand.rank_signs != 0) & (steps[:, None] >= estimand.exit_steps)
    responses = np.where(is_ranked, np.copysign(np.inf, estimand.rank_signs), responses)
    is_imputed |= is_ranked
    is_output: Array = estimand.is_included & study.is_reported[:, None]
    # "fill" imputes responses as if no subject had died.
    if estimand.deaths not in (None, "fill"):
        is_dead = _draw_deaths(estimator, batch, np.nan_to_num(draws), rng)
        responses[is_dead] = -np.inf if estimand.deaths == "lowest" else np.inf
        is_imputed |= is_dead
        is_output = is_output & ~(is_dead & (estimand.deaths == "exclude"))
    # `id_order` lists the subjects in order of their ids.
    responses, is_imputed, is_output = (
        values.T[study.id_order].ravel() for values in (responses, is_imputed, is_output)
    )
    frame = covariate_frame.assign(response=responses, imputed=is_imputed)
    return frame[is_output].reset_index(drop=True)


def _draw_deaths(
    estimator: PopulationEstimator, batch: Batch, draws: Array, rng: np.random.Generator
) -> Array:
    """Return the mask of the dead, (step_count, subject_count).

    The deaths of censored subjects are drawn from the mortality model, given the responses `draws`.
    """
    study = estimator.dataset.study
    # `stop_step` is the first visit at which a subject is dead or censored. One uniform draw per
    # subject, compared with its survival curve, determines a censored subject's time of death.
    is_dead = np.arange(study.step_count)[:, None] >= study.follow_up_intervals.stop_step
    uniforms = rng.random(len(study))
    # `mortality` predicts survival after the end of follow-up. It is None if no subject is
    # censored, and `is_dead` then marks only known deaths.
    if (mortality := batch.weights.mortality) is not None:
        step, subject = np.nonzero(is_dead & ~study.follow_up_intervals.died)
        survival = mortality.predict_survival(step, subject, draws[step, subject])[:, 0]
        is_dead[step, subject] = survival < uniforms[subject]
    # Each visit's survival depends on its own draw, so it need not decrease. Death is permanent.
    return np.logical_or.accumulate(is_dead)


def _build_covariate_frame(analysis: Analysis) -> tuple[pd.DataFrame, list[str]]:
    """Return the keys and covariates of every visit, and the names of the imputed covariates.

    The response's own column is omitted, so that it is not analyzed by mistake.

    The keys are the subject id and the time. There is a row for each subject, in the order of the
    ids, and each step. A column ``<name>_guessed`` marks the imputed values of a covariate, and a
    user's column whose name collides with an added one gets the suffix ``_data``.
    """
    dataset = analysis.dataset
    estimand = analysis.estimand
    covariates = analysis.estimator.covariates
    study = dataset.study
    design_spec = dataset.design_spec
    subject = study.id_order.repeat(study.step_count)
    step = np.tile(np.arange(study.step_count), len(study))
    # The variables of the response, except those that are also covariates or are in `baseline`, the
    # subject-level variables of the model of class membership.
    response_names = (
        set(design_spec.response_encoder.variables)
        - set(design_spec.get_variable_names())
        - set(dataset.baseline)
    )
    input_frame = dataset.build_input_frame().drop(columns=list(response_names))

    # A column that is not a covariate or the time is constant within subjects.
    # So every column starts as each subject's first value, and the time and the covariates are
    # overwritten below. `study.subject` is each input row's subject, or -1 if it has none.
    rows = np.flatnonzero(study.subject >= 0)
    records = CovariateRecords(study.subject[rows], np.zeros_like(rows), input_frame.iloc[rows])
    columns = {name: get_first_values(records, name, subject) for name in input_frame}
    for name, labels in estimand.groups.frame.iloc[estimand.group_index[subject]].items():
        columns.setdefault(name, labels)
    # `change_from` names the baseline column, which is included for the user's own analysis.
    baseline_name = estimand.config.change_from
    if isinstance(baseline_name, str) and estimand.baseline is not None:
        columns.setdefault(baseline_name, pd.Series(estimand.baseline[subject]))
    time_name = dataset.model_frame.key_names.get("time", "time")
    if study.times is not None:
        # A missed visit gets its time from the user's `future` table, or a planned or imputed one.
        columns[time_name] = impute_user_times(study, subject, step, covariates.future_times)
    values, imputed_masks = covariates.get_values(subject, step)
    columns |= {name: column for name, column in values.items() if name in input_frame}

    # Users count steps from 1. `time_grid.visits` is set only if the user planned the visits.
    added_columns: dict[str, ArrayLike] = {"step": step + 1}
    if study.time_grid.visits:
        added_columns["visit"] = study.visits[step]
    # A subject with no value at all has an imputed one at every visit.
    baseline_masks = {
        name: is_imputed[subject] | imputed_masks.get(name, False)
        for name, is_imputed in covariates.imputed_baselines.items()
    }
    for name, mask in (imputed_masks | baseline_masks).items():
        # `STEP_VARIABLE` is an internal copy of the time, which `pop.fit` may have.
        if name not in (time_name, STEP_VARIABLE):
            added_columns[f"{name}_guessed"] = mask
    arrays = {}
    for name, column in columns.items():
        output_name = f"{name}_data" if name in (*added_columns, "response", "imputed") else name
        arrays[output_name] = (column if column.hasnans else to_numpy_dtype(column)).array
    return pd.DataFrame(arrays | added_columns), list(imputed_masks)
