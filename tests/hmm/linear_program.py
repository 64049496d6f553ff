"""Weighted quantile regression as a linear program: an oracle that shares no code with lqhmm_sm."""

import numpy as np
from scipy import optimize, sparse


def compute_minimum_check_loss(design, response, weights, q):
    """Return the minimum of the weighted check loss at quantile `q`, as found by HiGHS.

    The variables are the coefficients, and the positive and negative part of each residual.

    `design` is (row_count, column_count), and `response` and `weights` are (row_count,). The
    constraints are ``design @ coef + positive - negative = response``, and the two parts cost `q`
    and 1 - `q` per unit of weight.
    """
    row_count, column_count = design.shape
    costs = np.r_[np.zeros(column_count), q * weights, (1 - q) * weights]
    constraints = sparse.hstack([design, sparse.eye(row_count), -sparse.eye(row_count)])
    bounds = [(None, None)] * column_count + [(0, None)] * (2 * row_count)
    solution = optimize.linprog(
        costs, A_eq=constraints, b_eq=response, bounds=bounds, method="highs"
    )
    return solution.fun
