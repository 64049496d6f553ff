"""The arguments that define an analysis of the population."""

from collections.abc import Callable, Hashable
from typing import NamedTuple

import pandas as pd
from numpy.typing import ArrayLike

from .._typing import AfterExit, BySubject, Deaths, Frame, Grouping, Strategy


class PopulationConfig(NamedTuple):
    """The arguments of `LQHMMResults.population`, which documents them, before validation."""

    by: Grouping | None = None
    shift: float | BySubject | Callable[[pd.DataFrame], ArrayLike] = 0
    exit_time: BySubject | None = None
    after_exit: AfterExit | BySubject = "keep"
    future: Frame | None = None
    deaths: Deaths | None = None
    adjust: str | None = None
    change_from: BySubject | None = None
    relative: bool = False
    strategy: Strategy | BySubject | None = None
    reference: Hashable = None
    robust: bool | None = None
