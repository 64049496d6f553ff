"""Type aliases for arrays and for the public arguments."""

import datetime
import os
from collections.abc import Hashable, Mapping, Sequence
from typing import IO, Any, Literal, Protocol

import numpy as np
import pandas as pd
import patsy
from numpy.typing import ArrayLike, NDArray


class ForeignFrame(Protocol):
    """A frame of another library, such as polars or pyarrow."""

    @property
    def columns(self) -> Any: ...  # the column names, or the columns themselves


class Fitted(Protocol):
    """Fitted results, of which only the estimates are used."""

    @property
    def params(self) -> pd.Series: ...


type Array = NDArray[Any]
#: Data with named columns. An array must be a record array.
type Frame = pd.DataFrame | ForeignFrame | Mapping[Any, Any] | NDArray[Any]
#: A value for each row: a column's name, an array by position, or a Series by its index.
type ByRow = str | int | pd.Series | ArrayLike
#: A value for each subject: by row and constant within a subject, or keyed by subject id.
type BySubject = ByRow | Mapping[Any, Any]
#: Labels of subjects or of groups of them. Several columns are taken together.
type Grouping = BySubject | list[str]
#: A boolean mask, or index labels.
type Subset = pd.Series | pd.Index | Sequence[Hashable] | ArrayLike

#: The namespace of a formula: a stack depth, or the namespace itself.
type EvalEnv = int | Mapping[str, Any] | patsy.EvalEnvironment
type Seed = int | np.random.Generator | None
#: Parameters by name, or in the order of ``param_names``.
type ParamValues = pd.Series | Mapping[str, float] | Fitted | ArrayLike
#: A path, or a file that is open in binary mode.
type PathOrFile = str | os.PathLike[str] | IO[bytes]

type Duration = datetime.timedelta | np.timedelta64 | pd.offsets.BaseOffset
#: "auto", "continuous", a number, or a length of time such as "7D".
type Step = float | str | Duration | None
#: A value of the time column.
type Time = float | str | datetime.date | np.datetime64 | datetime.timedelta | np.timedelta64

type Missing = Literal["drop", "raise", "none"]
type Duplicates = Literal["raise", "nearest"]
type ChainEffects = Literal["ordered", "free"]
type AllowedTransitions = Literal["adjacent", "down", "up"] | ArrayLike
#: A number of hidden states, or "continuous" for the latent AR(1) process.
type States = int | Literal["continuous"]
#: Any other string is the name of a registered density.
type Density = Literal["ald", "flexible", "normal"] | str
type Deaths = Literal["lowest", "highest", "exclude", "fill"]
type AfterExit = Literal["keep", "fill", "lowest", "highest"]
type Strategy = Literal["MAR", "J2R", "CIR"]
type Method = Literal["auto", "percentile", "normal"]  #: of a bootstrap interval
