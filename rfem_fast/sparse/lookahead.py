"""Which cache lines of x a sparse product is about to need.

Along a space-filling curve, x is read nearly in order, but too unevenly for the processor to see
it. Left alone, a product waits for x about as long as it takes to stream the matrix.
"""

import numpy as np

from .._kernels import BLOCK, Array, kernel, parallel_map

# While a product works on this many rows, it asks for the lines that the next as many need.
WINDOW = 256
# A cache line holds 2³ doubles, and 256 kB of lines are taken to stay in the cache.
_LINE_BITS, _REMEMBERED_LINES = 3, 4096
# A shorter x stays in the cache.
_LEAST_LENGTH = 200_000
# Each task starts with nothing remembered, so tasks are long.
_WINDOWS_PER_TASK = 32 * BLOCK // WINDOW

# Where the list that each window asks for begins, and an index into each of the lines.
Lookahead = tuple[Array, Array]


@kernel
def _new_lines(bounds: Array, columns: Array, counts: Array) -> Array:
    cached = np.full(_REMEMBERED_LINES, -1, dtype=np.int32)
    lines, size = np.empty(bounds[-1] - bounds[0] + 1, dtype=np.uint32), np.uint64(0)
    for window in range(len(bounds) - 1):
        before = size
        for entry in range(np.uint64(bounds[window]), np.uint64(bounds[window + 1])):
            line = np.int32(columns[entry] >> _LINE_BITS)
            half_facet = np.uint32(line & (_REMEMBERED_LINES - 1))
            lines[size] = columns[entry]
            size += np.uint64(cached[half_facet] != line)
            cached[half_facet] = line
        counts[window] = size - before
    return lines[:size].copy()


def lookahead(starts: Array, step: int, columns: Array, width: int) -> Lookahead:
    """For windows whose columns begin at every `step`-th of `starts`, and an x of this width."""
    bounds = np.append(starts[:-1:step], starts[-1]).astype(np.int64)
    counts, lines = np.zeros(len(bounds) + 1, dtype=np.uint32), [np.empty(0, dtype=np.uint32)]
    if width >= _LEAST_LENGTH:
        lines += parallel_map(
            lambda first: _new_lines(
                bounds[first : first + _WINDOWS_PER_TASK + 1], columns, counts[first:]
            ),
            range(0, len(bounds) - 1, _WINDOWS_PER_TASK),
        )
    return np.cumsum(counts, dtype=np.uint32), np.concatenate(lines)
