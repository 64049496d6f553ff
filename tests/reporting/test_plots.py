"""Plots draw the results' values, on the caller's axes, with the caller's labels.

Terms: A class is a latent group of subjects. Its membership model is an ordered logit, by default
on dropout_time, the number of steps up to the subject's last response.
`select(states, dropout_classes)` fits a grid of models, keyed by (state count, class count).

Shared setup (tests/panels.py, conftest.py): `make_panel(subject_count=60, visit_count=6)`, whose
default is the fixture `data`, has subjects `id` = 1, 2, ..., each with 2 to `visit_count` rows at
`t` = 0, 1, ..., and y = 4 * state + x + N(0, 0.5**2) for a Markov state of 0 or 1. `trt` (0 or 1 by
subject), `z` (normal) and `f` (a, b or c) have no effect. `build_model` defaults to "y ~ x" with
groups="id", time="t", two states and one class, and `fit_small_model` fits that at q = 0.5 from one
start, with nboot=0. The fixture `cd4_fit` is a median fit of the bundled CD4 data, with three
states, two classes and 30 bootstrap replicates.
"""

import subprocess
import sys
import textwrap
from itertools import pairwise

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.text import Text
from numpy.testing import assert_allclose
from scipy.special import expit

from lqhmm_sm.exceptions import InputError
from tests.panels import (
    MODEL_FAMILY,
    ROOT,
    build_model,
    draw_random_params,
    fit_small_model,
    make_panel,
)

pytestmark = pytest.mark.filterwarnings("ignore::lqhmm_sm.exceptions.LQHMMWarning")


def list_axes_plots(results):
    """Return the plot methods that accept ``ax=``."""
    return [results.model.plot_dropout, results.plot_class_probs, results.population().plot]


def list_figure_plots(results):
    """Return the plot methods that accept ``fig=``."""
    return [
        results.plot_trajectories,
        results.plot_transitions,
        results.plot_states,
        results.plot_diagnostics,
    ]


@pytest.mark.parametrize("kind", ["lqhmm", "time-constant", "all components"])
def test_plots_draw_on_the_supplied_axes_or_figure(kind):
    """`MODEL_FAMILY[kind]` is a set of model options, and `gap_probability` deletes interior rows.

    `smooth` returns results at the supplied parameters and quantile level, without fitting.
    """
    model = build_model(make_panel(30, gap_probability=0.2), "y ~ x + z", **MODEL_FAMILY[kind])
    results = model.smooth(draw_random_params(model), 0.5)
    for plot in list_axes_plots(results):
        fig, ax = plt.subplots()
        assert plot(ax=ax) is fig
        assert ax.lines
    for plot in list_figure_plots(results):
        fig = plt.figure()
        assert plot(fig=fig) is fig
        assert any(ax.has_data() for ax in fig.axes)
    assert len(plt.get_fignums()) == 7  # 3 + 4 supplied, so no plot opened its own


def test_labels_are_not_parsed_as_mathtext(data):
    """The label is invalid mathtext, and is used in the ids and in three column names.

    Disabling the layout engine skips work that the check does not need. An escaped dollar sign
    shows that the label was drawn.
    """
    label = r"$\bad{ <b>$"
    data = data.assign(id=label + data["id"].map(str), dropout=data["id"])
    data = data.rename(columns={"y": label, "t": label + "t", "dropout": label + "d"})
    results = fit_small_model(
        data, f"Q({label!r}) ~ x", dropout_classes=2, time=label + "t", dropout_time=label + "d"
    )
    for plot in list_axes_plots(results) + list_figure_plots(results):
        fig = plot()
        fig.set_layout_engine("none")
        fig.draw_without_rendering()  # raises for invalid mathtext
        if plot != results.plot_transitions:  # which shows no name from the data
            assert any(r"\$" in text.get_text() for text in fig.findobj(Text))


def test_plot_transitions_shows_each_class_matrix(cd4_fit):
    """Axes 1 is that of class 2."""
    image = cd4_fit.plot_transitions().axes[1].images[0]
    assert_allclose(image.get_array(), cd4_fit.transition_matrices[2])


def test_plot_class_probs_shows_the_membership_curve(cd4_fit):
    """The first line is the prior probability of class 1, by dropout time."""
    dropout_times, probabilities = cd4_fit.plot_class_probs().axes[0].lines[0].get_data()
    threshold, slope = cd4_fit.membership_params
    assert_allclose(probabilities, expit(threshold + slope * dropout_times))


def test_plot_diagnostics_shows_calibration_by_visit(cd4_fit):
    """Axes 2 has the calibration by visit.

    `calibration` tabulates the proportion ("share") of responses below their fitted quantiles.
    """
    proportions = cd4_fit.plot_diagnostics().axes[2].lines[0].get_ydata()
    assert_allclose(proportions, cd4_fit.calibration("visit")["share"])


def test_plot_states_shows_the_responses_of_the_requested_subject(cd4_fit):
    """That subject's rows are the first in the data. Column 1 of the scatter's offsets is y."""
    first_subject = cd4_fit.class_probs.index[0]
    (ax,) = cd4_fit.plot_states(first_subject).axes
    assert ax.get_title().startswith(f"id {first_subject}, class")
    visit_count = len(ax.lines[0].get_xdata())
    assert_allclose(ax.collections[0].get_offsets()[:, 1], cd4_fit.model.endog[:visit_count])
    with pytest.raises(InputError, match="subject.*'unknown'"):
        cd4_fit.plot_states(["unknown"])


def test_selection_plot_shows_differences_from_the_best_model(data):
    """The first line is that of one class, across the state counts."""
    selection = build_model(data).select([1, 2, 3], [1, 2], n_starts=1, criterion="bic")
    differences = selection.table["bic"] - selection.best.bic
    assert_allclose(selection.plot().axes[0].lines[0].get_ydata(), differences[:, 1])


@pytest.mark.parametrize(
    ("criterion", "sign", "expected_scale"),
    [("aic", 1, "symlog"), ("cv_llf", -1, "symlog"), ("cv_loss", 1, "linear")],
)
def test_selection_plot_has_a_line_for_each_class_count(data, criterion, sign, expected_scale):
    """`sign` makes each criterion a loss, since cv_llf is a held-out log-likelihood.

    The y scale is symmetric-logarithmic for the two criteria that are on the log-likelihood scale,
    and linear for the mean check loss. `[:, class_count]` selects that class count from the index.
    """
    selection = build_model(data).select([1, 2], [1, 2], n_starts=1, criterion=criterion, cv=2)
    losses = sign * selection.table[criterion]
    (ax,) = selection.plot().axes
    assert len(ax.lines) == 2
    for class_count, line in enumerate(ax.lines, 1):
        assert_allclose(line.get_ydata(), (losses - losses.min())[:, class_count])
    assert ax.collections[0].get_offsets()[0, 1] == 0  # the marker of the best model
    assert ax.get_yscale() == expected_scale
    assert "from the best" in ax.get_ylabel()


def test_quantile_plot_shows_each_slope_by_level(data):
    """There is one axes for each slope, so axes 1 is that of `z`."""
    fits = build_model(data, "y ~ x + z").fit_quantiles([0.25, 0.5], n_starts=1, nboot=3)
    assert_allclose(fits.plot().axes[1].lines[0].get_ydata(), fits.params.loc["z"])


def test_only_plots_require_optional_dependencies():
    """A lazy import is resolved once per process, so this test needs a new one.

    None in `sys.modules` makes an import fail. The fit and the summary must work, and the plot must
    name the extra to install.
    """
    script = textwrap.dedent("""
        import sys
        sys.modules.update(matplotlib=None, dask=None, distributed=None)

        from lqhmm_sm import LQHMM, datasets
        milk = datasets.load_milk()
        model = LQHMM.from_formula("protein ~ Diet", milk, groups="Cow", time="Time")
        results = model.fit(n_starts=2, nboot=0, n_jobs=2)
        print(results.summary())
        results.plot_transitions()
    """)
    command = [sys.executable, "-c", script]
    process = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert "Transition probabilities" in process.stdout, process.stderr
    exception_line = process.stderr.splitlines()[-1]
    assert exception_line.startswith("ImportError")
    assert "lqhmm_sm[plot]" in exception_line


@pytest.mark.parametrize("options", [{"states": 2}, {"states": "continuous"}])
def test_trajectories_show_the_fitted_quantile(options):
    """With 2,000 rows at each visit, the fitted quartile must be near the sample's."""
    data = make_panel(2000, 3, min_length=3)
    if options["states"] == "continuous":  # Two states are not a latent AR(1) process.
        data["y"] = data["x"] + data["z"] + np.random.default_rng(1).normal(size=2001)[data["id"]]
    (ax,) = fit_small_model(data, q=0.25, **options).plot_trajectories().axes
    fitted, observed = ax.lines[-2:]
    expected = data.groupby("t")["y"].quantile(0.25)
    assert_allclose(observed.get_ydata(), expected)
    assert_allclose(fitted.get_ydata(), expected, atol=0.15)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_no_legend_covers_axes_and_no_tick_labels_overlap():
    """The visits and the quantile levels are unevenly spaced, so some of their ticks are close."""
    data = make_panel(80, 5)
    data["t"] = data["t"].map(dict(enumerate([100, 101, 102, 152, 204])))
    model = build_model(data, visits=[100, 101, 102, 152, 204], dropout_classes=2, density="normal")
    results = model.fit(n_starts=1, nboot=5)
    population = results.population("trt")
    levels = population.quantile([0.05, 0.1, 0.9])
    selection = model.select([1, 2], 1, n_starts=1)
    for plot in (
        model.plot_dropout,
        results.plot_class_probs,
        *list_figure_plots(results),
        lambda: population.plot(counts=True),
        population.plot_contrast,
        levels.plot,
        levels.plot_contrast,
        levels.regression("trt", visit=100).plot,
        results.tipping_point("trt", "trt", shifts=[0, 1]).plot,
        selection.plot,
        selection.plot_params,
    ):
        figure = plot()
        figure.canvas.draw()
        for legend in filter(None, [*figure.legends, *(ax.get_legend() for ax in figure.axes)]):
            assert not any(legend.get_window_extent().overlaps(ax.bbox) for ax in figure.axes)
        for ax in figure.axes:
            boxes = [
                label.get_window_extent() for label in ax.get_xticklabels() if label.get_text()
            ]
            assert not any(first.overlaps(second) for first, second in pairwise(boxes))
        plt.close(figure)
