"""Parse one formula with patsy, limit its number of terms, and detect ineffective operators.

A parse node has a `type`, such as "+", "**" or "NUMBER", and its operands as `args`. patsy
evaluates it to an `IntermediateExpr`, which has `terms`, and the flags `intercept` and
`intercept_removed` for an intercept that was explicitly added or removed. Interactions can multiply
the number of terms exponentially, so it is checked before patsy expands them.
"""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import patsy
from patsy.desc import Evaluator
from patsy.parse_formula import parse_formula as build_parse_tree

from ...exceptions import InputError
from .syntax import format_operator_hints

MAX_COLUMNS = 1000  #: of one design
_MAX_INTERMEDIATE_TERMS = 5 * MAX_COLUMNS  # A later "-" may remove some of them.

# patsy's internal classes, which have no type annotations.
type ParseNode = Any
type IntermediateExpr = Any


class ParsedFormula(NamedTuple):
    """The result of `parse_formula`.

    Attributes
    ----------
    left_terms, right_terms : list of Term
        The terms on each side of the ``~``.
    warnings : list of str
        A message for each operator that has no effect, as in ``x**2``.
    has_stray_intercept : bool
        The formula tries to remove the intercept, as in ``x + -1``, but keeps it.
    """

    left_terms: list[patsy.Term]
    right_terms: list[patsy.Term]
    warnings: list[str]
    has_stray_intercept: bool


@lru_cache(maxsize=64)
def parse_formula(text: str, argument: str) -> ParsedFormula:
    """Parse the formula `text`, which the user passed as `argument`.

    Raise an InputError for invalid syntax or too many terms. The result is cached.
    """
    evaluator = _InspectingEvaluator(argument)
    try:
        tree = build_parse_tree(text)
        description = evaluator.evaluate_tree(tree)
    except patsy.PatsyError as error:
        # Advice for R's | (random effects) and ^ (power), if `text` has them.
        hints = format_operator_hints(text)
        raise InputError(f"{argument} cannot be parsed: {error}{hints}") from error
    except AssertionError as error:  # patsy's response to text that Python cannot tokenize
        raise InputError(
            f"{argument} cannot be parsed: {text!r:.80} is not valid Python. Write a column name "
            "that starts with a digit, or has other symbols, as Q('1_dose')."
        ) from error
    evaluator.validate_term_count(len(description.rhs_termlist), MAX_COLUMNS)
    # The root is "~", and its last operand is the right side. If a subexpression removes the
    # intercept but the whole side neither removes nor adds it, the removal was lost.
    right_side = evaluator.eval(tree.args[-1])
    has_removal = any(result.intercept_removed for result in evaluator.results.values())
    is_intercept_explicit = right_side.intercept or right_side.intercept_removed
    return ParsedFormula(
        description.lhs_termlist,
        description.rhs_termlist,
        evaluator.warnings,
        has_removal and not is_intercept_explicit,
    )


class _InspectingEvaluator(Evaluator):
    """Runs patsy's evaluator bottom-up, to inspect each operator's operands before it expands."""

    def __init__(self, argument: str) -> None:
        """Store `argument`, the formula's name in messages. `results` caches each node's value."""
        super().__init__()
        self.argument = argument
        self.warnings: list[str] = []
        self.results: dict[ParseNode, IntermediateExpr] = {}

    def evaluate_tree(self, tree: ParseNode) -> patsy.ModelDesc:
        """Evaluate every node of `tree`, children before parents.

        Return patsy's description of the whole formula, with the terms on each side.
        """
        # The list grows during the loop, which gives a breadth-first order.
        nodes = [tree]
        for node in nodes:
            nodes += node.args[:1] if node.type == "**" else node.args  # An exponent is no term.
        # Reversed, that order has children first. The root, at index 0, is evaluated last, below.
        for node in reversed(nodes[1:]):
            if node.type == "**":
                self._check_power(*node.args)
            elif len(node.args) == 2:
                self._check_operator(node.type, *node.args)
            self.results[node] = super().eval(node)
        # The root gives a `ModelDesc`, which patsy accepts only with this flag.
        return super().eval(tree, require_evalexpr=False)

    def eval(self, tree: ParseNode, require_evalexpr: bool = True) -> IntermediateExpr:
        """Return the stored result for `tree`. patsy's operators call this on their operands.

        Overriding patsy's recursion in this way evaluates each node once. `require_evalexpr` is
        unused, and only matches the base signature.
        """
        return self.results[tree]

    def validate_term_count(self, term_count: int, limit: int = _MAX_INTERMEDIATE_TERMS) -> None:
        """Raise if `term_count` exceeds `limit`.

        The default `limit` is for a subexpression, and is higher than that of a whole formula. The
        message always cites the final limit, `MAX_COLUMNS`, since that is what the user must meet.
        """
        if term_count > limit:
            raise InputError(
                f"{self.argument} expands to {term_count:,} terms or more, which exceeds the limit "
                f"of {MAX_COLUMNS:,} design columns. For two-way interactions only, write "
                "(a + b + c)**2."
            )

    def _check_operator(self, operator: str, left_node: ParseNode, right_node: ParseNode) -> None:
        """Limit the size of a product, and warn of ``x*x``, ``x:x`` or a removal of absent terms.

        Both operands have been evaluated. An interaction has up to one term for each pair of their
        terms. In a formula, ":" is the interaction and "*" adds the main effects too, so neither
        squares a variable.
        """
        # The terms of each operand.
        left = self.results[left_node].terms
        right = self.results[right_node].terms
        if operator in "*:":
            self.validate_term_count(len(left) * len(right))
            if len(left) == 1 and left == right:
                name = left[0].name()
                self.warnings.append(
                    f"{name}{operator}{name} equals {name}. For its square, write I({name}**2)."
                )
        elif operator == "-" and left and right and set(left).isdisjoint(right):
            self.warnings.append(
                f"'- {right[0].name()}' has no effect: '-' removes a term, and that term is not "
                f"in the formula. For a difference, write I({left[-1].name()} - {right[0].name()})."
            )

    def _check_power(self, base: ParseNode, exponent: ParseNode) -> None:
        """Limit the size of ``base**exponent``, and warn if `base` is a single term.

        In a formula, the power k gives every interaction of 1 to k of the terms, whose number is a
        sum of binomial coefficients.
        """
        terms = self.results[base].terms
        # `token.extra` is the number's text. An invalid exponent counts as 1, and patsy rejects it.
        digits = exponent.token.extra if exponent.type == "NUMBER" else ""
        power = int(digits) if digits.isdecimal() else 1
        orders = range(1, min(power, len(terms)) + 1)
        self.validate_term_count(sum(math.comb(len(terms), order) for order in orders))
        if power > 1 and len(terms) == 1:
            name = terms[0].name()
            self.warnings.append(
                f"{name}**{power} equals {name}, since ** creates interactions. For a power, write "
                f"I({name}**{power})."
            )
