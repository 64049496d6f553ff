"""The numerical precision of the check for collinear design columns."""

import numpy as np
import pytest

from lqhmm_sm._data.design.collinearity import find_collinear_columns


@pytest.mark.parametrize("scale", [1e-120, 1, 1e90])
@pytest.mark.parametrize(("noise_sd", "expected"), [(1, []), (1e-9, []), (1e-14, ["a", "b", "c"])])
def test_near_collinearity_is_resolved_at_any_scale(scale, noise_sd, expected):
    """Cross products would square a noise of 1e-9 to below the precision of float64.

    `design` has one row for each of the columns a, b and c, and c = a + b + noise. The result names
    the linearly dependent columns. A noise of 1e-14 is near the rounding error, so it counts as
    exact dependence.
    """
    first, second, noise = np.random.default_rng(0).normal(size=(3, 200))
    design = scale * np.array([first, second, first + second + noise_sd * noise])
    assert find_collinear_columns(design, "abc") == expected
