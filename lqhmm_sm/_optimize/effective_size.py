"""The effective sample size of each initial and transition probability.

A rare transition is easily mistaken for noise, so n expected visits to a state bound its
probability less tightly than n observed visits would. The effective size is that of the binomial
sample whose log-likelihood falls as much as the model's does, between the estimate and a value
near its upper confidence limit. The other parameters are held fixed.

A *table* has the initial or the transition probabilities of the Markov chain, and each of its
*rows* is one distribution over the states. `params` is one standardized parameter set, so ``[0]``
drops its leading batch axis. `llf` is a log-likelihood.
"""

import numpy as np
from scipy.special import rel_entr

from .._hmm.parameters import MarkovParams
from .._typing import Array
from .problem import MarkovProblem

_MAX_RARE_EVENTS = 15  # a probability with more expected events keeps its row's count
_MAX_ITERATIONS = 3


def compute_table_sizes(
    problem: MarkovProblem, params: MarkovParams, table: Array, counts: Array
) -> Array:
    """Return the effective sizes for `table`, a view into `params` whose rows sum to 1.

    `counts` has the expected count of each entry's row.

    For a rare probability p, the entry is raised to `upper`, with the rest of its row rescaled, and
    then restored. A binomial sample of size n would lose ``n * KL(p, upper)`` in log-likelihood, so
    n is the model's loss divided by that divergence. `upper` depends on n, so this is iterated
    until n falls by less than 10%, at most `_MAX_ITERATIONS` times. One iteration divides n by at
    most 4, and n never exceeds the row's count. `counts` and the result are shaped as `table`.
    """
    max_llf = problem.compute_llf(params)
    sizes = counts.copy()
    # Other probabilities keep the row's count, as does a row with at most one expected visit. A NaN
    # count compares as false.
    is_rare = (table < 0.5) & (counts > 1) & (table * counts < _MAX_RARE_EVENTS)
    for index in map(tuple, np.argwhere(is_rare)):
        probability = table[index]
        row = table[index[:-1]]  # a view, so that `compute_llf` sees the changes
        estimated_row = row.copy()
        for _ in range(_MAX_ITERATIONS):
            size = sizes[index]
            events = probability * size + 1
            # An approximate 97.5% Poisson limit (3.7 events if none is expected), at most halfway
            # from the estimate to 1.
            upper = min((events + 2 * np.sqrt(events) + 0.7) / size, (1 + probability) / 2)
            row *= (1 - upper) / (1 - probability)
            table[index] = upper
            llf_decrease = max_llf - problem.compute_llf(params)
            row[:] = estimated_row
            divergence = rel_entr(probability, upper) + rel_entr(1 - probability, 1 - upper)
            # An `upper` too near p understates n, so take the geometric mean with the previous n.
            mean_size = np.sqrt(max(llf_decrease / divergence, 0) * size)
            sizes[index] = mean_size.clip(size / 4, counts[index])
            if sizes[index] > 0.9 * size:
                break
    # A probability near 1 is as uncertain as the least certain of the others in its row.
    min_sizes = np.fmin.reduce(sizes, axis=-1, keepdims=True)
    return np.where((table >= 0.5) & ~np.isnan(counts), min_sizes, sizes)
