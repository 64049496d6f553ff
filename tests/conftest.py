import warnings

import matplotlib
import matplotlib.pyplot as plt
import pytest
from hypothesis import settings

from lqhmm_sm._parallel.blas import raise_malloc_threshold
from lqhmm_sm.exceptions import BootstrapWarning
from tests.panels import build_cd4_model, build_model, make_panel

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")
raise_malloc_threshold()  # now, so that the tests of memory do not count its block


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture
def data():
    return make_panel()


@pytest.fixture(scope="session")
def fitted():
    """Two states and two classes, with a factor and 40 resamples. Tests must not change it."""
    model = build_model(
        make_panel(150, seed=3), "y ~ x + z + f", dropout_classes=2, membership_formula="1"
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return model.fit(0.4, n_starts=4).bootstrap(40)


@pytest.fixture(scope="session")
def cd4_fit():
    res = build_cd4_model(states=3, dropout_classes=2).fit(0.5, n_starts=1)
    with pytest.warns(BootstrapWarning, match="30 replicates are too few"):
        return res.bootstrap(30)
