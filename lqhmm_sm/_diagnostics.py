"""Diagnostics, which are collected as values and reported later, and formatters for messages."""

import functools
import os
import warnings
from collections.abc import Generator, Iterable, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from .exceptions import (
    BootstrapWarning,
    ConvergenceWarning,
    DataWarning,
    FitWarning,
    InputError,
    LQHMMWarning,
)

# functools calls the package's cached properties. A prefix must be shorter than the file name.
_INTERNAL_FILE_PREFIXES = (
    os.path.dirname(__file__) + os.sep,
    functools.__file__.removesuffix(".py"),
)
_WARNING_CLASSES = {
    category.__name__: category
    for category in (BootstrapWarning, ConvergenceWarning, DataWarning, FitWarning, LQHMMWarning)
}


class Diagnostic(NamedTuple):
    """A message that the public layer emits once, and that the summary repeats.

    A diagnostic is only reported. No control flow may depend on it.

    Attributes
    ----------
    topic : str
        A short label for tables and saved files.
    category : str
        The name of a warning class in `exceptions`, or "" if only the summary shows the message.
    text : str
    detail : str
        Whatever identifies rows or subjects, which ``remove_data`` discards.
    """

    topic: str
    category: str
    text: str
    detail: str = ""

    def __str__(self) -> str:
        """Return the text, followed by any detail."""
        return f"{self.text} {self.detail}".strip()

    def add_prefix(self, model_label: str) -> Diagnostic:
        """Return a copy whose text starts with `model_label`, for one of several models."""
        return self._replace(text=f"{model_label}: {self.text}")


def emit_warnings(diagnostics: Iterable[Diagnostic]) -> None:
    """Warn of each diagnostic that has a category, at the first caller outside the package."""
    for diagnostic in diagnostics:
        if diagnostic.category:
            category = _WARNING_CLASSES[diagnostic.category]
            warnings.warn(str(diagnostic), category, skip_file_prefixes=_INTERNAL_FILE_PREFIXES)


@contextmanager
def attach_to_errors(diagnostics: Iterable[Diagnostic]) -> Generator[None]:
    """Append to an `InputError` of the block whatever the list `diagnostics` contains by then.

    An error often names a symptom, such as collinearity, whose cause an earlier check has found.
    """
    try:
        yield
    except InputError as error:
        causes = [f"Possibly related: {diagnostic}" for diagnostic in dict.fromkeys(diagnostics)]
        error.args = ("\n".join([str(error), *causes]),)
        raise


def remove_details(diagnostics: Iterable[Diagnostic]) -> tuple[Diagnostic, ...]:
    """Return `diagnostics` without anything that identifies rows or subjects."""
    return tuple(diagnostic._replace(detail="") for diagnostic in diagnostics)


def format_value(value: object) -> str:
    """Return `value` as a user would type it: strings are quoted, and numpy scalars are plain.

    Floats have 12 significant digits, which hides rounding error. numpy's dates and durations are
    not converted, since ``item()`` can turn them into integers.
    """
    if isinstance(value, np.generic) and not isinstance(value, np.datetime64 | np.timedelta64):
        value = value.item()
    if isinstance(value, float):
        return f"{value:.12g}"
    return repr(value) if isinstance(value, str) else str(value)


def format_values(values: Iterable[object], max_count: int = 4) -> str:
    """Return the first `max_count` of `values`, separated by commas, and "..." for any others."""
    items = list(values)
    text = ", ".join(map(format_value, items[:max_count]))
    return f"{text}, ..." if len(items) > max_count else text


def join_phrases(phrases: Sequence[str]) -> str:
    """Join one or more `phrases`, as in "a, b and c"."""
    leading = ", ".join(phrases[:-1])
    return f"{leading} and {phrases[-1]}" if leading else phrases[-1]


def format_count(count: int | np.integer, noun: str) -> str:
    """Return `count` with `noun` in the singular or plural, as in "1 row" and "2 classes"."""
    if count == 1:
        return f"1 {noun}"
    suffix = "es" if noun.endswith("s") else "s"
    return f"{count:,} {noun}{suffix}"
