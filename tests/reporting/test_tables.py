"""Every output format renders the current cells of a summary table.

`summary.tables[1]` is the table of coefficients. As in statsmodels, it is a list of rows, each a
list of cells with their values in `data`. Row 0 is the header, and column 0 has the labels.

Shared setup (tests/panels.py, conftest.py): The fixture `data` has subjects `id` = 1 to 60, each
with 2 to 6 rows at `t` = 0, 1, ..., and y = 4 * state + x + N(0, 0.5**2) for a Markov state of 0 or
1. `trt` (0 or 1 by subject), `z` (normal) and `f` (a, b or c) have no effect. `fit_small_model`
defaults to "y ~ x" with groups="id", time="t", two states, one class, q = 0.5, one start and
nboot=0. The fixture `fitted` is a fit of "y ~ x + z + f" at q = 0.4 to 150 such subjects, with two
states, two classes, no membership covariates and 40 bootstrap replicates.
"""

import pickle

import pytest

from tests.panels import fit_small_model

RENDER_METHODS = ["as_text", "as_html", "as_latex", "as_csv"]


@pytest.mark.parametrize("render_method", RENDER_METHODS)
def test_edited_cells_are_rendered(fitted, render_method):
    """Delete the last row, edit three cells and the title, and add two rows that are too short."""
    summary = fitted.summary()
    table = summary.tables[1]
    removed_value = table.pop(-1)[1].data
    table[0][1].data = "Estimate"
    table[1][0].data = "Dose"
    table[1][1].data = 123.5
    table.title = "Main effects"
    table.append(["Added", "1"])
    table.insert(2, ["Inserted"])
    for edited_summary in (summary, pickle.loads(pickle.dumps(summary))):
        output = getattr(edited_summary, render_method)()
        for expected in ("Estimate", "Dose", "123.5", "Main effects", "Added", "Inserted"):
            assert expected in output
        assert removed_value not in output


def test_deleted_columns_are_not_rendered(fitted):
    """Only the labels and the first column of values remain."""
    table = fitted.summary().tables[1]
    for row in table:
        del row[2:]
    # The title and a rule precede the header.
    header = table.as_text().splitlines()[2]
    assert header.split() == ["coef"]


@pytest.mark.parametrize(("character", "escaped"), [("\n", r"\n"), ("\r", r"\r"), ("\t", r"\t")])
@pytest.mark.parametrize("render_method", RENDER_METHODS)
def test_control_character_in_a_factor_level_is_escaped(data, character, escaped, render_method):
    """A control character is rendered as its backslash escape, to preserve the layout."""

    def render_summary(level):
        results = fit_small_model(data.replace({"f": {"b": level}}), "y ~ f")
        return getattr(results.summary(), render_method)()

    assert render_summary(f"b{character}2") == render_summary(f"b{escaped}2")
