"""Simulate responses on the rows of a model's own data."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._data.checks.responses import check_predicted_range
from .._data.dataset import Dataset
from .._data.dtypes import to_numpy_dtype
from .._diagnostics import emit_warnings, format_value
from .._hmm.model import Model
from .._hmm.parameters import ModelParams
from .._hmm.simulation import draw_latent
from ..exceptions import InputError

type ErrorSampler = Callable[[np.random.Generator, int], ArrayLike]


def simulate_rows(
    dataset: Dataset, model: Model, params: ModelParams, errors: str | ErrorSampler, seed: int
) -> pd.DataFrame:
    """Return the frame of `LQHMM.simulate`: the data's columns, and the simulated ones.

    `errors` is "model" for the model's own errors, or a function (rng, size) whose draws are added
    to the locations as they are, without the model's scale.

    Each subject's latent class and hidden states are drawn from the model, given its covariates and
    dropout time. A response is the location of that class and state plus an error, clipped to the
    bounds. The frame has the fitted rows, with the new columns "response", "state" and
    "dropout_class". States and classes are numbered from 1.
    """
    rng = np.random.default_rng(seed)
    row_count = dataset.panel.row_count
    # It has each row's class, state, location and scale.
    latent = draw_latent(dataset.panel, model, params, rng)
    if callable(errors):
        row_errors = np.asarray(errors(rng, row_count), dtype=float)
        nonfinite_count = np.count_nonzero(~np.isfinite(row_errors))
        if row_errors.shape != (row_count,) or nonfinite_count:
            raise InputError(
                f"errors(rng, size) must return size={row_count} finite numbers; got shape "
                f"{row_errors.shape} with {nonfinite_count} not finite."
            )
    elif isinstance(errors, str) and errors == "model":
        # Errors of scale 1. `[0]` selects the only parameter set of the batch. `emission.shape` has
        # the density's shape parameters.
        unit_errors = model.density.sample_errors(rng, row_count, params.emission.shape[0])
        row_errors = latent.scales * unit_errors
    else:
        raise InputError(
            f"errors must be 'model' or a function (rng, size); got {format_value(errors)}."
        )
    # `band_weights` is (reported state, model state). It is the identity for hidden states, and
    # maps the grid points of a latent AR(1) process to its quintiles.
    simulated = {
        "response": (latent.locations + row_errors).clip(*model.emission.bounds),
        "state": model.chain.band_weights.argmax(axis=0)[latent.states] + 1,
        "dropout_class": latent.classes + 1,
    }
    # Warn if simulated responses pass a floor or ceiling that the data suggest but `bounds` omits.
    emit_warnings(check_predicted_range(dataset, model.emission.bounds, simulated["response"]))

    # The observed response is omitted, so that it cannot be fitted again by mistake. The `usages`
    # are the names on the left and the right side of the formulas. A column that is on both, such
    # as the baseline of a change score, is kept.
    model_frame = dataset.model_frame
    response_columns = model_frame.get_variable_names(model_frame.formulas.response_usages)
    covariate_columns = model_frame.get_variable_names(model_frame.formulas.covariate_usages)
    columns = {}
    # The model's columns, including ids and times, at the fitted rows. `to_row_frame` restores the
    # user's row order and labels.
    for name, values in dataset.build_input_frame().iloc[dataset.input_rows].items():
        if name in covariate_columns or name not in response_columns:
            # A nullable dtype is kept only if it is needed for missing values.
            column = values if values.hasnans else to_numpy_dtype(values)
            # A column of the data with the name of a simulated one gets a suffix.
            columns[f"{name}_data" if name in simulated else name] = column.array
    return dataset.to_row_frame(columns | simulated)
