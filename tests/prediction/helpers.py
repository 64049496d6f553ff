"""The setup that the tests of `predict` and `trajectory` share.

Shared setup (tests/panels.py, conftest.py): `build_model` defaults to "y ~ x" with groups="id",
time="t", two states and one class. `draw_random_params` draws valid parameters from a fixed seed.
`MODEL_FAMILY` maps names to the options of six models with different state and class terms.
"""

from tests.oracle import Oracle
from tests.panels import MODEL_FAMILY, build_model, draw_random_params

#: The quantile level. It is not 0.5, so that a confusion of q and 1 - q is detected.
Q = 0.3
#: The number of Monte Carlo draws. The standard error of a proportion near `Q` is then 0.0015.
DRAW_COUNT = 100_000


def build_results_and_oracle(kind, data, **options):
    """Return the results of a `MODEL_FAMILY` model at random parameters, and their oracle.

    `smooth` evaluates the model at the parameters without fitting. The oracle computes the same
    quantities independently, by enumerating or simulating the classes and the state paths.
    """
    model = build_model(data, "y ~ x + z", step=1, **MODEL_FAMILY[kind], **options)
    params = draw_random_params(model, seed=2)
    return model.smooth(params, Q), Oracle(params, Q, model.states, model.dropout_classes)
