"""The errors and warnings that the package raises."""

from statsmodels.tools.sm_exceptions import ConvergenceWarning

__all__ = [
    "BootstrapError",
    "BootstrapWarning",
    "ConvergenceWarning",
    "DataRemovedError",
    "DataWarning",
    "FileFormatError",
    "FitWarning",
    "InputError",
    "LQHMMError",
    "LQHMMWarning",
]


class LQHMMError(ValueError):
    """The base class of the package's errors."""


class InputError(LQHMMError):
    """An argument or the data cannot be used. The message names the cause."""


class BootstrapError(LQHMMError):
    """The request needs bootstrap replicates that the results do not have."""


class DataRemovedError(LQHMMError):
    """The request needs the data, which ``remove_data`` discarded."""


class FileFormatError(LQHMMError):
    """A file does not contain saved results that this version can read."""


class LQHMMWarning(UserWarning):
    """The base class of the package's warnings. The summary repeats each one."""


class DataWarning(LQHMMWarning):
    """The data can be used, but may not mean what was intended."""


class FitWarning(LQHMMWarning):
    """Part of the solution is unreliable, or needs care in its interpretation."""


class BootstrapWarning(LQHMMWarning):
    """Some replicates failed or did not converge."""
