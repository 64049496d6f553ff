"""The CD4 data in other CSV dialects give the same fit, or a message that shows the cause.

Shared setup (tests/panels.py, conftest.py): `build_cd4_model` models the log CD4 counts of the 369
subjects of the bundled data.
"""

import io

import pandas as pd
import pytest

from lqhmm_sm import datasets
from lqhmm_sm.exceptions import DataWarning, InputError
from tests.panels import build_cd4_model

CD4 = datasets.load_cd4()
CSV = CD4.to_csv(index=False)
DECIMAL_COMMA_CSV = CD4.to_csv(index=False, sep=";", decimal=",")


def format_csv_with_missing_code(code):
    """Return the CD4 data as CSV text, with `code` in place of the `cesd` value of row 5."""
    return CD4.assign(cesd=CD4["cesd"].mask(CD4.index == 5)).to_csv(index=False, na_rep=code)


#: The text of a file, and the options of `read_csv`.
VALID_FILES = {
    "decimal commas": (DECIMAL_COMMA_CSV, {"sep": ";", "decimal": ","}),
    # After each of the first 9 lines, a row of 10 empty fields and an empty line.
    "blank rows": (CSV.replace("\n", "\n,,,,,,,,,\n\n", 9), {}),
    "spaces in values": (CSV.replace(",0,", ", 0 ,"), {}),
    "byte order mark": ("\ufeff" + CSV, {}),
}
#: The same, and a pattern of the message.
MISREAD_FILES = {
    "semicolons": (CD4.to_csv(index=False, sep=";"), {}, "'logcd4'.*'id;visit;"),
    "decimal commas": (DECIMAL_COMMA_CSV, {"sep": ";"}, "decimal="),
    "spaces in header": (CSV.replace(",", ", "), {}, "'logcd4'.*' logcd4'"),
    "dot code": (format_csv_with_missing_code("."), {}, "na_values="),
    "word code": (format_csv_with_missing_code("missing"), {}, "na_values="),
    "numeric code": (format_csv_with_missing_code("-999"), {}, "na_values="),
}


@pytest.fixture(scope="module")
def expected_llf():
    """The log-likelihood of the fit to the original data."""
    return build_cd4_model().fit(n_starts=1).llf


@pytest.mark.parametrize("name", VALID_FILES)
def test_valid_file_gives_same_fit(name, expected_llf):
    text, read_options = VALID_FILES[name]
    data = pd.read_csv(io.StringIO(text), **read_options)
    assert build_cd4_model(data).fit(n_starts=1).llf == pytest.approx(expected_llf)


@pytest.mark.parametrize("name", MISREAD_FILES)
@pytest.mark.filterwarnings("error::lqhmm_sm.exceptions.DataWarning")
def test_misread_file_raises_or_warns(name):
    """The mark turns a `DataWarning` into an exception, so that one check covers both outcomes."""
    text, read_options, pattern = MISREAD_FILES[name]
    data = pd.read_csv(io.StringIO(text), **read_options)
    with pytest.raises((InputError, DataWarning), match=pattern):
        build_cd4_model(data)
