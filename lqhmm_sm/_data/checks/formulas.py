"""Check for formulas that can be fitted, but probably do not mean what was intended.

Each formula defines a *design*, a matrix of covariates. `LOCATION_DESIGNS` are those of the
response's linear predictor, and `ROW_DESIGNS` are all that are evaluated on rows, not on subjects.
As in patsy, a *factor* is one Python expression in a formula, and its *code* is its source text. A
`ModelFrame` has the formulas and the `variables` that they use, and a `DesignSpec` has the fitted
factors and their encoders.
"""

from collections.abc import Iterable, Iterator

import pandas as pd
import patsy

from ..._diagnostics import Diagnostic, format_value, format_values
from ..._hmm.panel import LOCATION_DESIGNS
from ..design.factors import Factor
from ..design.spec import DesignSpec
from ..dtypes import get_level_source
from ..formula.formulas import FORMULA_ARGUMENTS, ROW_DESIGNS
from ..formula.syntax import CROSS_ROW_HINT, NameUsage, get_name, has_cross_row_call, unwrap_factor
from ..model_frame import ModelFrame


def check_formulas(model_frame: ModelFrame, design_spec: DesignSpec) -> Iterator[Diagnostic]:
    """Warn once of each probable mistake in the model's formulas.

    A `Diagnostic` takes a topic, the name of its warning class, and the message. `dict.fromkeys`
    removes repeats, as from an operator that a formula misuses twice.
    """
    messages = [
        *_describe_operator_mistakes(model_frame),
        *_describe_response_leak(model_frame),
        *_describe_factor_mistakes(model_frame, design_spec),
    ]
    return (Diagnostic("formula", "DataWarning", message) for message in dict.fromkeys(messages))


def _describe_operator_mistakes(model_frame: ModelFrame) -> Iterator[str]:
    """Yield the parser's messages, and one for each failed attempt to remove the intercept.

    The parser warns of operators with no effect, as in ``x**2``. Only the location is checked for
    an intercept, since the other designs have no intercept column in any case.
    `has_stray_intercept` means that a formula such as ``x + -1`` tries to remove the intercept but
    keeps it. `FORMULA_ARGUMENTS` maps a design to its argument's name.
    """
    for design, parsed in model_frame.formulas.parsed.items():
        for message in parsed.warnings:
            yield f"{FORMULA_ARGUMENTS[design]}: {message}"
        if parsed.has_stray_intercept and design in LOCATION_DESIGNS:
            yield (
                f"{FORMULA_ARGUMENTS[design]} keeps its intercept, since '+ -1', or a '0 +' in "
                "parentheses, does not remove it. Begin the terms with '0 +'."
            )


def _describe_response_leak(model_frame: ModelFrame) -> Iterator[str]:
    """Yield a message if a formula's terms use all of the variables of the response.

    Using only some is valid, as when a change score is regressed on its baseline.
    """

    def get_variable_names(usages: dict[str, NameUsage]) -> set[str]:
        """Return the names of the data columns that some formula terms read.

        `usages` maps each Python name in the terms to a record of how it occurs. A name is a column
        if it is in `model_frame.variables` and `is_value`, which means that it occurs other than as
        a called function. A name in `container_members` is instead a frame, dict or matrix in the
        caller's scope. Its `members` are the attributes and string keys that these terms read, so
        ``df.y`` and ``df["y"]`` both give "df.y", which is distinct from "df.x".
        """
        names = set()
        for name, usage in usages.items():
            if usage.is_value and name in model_frame.variables:
                names.add(name)
            if name in model_frame.container_members:
                names |= {f"{name}.{member}" for member in usage.members}
        return names

    formulas = model_frame.formulas
    response_names = get_variable_names(formulas.response_usages)
    for design in ROW_DESIGNS:
        term_names = get_variable_names(formulas.find_design_usages(design))
        if response_names and response_names <= term_names:
            yield (
                f"{FORMULA_ARGUMENTS[design]} has the response's own "
                f"{', '.join(sorted(response_names))} among its terms, so the response predicts "
                "itself. Remove it, or use an earlier value."
            )
            return


def _describe_factor_mistakes(model_frame: ModelFrame, design_spec: DesignSpec) -> Iterator[str]:
    """Yield a message for each factor that reads other rows, or has a misread reference level.

    A factor reads other rows if it calls a method such as ``shift``. Only a categorical factor has
    levels. `encoder.levels` has those of the fitted rows, by code. `row_factors` are the factors
    that are evaluated on rows, and `subject_factors` are those of `membership_formula`.
    """
    levels_by_code: dict[str, tuple[object, ...]] = {}
    for encoder in design_spec.encoders.values():
        levels_by_code |= encoder.levels
    factors = design_spec.row_factors.by_code | design_spec.subject_factors.by_code
    for code, factor in factors.items():
        if has_cross_row_call(factor.tree):
            yield f"The term {code!r} may not be what you intend. {CROSS_ROW_HINT}"
        if code in levels_by_code:
            yield from _describe_reference_mistake(model_frame, code, factor, levels_by_code[code])


def _describe_reference_mistake(
    model_frame: ModelFrame, code: str, factor: Factor, levels: tuple[object, ...]
) -> Iterator[str]:
    """Yield a message if patsy took an integer reference as an index, though it names a level.

    patsy does that, as in ``C(x, Treatment(2))``, whenever the integer is not among `levels`.
    An index may be intended, so there is a message only if the integer matches a text level such
    as "2" at another index, or seems to be a level that no fitted row has.
    """
    # This is the second argument of C(). `Treatment` names the reference level, and `Sum` the
    # omitted one.
    match factor.training_value.contrast:
        case patsy.Treatment(reference=int(index)) | patsy.Sum(omit=int(index)):
            reference = index
        case _:
            return
    if reference in levels:
        return
    actual_level = format_value(levels[reference])
    intended_level = _find_text_level(reference, levels)
    if intended_level is None:
        # The level may occur only in unused rows, or `subset` may have removed it from a sequence.
        # `column` is the x of C(x) in all rows, and is empty if the argument is not a plain name.
        column = model_frame.variables.get(get_name(unwrap_factor(factor.tree)), pd.Series())
        # These include the unused categories of a Categorical.
        source_levels = map(str, get_level_source(column).unique())
        # If the next integer is a level, the reference was probably one too. 0 is exempt, since it
        # is the usual index of the first level.
        is_in_sequence = reference > 0 and reference + 1 in levels
        if is_in_sequence or _find_text_level(reference, source_levels):
            yield (
                f"In {code}, no row that is used has the level {reference}, so {reference} was "
                f"read as a position, and means the level {actual_level}. Name a level that has "
                f"responses: {format_values(levels, 8)}."
            )
    elif intended_level != levels[reference]:
        yield (
            f"In {code}, {reference} was read as a position, since the levels are text. So it "
            f"means the level {actual_level}. For the level {format_value(intended_level)}, put it "
            "in quotes."
        )


def _find_text_level(number: int, levels: Iterable[object]) -> str | None:
    """Return the first string in `levels` that parses as `number`, or None."""
    text = pd.Series([level for level in levels if isinstance(level, str)], dtype=object)
    return next(iter(text[pd.to_numeric(text, errors="coerce") == number]), None)
