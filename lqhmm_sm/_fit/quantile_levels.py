"""Validate and look up quantile levels, which are equal if they differ only by rounding."""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from itertools import pairwise
from numbers import Real
from typing import Any

from .._diagnostics import Diagnostic
from .._validation import validate_probability, validate_sequence
from ..exceptions import InputError


def is_same_quantile(first: float, second: float) -> bool:
    """Return whether two quantile levels agree to single precision, as 0.6 and 0.1 * 6 do."""
    return math.isclose(first, second, rel_tol=1e-7)


class QuantileDict[T](dict[float, T]):
    """A dict that is keyed by quantile level, and ignores rounding error in a lookup."""

    def _resolve_key(self, q: Any) -> Any:
        """Return the stored key that matches `q`, or `q` itself if there is none.

        An exact key needs no search, and a key that is not a number cannot be compared.
        """
        if super().__contains__(q) or not isinstance(q, Real):
            return q
        return next((key for key in self if is_same_quantile(key, float(q))), q)

    def __getitem__(self, q: float) -> T:
        """Return the value of the key that matches `q`, or raise a KeyError."""
        return super().__getitem__(self._resolve_key(q))

    def __contains__(self, q: object) -> bool:
        """Return whether a key matches `q`."""
        return super().__contains__(self._resolve_key(q))

    def get(self, q: float, default: Any = None) -> Any:
        """Return the value of the key that matches `q`, or else `default`."""
        return super().get(self._resolve_key(q), default)

    def pop(self, q: float, *default: Any) -> Any:
        """Remove the key that matches `q` and return its value, as `dict.pop` does."""
        return super().pop(self._resolve_key(q), *default)


def validate_quantiles(name: str, values: object) -> list[float]:
    """Return the argument `name`, one quantile level or several distinct ones, as a list.

    Each level must be a probability. Levels that differ only by rounding are rejected, since a
    `QuantileDict` could not tell them apart.
    """
    quantiles = validate_sequence(name, values, partial(validate_probability, "q"))
    for lower, upper in pairwise(sorted(quantiles)):
        if is_same_quantile(lower, upper):
            raise InputError(f"{name} repeats a value, apart from rounding: {lower:g}.")
    return quantiles


def merge_quantile_diagnostics(
    diagnostics_by_quantile: Mapping[float, Sequence[Diagnostic]],
) -> list[Diagnostic]:
    """Return the diagnostics that all of several quantiles share, then the others labeled by q.

    A shared warning thus appears once. With only one quantile, every diagnostic is labeled.
    `add_prefix` puts a label such as "q=0.25" before the message.
    """
    first, *others = diagnostics_by_quantile.values()
    shared = [
        diagnostic
        for diagnostic in first
        if others and all(diagnostic in other for other in others)
    ]
    specific = [
        diagnostic.add_prefix(f"q={q:g}")
        for q, diagnostics in diagnostics_by_quantile.items()
        for diagnostic in diagnostics
        if diagnostic not in shared
    ]
    return shared + specific
