"""Validate the scalar arguments of the public classes.

Each function returns its argument as a plain Python value, or raises an InputError. `name` is the
name of the public parameter, for the message.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence, Set
from itertools import islice
from numbers import Integral, Real
from typing import Any

import numpy as np

from ._diagnostics import format_value, format_values
from ._typing import States
from .exceptions import InputError

MAX_STATES = 30
MAX_CLASSES = 10
MAX_STARTS = 100_000
MAX_REPLICATES = 1_000_000
MAX_BINS = 10_000
MAX_VALUES = 10_000  # in any argument that takes a sequence


def validate_integer(name: str, value: object, minimum: int, maximum: float = np.inf) -> int:
    """Return `value`, which must be an integer in [`minimum`, `maximum`] and not a bool."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise InputError(f"{name} must be an integer, {minimum} or more; got {value!r}.")
    if int(value) > maximum:
        raise InputError(f"{name}={value} exceeds the limit of {maximum:,}.")
    return int(value)


def validate_number(name: str, value: object, above: float = -np.inf) -> float:
    """Return `value`, which must be a finite number strictly greater than `above`."""
    if isinstance(value, bool) or not isinstance(value, Real) or not above < float(value) < np.inf:
        condition = "" if above == -np.inf else f" above {above:g}"
        raise InputError(f"{name} must be a finite number{condition}; got {format_value(value)}.")
    return float(value)


def validate_probability(name: str, value: object) -> float:
    """Return `value`, which must be strictly between 0 and 1."""
    if isinstance(value, Real) and 0 < float(value) < 1:
        return float(value)
    message = (
        f"{name} must be a number strictly between 0 and 1, as in {name}=0.05 for 5%; got "
        f"{format_value(value)}."
    )
    if name == "q" and isinstance(value, list | tuple | np.ndarray):
        message += " For several quantiles, use fit_quantiles."
    raise InputError(message)


def validate_flag(name: str, value: object) -> bool:
    """Return `value`, which must be a bool."""
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be True or False; got {format_value(value)}.")
    return bool(value)


def validate_choice(name: str, value: object, choices: Sequence[str]) -> str:
    """Return `value`, which must be one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(
            f"{name} must be one of {format_values(choices, 9)}; got {format_value(value)}."
        )
    return value


def validate_sequence[T](
    name: str, values: object, validate_item: Callable[[Any], T], max_count: int = MAX_VALUES
) -> list[T]:
    """Return a scalar, or 1 to `max_count` distinct `values`, as a list of validated items.

    At most `max_count` + 1 items are read, so an infinite iterator raises an error too.
    """
    if isinstance(values, str) or not isinstance(values, Iterable):
        values = [values]
    items = [validate_item(value) for value in islice(values, max_count + 1)]
    if len(items) > max_count:
        raise InputError(f"{name} has too many values: it exceeds the limit of {max_count:,}.")
    if not items:
        raise InputError(f"{name} is empty. Pass at least one value.")
    if len(set(items)) < len(items):
        raise InputError(f"{name} repeats a value: {format_values(items, 12)}.")
    return items


def validate_states(value: object) -> States:
    """Return `states`: a number of hidden states, or "continuous" for the latent AR(1) process."""
    if not isinstance(value, str):
        return validate_integer("states", value, 1, MAX_STATES)
    if value != "continuous":
        raise InputError(f"states must be an integer or 'continuous'; got {format_value(value)}.")
    return "continuous"


def validate_class_count(value: object) -> int:
    """Return `dropout_classes`.

    It is the number of latent classes, from 1 to `MAX_CLASSES`.
    """
    return validate_integer("dropout_classes", value, 1, MAX_CLASSES)


def validate_start_count(value: object) -> int | None:
    """Return `n_starts`, the number of starting values of a search, or None for the default."""
    return None if value is None else validate_integer("n_starts", value, 1, MAX_STARTS)


def validate_replicate_count(value: object) -> int | None:
    """Return `nboot`, the number of bootstrap resamples, or None for the default.

    0 disables the bootstrap. 1 is rejected, since a single replicate has no variance.
    """
    if value is None:
        return None
    replicate_count = validate_integer("nboot", value, 0, MAX_REPLICATES)
    if replicate_count == 1:
        raise InputError("nboot must be 0, or 2 or more; got 1.")
    return replicate_count


def validate_seed(value: object) -> int:
    """Return `seed` as an integer that can be saved. None or a Generator draws one."""
    if value is None or isinstance(value, np.random.Generator):
        # Any bound that fits in a signed 64-bit integer would do.
        return int(np.random.default_rng(value).integers(2**62))
    return validate_integer("seed", value, 0)


def validate_bounds(value: object) -> tuple[float, float]:
    """Return `bounds` as the response's floor and ceiling. None means an infinite bound."""
    if value is None:
        return -np.inf, np.inf
    if isinstance(value, Iterable) and not isinstance(value, str | Mapping | Set):
        # Reading a third item detects a sequence that is too long, even an infinite one.
        match list(islice(value, 3)):
            case [Real() | None as lower, Real() | None as upper]:
                floor = -np.inf if lower is None else float(lower)
                ceiling = np.inf if upper is None else float(upper)
                if floor < ceiling:
                    return floor, ceiling
    raise InputError(
        f"bounds must be the response's range, as in (0, 100); got {format_value(value)}."
    )
