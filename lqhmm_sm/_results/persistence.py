"""Save and load the fits of a results object. `_io` defines the file format.

The *panel* is the fitted rows as numeric design matrices and responses. Formats 1 and 2 did not
save it, so loading rebuilds it from the formulas. A *namespace* maps the names in the formulas that
are not columns to their functions and constants, and is saved as the section "scope".
`refit_design_spec` evaluates the formulas again, and raises `FormulasChangedError` unless they
reproduce the panel.
"""

import io
import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from copy import replace
from numbers import Integral

import numpy as np
import patsy

from .._data.dataset import FormulasChangedError
from .._data.scope import capture_scope
from .._data.subject_arguments import add_saved_columns
from .._diagnostics import format_values
from .._hmm.decoding import compute_loglike
from .._inference.fit import Fit
from .._io.archive import make_corruption_error, pack_archive, unpack_archive
from .._io.files import prepare_writer, read_bytes
from .._io.migrations.upgrade import upgrade_document
from .._io.namespace import Namespace, list_candidate_namespaces
from .._io.schema import (
    Document,
    deserialize_fit,
    deserialize_model,
    serialize_fit,
    serialize_model,
)
from .._typing import EvalEnv, PathOrFile
from .._validation import validate_flag
from ..exceptions import InputError, LQHMMError


def save_fits(
    target: PathOrFile,
    class_name: str,
    fits: Sequence[Fit],
    remove_data: bool,
    keep: str | Sequence[str] | None,
) -> None:
    """Write `fits`, which share one `spec`, to a file that the class `class_name` can load.

    `remove_data` omits everything about rows and subjects. `keep` names further columns of the
    user's data to save, besides those that the model uses.

    The `spec` is the model's definition and its data. `class_name`, such as "LQHMMResults", is
    recorded in the file. Saving runs the bootstrap if it is pending, so that the file has the
    replicates. Nothing is written unless the content loads.
    """
    if validate_flag("remove_data", remove_data) and keep is not None:
        raise InputError(
            "keep saves columns of the data, and remove_data saves none. Pass only one of them."
        )
    write = prepare_writer(target)  # An invalid target fails before the bootstrap runs.
    if remove_data:
        fits = [fit.copy_without_data() for fit in fits]

    spec = fits[0].spec
    if keep is not None:
        # `optional_dataset` is the field behind `spec.dataset`. The copy also has the columns
        # `keep`.
        spec = replace(spec, optional_dataset=add_saved_columns(spec.dataset, keep))
    model = serialize_model(spec)
    content = pack_archive(class_name, model, list(map(serialize_fit, fits)))
    dataset = spec.optional_dataset
    namespace = dataset.model_frame.namespace if dataset else {}
    try:
        # Load as if the user passed the fit's own namespace in eval_env.
        loaded_fit = _read_fits(io.BytesIO(content), class_name, namespace, is_explicit=True)[0]
        # `fitted_design_spec` has the patsy transforms that encoded the panel. They cannot be
        # saved, so a loaded model must rebuild them to predict new rows. It is None if this model
        # was itself loaded.
        if dataset and dataset.fitted_design_spec:
            loaded_fit.dataset.refit_design_spec()
    except LQHMMError as error:
        remedy = "Save with remove_data=True."
        # A formula's constant that was mutated after the fit is a possible cause.
        if dataset and (constants := model["scope"]["constants"]):
            remedy = (
                f"If {format_values(constants, 12)} has changed since the fit, or is an instance "
                "of a custom class, fit again with plain numbers, strings or arrays. Or save with "
                "remove_data=True."
            )
        raise InputError(
            f"Nothing was saved, because the file would not load completely. {error}\n{remedy}"
        ) from error
    write(content)


def load_fits(source: PathOrFile, class_name: str, eval_env: EvalEnv) -> list[Fit]:
    """Read the fits that the class `class_name` saved.

    A file cannot store the user's functions that its formulas call. It stores their import paths
    where possible, and `eval_env` can supply or replace them. As in statsmodels, `eval_env` is a
    namespace (a mapping or a patsy environment), or the depth of the stack frame whose variables to
    use. Depth 0 is the caller of the public `load` method, which must therefore call this function
    directly.
    """
    # A namespace that the user passed takes precedence over the saved import paths. A variable that
    # was captured from a frame may share a name by coincidence, so it is used only if the import
    # fails, or does not reproduce the saved design matrices.
    is_explicit = not isinstance(eval_env, Integral)
    # The 2 skips the frames of this function and of `load`.
    return _read_fits(source, class_name, capture_scope(eval_env, 2), is_explicit)


def _read_fits(
    source: PathOrFile, class_name: str, scope: Mapping[str, object], is_explicit: bool
) -> list[Fit]:
    """Load a file of any format. `list_candidate_namespaces` explains the last two arguments."""
    label = repr(os.fspath(source)) if isinstance(source, str | os.PathLike) else "The file"
    document = unpack_archive(read_bytes(source), class_name, label)
    try:
        if "scope" not in document.model:  # The data were removed.
            return _build_fits(document, {})
        namespaces = list_candidate_namespaces(document.model["scope"], scope, is_explicit)
        # The first of two is accepted only if it reproduces the saved panel.
        if len(namespaces) > 1:
            with suppress(FormulasChangedError):
                fits = _build_fits(document, namespaces[0])
                fits[0].dataset.refit_design_spec()
                return fits
        return _build_fits(document, namespaces[-1])
    except LQHMMError:
        raise
    except (LookupError, TypeError, ValueError) as error:
        raise make_corruption_error(label, error) from error


def _build_fits(document: Document, namespace: Namespace) -> list[Fit]:
    """Upgrade and deserialize `document`. A saved panel is trusted; a rebuilt one is validated."""
    try:
        # Upgrading format 1 or 2 evaluates the formulas, which can fail in this `namespace`.
        model, fit_sections = upgrade_document(document, namespace)
    except (InputError, patsy.PatsyError) as error:
        raise FormulasChangedError.from_namespace(
            namespace, f"The file cannot be opened. {error}"
        ) from error
    spec = deserialize_model(model, namespace)
    fits = [deserialize_fit(spec, sections) for sections in fit_sections]
    if spec.optional_dataset and "panel" not in document.model:
        for fit in fits:
            _validate_rebuilt_panel(fit, namespace)
    return fits


def _validate_rebuilt_panel(fit: Fit, namespace: Namespace) -> None:
    """Require that the panel gives the saved log-likelihood at the saved parameters."""
    panel = fit.dataset.panel
    estimate = fit.estimate
    # `column_counts` comes from the saved column names, and `design` from the formulas.
    if len(panel.design) != sum(panel.column_counts):
        raise FormulasChangedError.from_namespace(
            namespace, "They give a different number of design columns."
        )
    loglike = compute_loglike(panel, estimate.model, estimate.params)
    # A heuristic tolerance for numerical differences, which grows with the root of the row count.
    if not np.isclose(loglike, estimate.llf, rtol=1e-7, atol=1e-4 * panel.row_count**0.5):
        raise FormulasChangedError.from_namespace(
            namespace, f"The log-likelihood was {estimate.llf:.3f} and is now {loglike:.3f}."
        )
