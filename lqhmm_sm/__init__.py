"""Linear quantile hidden Markov models with latent dropout classes."""

from . import datasets, exceptions
from ._inference.likelihood_ratio import LRTestResults
from ._inference.membership_test import DropoutTestResults
from ._version import __version__
from .model import LQHMM
from .pooling import pool
from .population import PopulationResults, TippingPointResults
from .quantiles import QuantileResults
from .regression import RegressionResults
from .results import LQHMMResults
from .selection import SelectionResults

__all__ = [
    "LQHMM",
    "DropoutTestResults",
    "LQHMMResults",
    "LRTestResults",
    "PopulationResults",
    "QuantileResults",
    "RegressionResults",
    "SelectionResults",
    "TippingPointResults",
    "__version__",
    "datasets",
    "exceptions",
    "pool",
]
