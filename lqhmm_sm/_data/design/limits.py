"""Limit the size of a design before it is allocated, and the range of a B-spline's argument.

A design is the matrix of covariates that a formula creates. A *stateful transform* is a patsy
function that is fitted to the training rows, and then applied to any rows. The splines are patsy's
BS (B-spline), CR (natural cubic), CC (cyclic cubic) and TE (tensor product).
"""

import math
from dataclasses import dataclass
from inspect import signature
from numbers import Integral
from typing import Any

import numpy as np
from patsy.mgcv_cubic_splines import CC, CR, TE
from patsy.splines import BS

from ..._diagnostics import format_value
from ...exceptions import InputError
from ..formula.parsing import MAX_COLUMNS

MAX_DESIGN_SIZE = 200_000_000  #: rows times columns of one design


def validate_design_size(column_count: int, row_count: int, label: str, hint: str = "") -> None:
    """Raise if the design that `label` names is too large. `hint` ends the message.

    The limits are on the columns (`MAX_COLUMNS`, 1000) and on the values. They turn a mistake, such
    as an id used as a factor, into an error before it exhausts the memory.
    """
    if column_count > MAX_COLUMNS:
        raise InputError(
            f"{label} creates {column_count:,} design columns, which exceeds the limit of "
            f"{MAX_COLUMNS:,}.{hint}"
        )
    if column_count * row_count > MAX_DESIGN_SIZE:
        raise InputError(
            f"{label} creates {column_count:,} design columns for {row_count:,} rows, which "
            f"exceeds the limit of {MAX_DESIGN_SIZE:,} values.{hint}"
        )


@dataclass(frozen=True)
class GuardedTransform:
    """Wraps one of patsy's stateful transforms, such as ``center`` or ``bs``, with the limits.

    The public methods are patsy's protocol for stateful transforms.

    Attributes
    ----------
    inner : object
        The wrapped transform.
    code : str
        The factor that calls it, for messages.
    clip_splines : bool
        Whether a B-spline is constant outside its boundary knots. Otherwise it raises there.
    """

    inner: Any
    code: str
    clip_splines: bool = False

    def memorize_chunk(self, *args: Any, **kwargs: Any) -> None:
        """Validate a lower bound on the size of a spline's basis, and pass the training values on.

        patsy calls this with the arguments as written in the formula. A tensor product multiplies
        the widths of its marginal bases. Another spline of the variable `x` has at least `df`
        columns, one for each knot and, for a B-spline, `degree` columns. Transforms other than
        splines do not multiply the columns, and are not checked.
        """
        label = f"The term {self.code!r}"
        if isinstance(self.inner, TE) and args:
            column_count = math.prod(np.shape(basis)[1] for basis in args if np.ndim(basis) == 2)
            validate_design_size(column_count, len(args[0]), label)
        elif isinstance(self.inner, BS | CR | CC):
            arguments = signature(self.inner.memorize_chunk).bind(*args, **kwargs).arguments
            knot_count = np.size(arguments.get("knots", ()))
            for size in (arguments.get("df"), knot_count, arguments.get("degree")):
                if isinstance(size, Integral):  # Otherwise it is absent, or patsy rejects it.
                    validate_design_size(int(size), np.size(arguments["x"]), label)
        self.inner.memorize_chunk(*args, **kwargs)

    def memorize_finish(self) -> None:
        """Finish fitting the transform."""
        self.inner.memorize_finish()

    def transform(self, *args: Any, **kwargs: Any) -> Any:
        """Apply the fitted transform, after clipping or validating a B-spline's variable.

        patsy cannot evaluate a B-spline outside its boundary knots, which are the first and last of
        `_all_knots`.
        """
        if not isinstance(self.inner, BS):
            return self.inner.transform(*args, **kwargs)
        x, *options = args or [kwargs.pop("x")]
        low, high = self.inner._all_knots[[0, -1]]
        if self.clip_splines:
            return self.inner.transform(np.clip(x, low, high), *options, **kwargs)
        values = np.asarray(x)
        outside = values[(values < low) | (values > high)]
        if len(outside):
            raise InputError(
                f"The term {self.code!r} is defined from {format_value(low)} to "
                f"{format_value(high)}; got {format_value(outside[0])}. Fit with a wider "
                "lower_bound= and upper_bound= in bs(), or use cr(), which extrapolates linearly."
            )
        return self.inner.transform(x, *options, **kwargs)
