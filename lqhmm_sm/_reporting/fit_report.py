"""Assemble the report of one fit: its header, parameter tables and notes.

A `FitSummary` has the model's specification (`spec`), its `estimate`, any bootstrap `replicates`,
and a table of the parameters with their intervals. Parameters are selected by *kind*, such as
"fixed". The *dropout model*, or membership model, is the ordered logit of a subject's latent
dropout class. A *start* is one starting point of the multistart search for the maximum likelihood.
"""

from collections.abc import Iterator
from itertools import zip_longest

from .._data.parameter_names import MEMBERSHIP_KINDS, STATE_EFFECT_KINDS
from .._hmm.model import MarkovModel
from .chain_tables import build_chain_tables
from .fit_summary import FitSummary
from .method_table import build_method_table, define_parameters
from .notes import describe_fit
from .tables import Report, Table, format_fixed, format_number


def summarize_fit(summary: FitSummary, title: str | None, response_name: str | None) -> Report:
    """Return the report of one fit. `title` and `response_name` replace the defaults."""
    spec = summary.spec
    title = title or "Linear Quantile Hidden Markov Model Results"
    tables = [_build_header_table(summary, title, response_name or spec.metadata.response_name)]
    # `disposition` maps each header to a column: the visits, and the count of each status, such as
    # "observed" or "dead". It is empty unless the user supplied planned visits or follow-up times.
    if disposition := spec.metadata.disposition:
        rows = zip(*disposition.values(), strict=True)
        tables.append(Table("Subjects at each visit", list(disposition), rows))
    tables += _build_parameter_tables(summary)
    if spec.model.class_count > 1:
        tables.append(_build_class_table(summary))
    tables.append(build_method_table([summary], define_parameters(spec)))
    return Report(tables, describe_fit(summary))


def _build_parameter_tables(summary: FitSummary) -> Iterator[Table]:
    """Yield the tables of the coefficients, the errors, the latent process and the dropout model.

    `build_table` selects parameters by kind, and yields nothing if the model has none of them.

    "state" and "class" are the quantile's coefficients that differ by hidden state and by dropout
    class. "location" is the likelihood's own coefficients, where a second regression estimates the
    quantile's. "sigma" is the error scale, "scale" the covariate effects on its logarithm, and
    "shape" the error density's shape parameters. "level" is the parameters of the AR(1) process and
    its residual SD. `STATE_EFFECT_KINDS` are the covariate effects on the initial state and on the
    transitions.
    """
    model = summary.spec.model
    build_table = summary.build_coefficient_table
    has_only_intercepts = summary.spec.metadata.columns["state"] == ["Intercept"]
    yield from build_table("Fixed effects", "fixed")
    yield from build_table(
        "State intercepts" if has_only_intercepts else "State coefficients", "state"
    )
    yield from build_table("Class coefficients", "class")
    if isinstance(model, MarkovModel):
        yield from build_table("Coefficients of the mean", "location")
        yield from build_table("Scale", "sigma", "scale")
        yield from build_table("Shape of the error density", "shape")
        yield from build_chain_tables(summary, model.chain.transition_mask)
    else:
        # An AR(1) model's "location", "scale" and "shape" parameters are nuisance parameters, which
        # are in `params` but not in the summary. Its covariate effects are shifts of the process,
        # so they have no odds ratios.
        yield from build_table("Latent AR(1) process", "level")
        yield from build_table("Effects on the initial value and the drift", *STATE_EFFECT_KINDS)
    yield from build_table("Dropout model: ordered logit for P(class <= g)", *MEMBERSHIP_KINDS)


def _build_header_table(summary: FitSummary, title: str, response_name: str) -> Table:
    """Return two columns of labeled values, as at the top of a statsmodels summary.

    The left column describes the model and its fitting. "States" is the number of hidden states, or
    "continuous" for a latent AR(1) process. "Step" is the length of one time step of the latent
    process. "Starts at best" counts the starts that reached the reported maximum: if several did,
    it is more likely to be the global one. "Resamples" counts all bootstrap resamples, including
    those that failed. The right column has the sample sizes, the log-likelihood, and AIC, BIC and
    ICL.
    """
    metadata = summary.spec.metadata
    model = summary.spec.model
    estimate = summary.estimate
    left = {
        "Dep. Variable:": response_name,
        "Quantile:": f"{estimate.q:g}",
        "States:": summary.spec.structure.states_argument,
        "Dropout classes:": model.class_count,
        "Step:": metadata.step,
        "Starts at best:": f"{summary.best_start_count} of {len(estimate.starts)}",
        "Converged:": "Yes" if estimate.converged else "No",
        "Resamples:": len(summary.replicates.values) if summary.replicates else "none",
    }
    # `origin` says how the parameters were obtained: by a multistart "search", by one optimization
    # from the user's "start_params", or "given" by the user and never optimized. The last two have
    # no starts to count, and the last has no convergence either.
    if estimate.origin == "start_params":
        left["Starts at best:"] = "no search"
    elif estimate.origin == "given":
        left["Starts at best:"] = left["Converged:"] = "not fitted"
    # A two-stage model maximizes a likelihood with a chosen error density, and then estimates the
    # quantile by regression. Otherwise the density is always the asymmetric Laplace, and is
    # omitted.
    if model.is_two_stage:
        left["Error density:"] = model.density.name

    # The labels' two leading spaces separate them from the values of the left column.
    right: dict[str, object] = {"  No. Subjects:": metadata.subject_count}
    if metadata.cluster_count:
        right["  No. Clusters:"] = metadata.cluster_count
    min_rows, max_rows = metadata.row_count_range
    right |= {
        "  No. Observations:": metadata.nobs,
        "  Rows per subject:": f"{min_rows} to {max_rows}" if min_rows < max_rows else max_rows,
        "  Free parameters:": model.free_parameter_count,
        "  Log-Likelihood:": format_fixed(estimate.llf),
    }
    for name, value in estimate.compute_criteria(metadata).items():
        right[f"  {name.upper()}:"] = format_fixed(value)
    # Pad the shorter column. Each row is (label, value, label, value).
    item_pairs = zip_longest(left.items(), right.items(), fillvalue=("", ""))
    rows = [left_item + right_item for left_item, right_item in item_pairs]
    # There is no header row. Labels are aligned left ("l"), and values right ("r").
    return Table(title, [], rows, "lrlr")


def _build_class_table(summary: FitSummary) -> Table:
    """Return the size and the mean dropout time of each class."""
    metadata = summary.spec.metadata
    # For each class: the posterior expected number of subjects, the number whose most probable
    # class it is, and the mean dropout time.
    class_totals = zip(*summary.estimate.class_totals, strict=True)
    rows = [
        [
            f"class {number}",
            format_fixed(size, 1),
            format_fixed(size / metadata.subject_count),
            f"{assigned_count:.0f}",
            format_number(dropout_time, 2),
        ]
        for number, (size, assigned_count, dropout_time) in enumerate(class_totals, 1)
    ]
    headers = ["", "expected size", "proportion", "assigned", f"mean {metadata.dropout_label}"]
    return Table("Dropout classes", headers, rows)
