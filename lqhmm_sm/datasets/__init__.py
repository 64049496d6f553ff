"""Three public longitudinal data sets with dropout.

The data keep the terms of the R packages that published them, which the
``NOTICE`` file beside this module lists.
"""

from importlib import resources

import numpy as np
import pandas as pd

__all__ = ["load_cd4", "load_milk", "load_pbc"]


def load_cd4() -> pd.DataFrame:
    """Load the CD4 counts of 369 men in the Multicenter AIDS Cohort Study.

    Returns
    -------
    DataFrame
        2,376 visits: ``id``, ``visit`` (1 to 12), ``time`` (years since
        seroconversion), ``cd4``, ``logcd4`` (the log of 1 + ``cd4``), ``age``
        (centered), ``drugs`` (recreational use, 0 or 1), ``packs`` (of cigarettes
        a day), ``partners`` (sexual, centered) and ``cesd`` (a depression score).

    Notes
    -----
    Kaslow et al. (1987) and Zeger and Diggle (1994), as ``aids`` in the R
    package catdata 1.2.5, under GPL-2.
    """
    data = _read_csv("cd4.csv")
    data.insert(4, "logcd4", np.log(1 + data["cd4"]))
    return data


def load_pbc() -> pd.DataFrame:
    """Load the follow-up of 312 patients in the Mayo Clinic primary biliary cirrhosis trial.

    Returns
    -------
    DataFrame
        1,945 visits on irregular days: ``id``, ``futime`` (days of follow-up),
        ``status`` (0 censored, 1 transplant, 2 dead), ``trt``, ``age``, ``sex``,
        ``day``, and the findings ``ascites``, ``hepato``, ``spiders``, ``edema``,
        ``bili``, ``chol``, ``albumin``, ``alk_phos``, ``ast``, ``platelet``,
        ``protime`` and ``stage``, some with missing values.

    Notes
    -----
    From ``pbcseq`` in the R package survival, under LGPL (>= 2).
    """
    return _read_csv("pbc.csv")


def load_milk() -> pd.DataFrame:
    """Load the weekly protein content of the milk of 79 cows.

    Returns
    -------
    DataFrame
        1,337 samples, with dropout and missing weeks: ``Cow``, ``Time`` (weeks
        since calving), ``Diet`` and ``protein`` (percent).

    Notes
    -----
    From ``Milk`` in the R package nlme, under GPL (>= 2).
    """
    return _read_csv("milk.csv")


def _read_csv(file_name: str) -> pd.DataFrame:
    """Read a data file of this package."""
    with resources.files(__name__).joinpath(file_name).open("rb") as file:
        return pd.read_csv(file)
