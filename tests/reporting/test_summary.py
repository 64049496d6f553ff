"""The summary of a fit: its values, its notes, and escaping in each output format.

Terms: A class is a latent group of subjects. Its membership model is an ordered logit, by default
on dropout_time, the number of steps up to the subject's last response. A replicate is the estimate
from one bootstrap resample of the subjects.

Shared setup (tests/panels.py, conftest.py): `make_panel(subject_count=60, visit_count=6)`, whose
default is the fixture `data`, has subjects `id` = 1, 2, ..., each with 2 to `visit_count` rows at
`t` = 0, 1, ..., and y = 4 * state + x + N(0, 0.5**2) for a Markov state of 0 or 1. `trt` (0 or 1 by
subject), `z` (normal) and `f` (a, b or c) have no effect. `build_model` defaults to "y ~ x" with
groups="id", time="t", two states and one class, and `fit_small_model` fits that at q = 0.5 from one
start, with nboot=0. The fixture `cd4_fit` is a median fit of the bundled CD4 data, with three
states, two classes and 30 bootstrap replicates.
"""

import csv
import html
import io
import re
import shutil
import subprocess

import pytest
from statsmodels.iolib.summary import Summary

from lqhmm_sm import QuantileResults
from tests.panels import MODEL_FAMILY, build_model, fit_small_model, make_panel
from tests.text import format_summary

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

#: Labels that are markup in HTML or LaTeX, or a formula in a spreadsheet.
MARKUP_LABELS = ["<b>x</b>", "a_b & 5%", "$x$", "=1+1", "[~^\\{#}]"]


def find_row(text, prefix):
    """Return the words of the first line of `text` that starts with `prefix`."""
    return next(line for line in text.splitlines() if line.startswith(prefix)).split()


def parse_csv_rows(summary):
    """Return the summary's CSV output as a list of rows of strings."""
    return list(csv.reader(io.StringIO(summary.as_csv())))


def test_summary_shows_coefficients_and_criteria(cd4_fit):
    """A printed row is its label and the values of `summary_frame`.

    sigma has no z statistic or p-value, hence `dropna`. "[0.05" is the header of the lower limit at
    alpha=0.1.
    """
    summary = cd4_fit.summary()
    assert isinstance(summary, Summary)
    text = str(summary)
    frame = cd4_fit.summary_frame()
    # The tolerances are those of rounding to 3 and 4 decimals.
    slope_values = [float(cell) for cell in find_row(text, "time ")[1:]]
    assert slope_values == pytest.approx(list(frame.loc["time"]), abs=6e-4)
    scale_values = [float(cell) for cell in find_row(text, "sigma")[1:]]
    assert scale_values == pytest.approx(list(frame.loc["sigma"].dropna()), abs=6e-5)
    for value in (cd4_fit.llf, cd4_fit.aic, cd4_fit.bic, cd4_fit.icl):
        assert f"{value:.3f}" in text
    assert "1 of 1" in text  # the starts that reached the maximum
    assert "[0.05" in str(cd4_fit.summary(alpha=0.1))


def test_summary_shows_transition_probabilities_with_intervals(cd4_fit):
    """The row of state 3 in class 2 is the two words "from 3", and then its probabilities."""
    text = str(cd4_fit.summary()).partition("Transition probabilities, class 2")[2]
    expected = [f"{probability:.3f}" for probability in cd4_fit.transition_matrices[2].loc[3]]
    assert find_row(text, "from 3")[2:] == expected
    lower, upper = cd4_fit.conf_int().loc["p[3->2|class=2]"]
    assert f"[{lower:.3f},{upper:.3f}]" in text


def test_summary_shows_class_size_and_mean_dropout_time(cd4_fit):
    """Both are weighted by the posterior class probabilities.

    `simulate` serves only to get the ids of the rows. The CD4 data have no gaps, so a subject's row
    count is its dropout time.
    """
    probabilities = cd4_fit.class_probs[1]
    visit_counts = cd4_fit.model.simulate(cd4_fit, 0.5).groupby("id").size()
    class_size = probabilities.sum()
    class_row = find_row(str(cd4_fit.summary()), "class 1")
    assert class_row[2] == f"{class_size:.1f}"
    assert class_row[-1] == f"{probabilities @ visit_counts / class_size:.2f}"


@pytest.mark.parametrize(
    ("options", "response_scale"),
    [
        *zip(MODEL_FAMILY.values(), [1, -1e7] * 3, strict=True),
        ({"states": 5, "dropout_classes": 2}, -1e7),
        ({"states": 7}, 1),
    ],
)
def test_summary_fits_80_columns_and_lists_every_parameter(options, response_scale):
    """A long factor name, large negative numbers and many states all widen the tables.

    `MODEL_FAMILY` has the options of six models, whose responses are alternately unscaled and
    multiplied by -1e7.
    """
    long_name = "a_rather_long_name_for_one_factor_" * 2
    data = make_panel(100).rename(columns={"f": long_name})
    data["y"] *= response_scale
    model = build_model(data, f"y ~ x + z + {long_name}", **options)
    summary = model.fit(n_starts=1, nboot=3, maxiter=5).summary()
    assert max(map(len, str(summary).splitlines())) <= 80
    row_labels = {row[0] for row in parse_csv_rows(summary) if row}
    # Probabilities are shown as matrices, without their parameter names.
    expected = {name for name in model.param_names if not name.startswith(("p[", "initial["))}
    assert expected <= row_labels


def test_transition_row_of_a_rare_state_is_flagged(data):
    """Three outliers form state 1.

    A row with fewer than 5 expected transitions gets a dagger.
    """
    data.loc[data.index[data["t"] == 0][:3], "y"] = -30
    text = str(build_model(data, states=3).fit(nboot=5).summary())
    assert "from 1†" in text
    assert "from 2†" not in text
    assert "5 expected transitions" in text


def test_summary_notes_a_slope_of_exactly_zero():
    """Most rounded responses are tied at their state's median, so the fitted slope is exactly 0."""
    data = make_panel(150)
    data["y"] = (data["y"] - data["x"]).round()
    assert "'z' is exactly 0" in str(fit_small_model(data, "y ~ z").summary())


def test_summary_notes_nonnormal_replicates():
    """Edit the replicates, (replicate_count, parameter_count), that the internal fit caches."""
    results = fit_small_model(make_panel(150), nboot=60)
    assert "far from normal" not in str(results.summary())
    results._fit.cached_replicates.values[:2, 0] += 5  # two outliers in the slope of x
    assert "of x are far from normal" in str(results.summary())


def fit_with_markup_labels():
    """Fit a model whose response name and factor levels are markup. "0 + f" shows every level."""
    data = make_panel(80)
    data["f"] = [MARKUP_LABELS[index % 5] for index in data.index]
    data = data.rename(columns={"y": "=1+1 $x$ <b>"})
    return fit_small_model(
        data, 'Q("=1+1 $x$ <b>") ~ 0 + f', state_formula="0 + x", nboot=3, dropout_classes=2
    )


def test_labels_are_escaped_in_every_format():
    summary = fit_with_markup_labels().summary(title="=cmd", yname="@y")

    html_output = summary.as_html()
    assert summary._repr_html_() == html_output
    assert "<b>" not in html_output
    for label in MARKUP_LABELS:
        assert f"f[{label}]" in str(summary)
        assert html.escape(f"f[{label}]") in html_output

    latex_output = summary.as_latex()
    assert r"a\_b \& 5\%" in latex_output
    assert r"\$x\$" in latex_output

    cells = [cell for row in parse_csv_rows(summary) for cell in row]
    # A leading apostrophe makes a spreadsheet read the cell as text.
    assert {"'=cmd", "'@y", "f[a_b & 5%]"} <= set(cells)
    # Only a negative number may start with a character that opens a spreadsheet formula.
    assert all(float(cell) <= 0 for cell in cells if cell.startswith(("=", "+", "-", "@")))


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_latex_output_compiles(tmp_path, cd4_fit):
    body = fit_with_markup_labels().summary().as_latex() + cd4_fit.summary().as_latex()
    preamble = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
    (tmp_path / "report.tex").write_text(preamble + body + r"\end{document}")
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "report.tex"]
    process = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert process.returncode == 0, process.stdout


def fit_three_quantiles(data, nboot):
    """Fit two slopes at three levels, so that the test of equal slopes has 4 restrictions."""
    return build_model(data, "y ~ x + z", states=1).fit_quantiles([0.3, 0.5, 0.7], nboot=nboot)


@pytest.mark.parametrize("nboot", [0, 11])
def test_quantile_summary_names_the_replicates_needed_for_equal_slopes(data, nboot):
    """The test needs 3 replicates for each of its 4 restrictions."""
    assert f"12 or more replicates, not {nboot}" in format_summary(fit_three_quantiles(data, nboot))


def test_quantile_summary_names_the_subjects_needed_for_equal_slopes(data):
    """With 12 subjects, the covariance has too few degrees of freedom for 4 restrictions."""
    twelve_subjects = data[data["id"].rank(method="dense") <= 12]
    assert "13 or more subjects" in format_summary(fit_three_quantiles(twelve_subjects, 12))


def test_quantile_summary_omits_equal_slopes_for_unpaired_replicates(data):
    """Differences between levels need the same resamples.

    Another seed for one level breaks that.

    `QuantileResults` combines the levels' internal fit records (`_fit`) without resampling them.
    """
    fits = fit_three_quantiles(data, 12)
    assert "Equal fixed slopes" in format_summary(fits)
    assert "omitted" not in format_summary(fits)
    levels = [fits.results[0.3], fits.results[0.5], fits.results[0.7].bootstrap(12, seed=1)]
    unpaired = QuantileResults(levels[0].model, [results._fit for results in levels])
    assert re.search("omitted.*resampled separately", format_summary(unpaired))
