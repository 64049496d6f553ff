"""The batched matrix exponential of continuous-time chains, against scipy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

from lqhmm_sm._hmm.matrix_exponential import compute_expm, differentiate_expm

# Off-diagonal rates whose generators are difficult for an eigendecomposition or a power series.
RATE_MATRICES = {
    "defective": np.eye(5, k=1),
    "complex eigenvalues": np.roll(np.eye(5), 1, axis=1),
    "stiff": (np.eye(5, k=1) + np.eye(5, k=-1)) * np.geomspace(1e-3, 50, 5),
    "zero": np.zeros((5, 5)),
}


@pytest.mark.parametrize("kind", RATE_MATRICES)
def test_exponential_and_gradient_match_scipy(kind):
    """Only the first class is compared. The second, with tripled rates, must not affect it."""
    rates = RATE_MATRICES[kind]
    generator = rates - np.diag(rates.sum(axis=1))
    gaps = np.array([0, 1e-3, 0.3, 1, 2, 7.7, 60, 1e4])
    # The matrices are (batch_size, class_count, state_count, state_count, gap_count).
    # `compute_expm` takes the off-diagonal rates, and derives the generator's diagonal itself.
    exponential = compute_expm(np.array([[rates, 3 * rates]]), gaps)
    expected_matrices = [linalg.expm(generator * gap) for gap in gaps]
    assert_allclose(np.moveaxis(exponential.matrices[0, 0], -1, 0), expected_matrices, atol=1e-10)

    # The gradient of sum(weights * matrices) is a Frechet derivative at the transposed generator.
    weights = np.random.default_rng(0).random(exponential.matrices.shape)
    # Index 1 of `expm_frechet` is the derivative, and "blockEnlarge" selects its algorithm.
    expected_gradient = sum(
        gap * linalg.expm_frechet(generator.T * gap, weights[0, 0, ..., i], "blockEnlarge")[1]
        for i, gap in enumerate(gaps)
    )
    assert_allclose(differentiate_expm(exponential, weights)[0, 0], expected_gradient, rtol=1e-8)


def test_tiny_probabilities_have_full_relative_precision():
    """In a pure birth process with rate 1, the number of transitions is Poisson.

    The indices select the only parameter set, class and gap, from state 0. The last state is
    absorbing, so it is left out.
    """
    birth_rates = np.eye(8, k=1)
    matrices = compute_expm(birth_rates[None, None], np.array([1e-4])).matrices
    assert_allclose(matrices[0, 0, 0, :7, 0], stats.poisson.pmf(range(7), 1e-4), rtol=1e-12)
