"""The formulas of one model.

Each formula defines one *design*, which is a matrix of covariates: "fixed", "state" and "class"
for the location, and "membership", "scale", "initial", "transition" and "group".

The location is the response's linear predictor, whose "state" and "class" coefficients vary by
hidden state and by latent class. "membership" predicts a subject's class, and has a row for each
subject. The last four are the `CENTERED_DESIGNS`. They predict the error scale, the first state and
the transitions, and mark the groups that have their own latent AR(1) parameters.

As in patsy, a *term* is a product of *factors*, and a factor's *code* is its Python source, such as
``np.log(x)``. A *usage* records how a name occurs in factors, for example as a function or as a
value.
"""

import ast
from collections.abc import Callable
from copy import replace
from dataclasses import astuple, dataclass
from functools import cached_property
from itertools import chain

import patsy

from ..._diagnostics import format_value
from ..._hmm.panel import CENTERED_DESIGNS, LOCATION_DESIGNS
from ...exceptions import InputError
from .parsing import ParsedFormula, parse_formula
from .syntax import (
    NameUsage,
    find_usages,
    get_called_name,
    iter_names,
    list_factor_codes,
    parse_factor,
)

DROPOUT_TIME = "dropout_time"  #: the membership variable that the model supplies

#: The argument that contains the formula of each design.
FORMULA_ARGUMENTS = {"fixed": "formula"} | {
    design: f"{design}_formula" for design in ("state", "class", "membership", *CENTERED_DESIGNS)
}
#: The designs that are evaluated on rows, not on subjects.
ROW_DESIGNS = (*LOCATION_DESIGNS, *CENTERED_DESIGNS)
_OPTIONAL_DESIGNS = ("class", *CENTERED_DESIGNS)


@dataclass(frozen=True)
class Formulas:
    """The text of each formula argument. It is parsed and validated on first use."""

    formula: str
    state_formula: str = "1"
    class_formula: str | None = None
    membership_formula: str = "1"
    scale_formula: str | None = None
    initial_formula: str | None = None
    transition_formula: str | None = None
    group_formula: str | None = None  #: not an argument: `group_terms` generates it

    def __reduce__(self) -> tuple[type, tuple[str | None, ...]]:
        """Pickle only the text of the formulas, which is parsed again on first use."""
        return Formulas, astuple(self)  # patsy's terms, which are cached, cannot be pickled.

    @cached_property
    def parsed(self) -> dict[str, ParsedFormula]:
        """The parsed formula of each design.

        An optional formula that is None becomes "0", which has no terms and no intercept. Only the
        main formula may have a left side.
        """
        parsed = {}
        for design, argument in FORMULA_ARGUMENTS.items():
            text = vars(self)[argument]
            if text is None and design in _OPTIONAL_DESIGNS:
                text = "0"
            if not isinstance(text, str):
                raise InputError(f"{argument} must be a string; got {format_value(text)}.")
            parsed[design] = parse_formula(text, argument)
            if parsed[design].left_terms and design != "fixed":
                raise InputError(f"{argument} takes terms only, with no response; got {text!r}.")
        return parsed

    @cached_property
    def response(self) -> patsy.Term:
        """The term on the left side of `formula`.

        Raise unless there is exactly one. `left_terms` are the terms before the ``~``.
        """
        terms = self.parsed["fixed"].left_terms
        if len(terms) != 1:
            raise InputError(
                f"formula needs one response on its left side, as in 'y ~ x'; got {self.formula!r}."
            )
        return terms[0]

    @cached_property
    def terms(self) -> dict[str, list[patsy.Term]]:
        """The terms on the right side of each design's formula."""
        return {design: list(parsed.right_terms) for design, parsed in self.parsed.items()}

    def get_slope_terms(self, design: str) -> list[patsy.Term]:
        """Return the terms of `design` other than the intercept."""
        return [term for term in self.terms[design] if term != patsy.INTERCEPT]

    def copy_terms_to_scale(self) -> Formulas:
        """Return formulas whose `scale_formula` has the terms of `formula`.

        The intercept is omitted, unless there is no other term. This is the default scale model of
        density="flexible", which models the whole distribution, so that the covariates may change
        its spread as well as its location.
        """
        scale_formula = " + ".join(term.name() for term in self.get_slope_terms("fixed"))
        return replace(self, scale_formula=scale_formula or "1")

    def find_design_usages(self, *designs: str) -> dict[str, NameUsage]:
        """Return the usage of each name on the right side of `designs`.

        Each usage also records the first formula argument that contains the name, for error
        messages.
        """
        return find_usages({FORMULA_ARGUMENTS[design]: self.terms[design] for design in designs})

    @cached_property
    def response_usages(self) -> dict[str, NameUsage]:
        """The names in the response."""
        return find_usages({"formula": [self.response]})

    @cached_property
    def covariate_usages(self) -> dict[str, NameUsage]:
        """The names in the designs that are evaluated on rows."""
        return self.find_design_usages(*ROW_DESIGNS)

    @cached_property
    def baseline_usages(self) -> dict[str, NameUsage]:
        """The names in `membership_formula`, other than the dropout time.

        The model supplies the dropout time, so the data need no such column.
        """
        usages = self.find_design_usages("membership")
        usages.pop(DROPOUT_TIME, None)
        return usages

    @cached_property
    def uses_dropout_time(self) -> bool:
        """Whether `membership_formula` contains the dropout time.

        If so, a subject's class probabilities depend on how long it stayed in the study.
        """
        return DROPOUT_TIME in self.find_design_usages("membership")

    @cached_property
    def all_terms(self) -> dict[str, list[patsy.Term]]:
        """The terms on both sides of each formula, keyed by argument, with the response first."""
        return {
            FORMULA_ARGUMENTS[design]: parsed.left_terms + parsed.right_terms
            for design, parsed in self.parsed.items()
        }

    def find_names_in(self, predicate: Callable[[ast.expr], bool]) -> set[str]:
        """Return the names in the factors whose syntax trees satisfy `predicate`.

        It searches both sides of every formula. All names of a selected factor are returned,
        including those of functions.
        """
        codes = list_factor_codes(chain(*self.all_terms.values()))
        trees = filter(predicate, map(parse_factor, codes))
        return {name for tree in trees for name, _, _ in iter_names(tree)}

    @cached_property
    def usages(self) -> dict[str, NameUsage]:
        """Every name that the data or the caller's scope must supply, the response's first."""
        usages = find_usages(self.all_terms)
        # Outside `membership_formula`, that name refers to an ordinary variable.
        if DROPOUT_TIME not in self.response_usages | self.covariate_usages:
            usages.pop(DROPOUT_TIME, None)
        return usages


def find_categorical_names(formulas: Formulas) -> set[str]:
    """Return the names in the factors of the form ``C(...)``.

    Any name in such a factor counts, so ``C(x > limit)`` gives C, x and limit. The data checks use
    this to tell which columns are not read as plain numbers.
    """
    return formulas.find_names_in(lambda tree: get_called_name(tree) == "C")
