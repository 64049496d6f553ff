"""Split a panel into chunks of consecutive subjects, whose arrays fit in the processor's cache.

A *step* is the index of a latent value in one subject's sequence, and `Panel.lengths` has each
subject's number of steps.
"""

from itertools import pairwise

import numpy as np

from .panel import Panel

CHUNK_SIZE = 6_000  # cells, that is, steps summed over subjects
_MIN_CHUNK_SUBJECTS = 400  # each step of a chunk has a fixed overhead, which these must share
# A large panel keeps at least 8 chunks, but merges up to 8 into one, so that each thread's task
# is long enough to offset its overhead.
_MIN_CHUNK_COUNT = 8
_MAX_MERGE_FACTOR = 8


def split_panel(panel: Panel) -> list[tuple[slice, Panel]]:
    """Return each chunk's slice of the subjects, and the panel of those subjects.

    A subject's size is its proportion of `CHUNK_SIZE`, capped so that a chunk has about
    `_MIN_CHUNK_SUBJECTS` subjects or more. Up to `_MIN_CHUNK_COUNT` chunks have a size of at least
    1 each. Beyond that they grow to a size of about `_MAX_MERGE_FACTOR`, and then their number
    grows. A panel too small for two chunks is returned whole.
    """
    # Each subject's size, as a fraction of one chunk.
    subject_sizes = np.minimum(panel.lengths / CHUNK_SIZE, 1 / _MIN_CHUNK_SUBJECTS)
    cumulative_sizes = subject_sizes.cumsum()
    total_size = cumulative_sizes[-1]
    # The number of chunks at the maximum merge factor, rounded down to an even number.
    even_merged_count = 2 * int(total_size / _MAX_MERGE_FACTOR / 2)
    chunk_count = max(min(int(total_size), _MIN_CHUNK_COUNT), even_merged_count)
    if chunk_count < 2:
        return [(slice(None), panel)]
    # Split at equal fractions of the total size.
    starts = cumulative_sizes.searchsorted(np.arange(1, chunk_count) * total_size / chunk_count)
    bounds = pairwise([0, *starts, panel.subject_count])
    return [(slice(*pair), panel.take_subjects(np.arange(*pair))) for pair in bounds]
