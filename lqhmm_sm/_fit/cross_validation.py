"""Score the models of a grid on held-out subjects.

The *grid* has a model for each `ModelSize`, a pair of the numbers of hidden states and latent
classes. A *one-step* forecast is a row's q-quantile given the subject's earlier responses, and the
*check loss* of its residual r is r * (q - (r < 0)).
"""

import numpy as np

from .._data.dataset import Dataset
from .._data.newdata import get_training_data
from .._data.resampling import assign_folds
from .._hmm.decoding import compute_loglike
from .._hmm.model import Model
from .._hmm.parameters import ModelParams
from .._hmm.quantile_regression import compute_check_loss
from .._optimize.estimator import Estimator
from .._prediction.forecast import predict_one_step
from .._typing import Array
from .grid_search import GridSearcher, ModelSize, plan_full_search
from .rank_deficiency import describe_rank_deficiency, find_null_spaces


def compute_cv_scores(
    searcher: GridSearcher,
    dataset: Dataset,
    estimators: dict[ModelSize, Estimator],
    fold_count: int,
    q: float,
) -> dict[ModelSize, dict[str, float]]:
    """Return each model's total held-out log-likelihood, and its mean one-step check loss.

    `estimators` has each model with its standardized data (`problem`), and `searcher` runs the
    searches in parallel. Each training set gets the full multistart search of `LQHMM.fit`, since a
    start from the fit to all subjects would leak the held-out data. A model that fails in a fold
    scores NaN, and is added to ``searcher.failures``. The scores are keyed "cv_llf" and "cv_loss".
    A fold that does not converge is added to the failures too, but is still scored.
    """
    # The fold of each subject, (subject_count,).
    folds = assign_folds(dataset, fold_count, searcher.options.seed)
    # Each model's sums of the log-likelihood and of the loss.
    totals = {size: np.zeros(2) for size in estimators}
    for fold in range(fold_count):
        is_training = folds != fold
        # A weight of 0 removes a held-out subject from the fit.
        counts = is_training.astype(float)
        tasks = {}
        for size, estimator in estimators.items():
            # A design can lose rank in a training set, as when it lacks a level of a factor.
            if null_spaces := find_null_spaces(estimator.problem, counts[None])[0]:
                # `null_spaces` has the combinations of standardized columns that vanish, and
                # `standardization` maps them back to the user's columns for the message.
                failure = describe_rank_deficiency(
                    dataset, estimator.standardization, null_spaces, counts
                )
                searcher.failures[size] = f"Cross-validation failed: {failure.reason} for training."
            else:
                task = plan_full_search(estimator, searcher.options)
                tasks[size] = task._replace(subject_counts=counts)
        maxima = searcher.run_tasks(tasks)
        for size, estimator in estimators.items():
            if size not in maxima:
                totals[size] += np.nan
                continue
            maximum = maxima[size]
            totals[size] += _score_fold(dataset, estimator.model, maximum.params, q, is_training)
            if not maximum.converged:
                searcher.failures[size] = "A fold did not converge. Raise maxiter."
    # The rows are counted with their subjects' weights, as the losses are.
    row_count = float(dataset.panel.sum_weighted(dataset.panel.rows_per_subject))
    return {
        size: {"cv_llf": llf, "cv_loss": loss / row_count} for size, (llf, loss) in totals.items()
    }


def _score_fold(
    dataset: Dataset, model: Model, params: ModelParams, q: float, is_training: Array
) -> tuple[float, float]:
    """Return the log-likelihood and the total one-step check loss of the held-out subjects.

    `is_training` is a mask, (subject_count,), and `params` were fitted to those subjects. Only
    their dropout times enter the class prior of the forecasts. Both totals use the subjects'
    weights.
    """
    held_out = np.flatnonzero(~is_training)
    panel = dataset.panel.take_subjects(held_out)
    # The held-out subjects' own rows as data to predict, in the row order of `panel`, whose
    # `subject` is each row's subject index.
    query = get_training_data(dataset, held_out)
    forecasts = predict_one_step(dataset, model, params, query, is_training).compute_quantiles(q)
    subject_losses = np.bincount(panel.subject, compute_check_loss(query.rows.y - forecasts, q))
    return compute_loglike(panel, model, params), float(panel.sum_weighted(subject_losses))
