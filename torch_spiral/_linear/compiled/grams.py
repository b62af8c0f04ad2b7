"""The loops behind the Gram matrices of Newton steps."""

import numba
import numpy as np

from .compiler import Array, Arrays, threaded


@threaded
def gather(
    dense: Array, first: int, stride: int, columns: Array, roots: Array, part: Array
) -> None:
    """Copy some columns of some rows into `part`, each row times its root. Column −1 is ones."""
    for r in numba.prange(len(part)):
        row = dense[first + np.int64(r) * stride]
        for j in range(len(columns)):
            part[r, j] = roots[r] * (row[np.uint64(columns[j])] if columns[j] >= 0 else 1)


@threaded
def sparse_gram(
    matrix: Arrays, features: int, members: Array, weights: Array, stride: int, parts: int
) -> Array:
    """As `gram.gram`, at a cost of the square of each row's entries among the `members`."""
    _, starts, columns, entries = matrix
    size, rows = len(members), len(weights)
    places = np.full(features + 1, size, np.uint32)  # the last is that of column −1
    for j in range(size):
        places[members[j]] = j
    totals = np.zeros((parts, size, size), entries.dtype)
    for part in numba.prange(parts):
        found = np.empty(size + 1, np.uint32)
        values = np.empty(size + 1, entries.dtype)
        total = totals[part]
        for r in range(rows * np.int64(part) // parts, rows * (np.int64(part) + 1) // parts):
            found[0], values[0] = places[features], 1
            count = int(found[0] < size)
            for p in range(np.uint64(starts[r * stride]), np.uint64(starts[r * stride + 1])):
                found[count], values[count] = places[np.uint64(columns[p])], entries[p]
                count += found[count] < size
            for a in range(count):
                line, factor = total[found[a]], weights[r] * values[a]
                line[found[a]] += factor * values[a] / 2
                for b in range(a):
                    line[found[b]] += factor * values[b]
    result = totals.sum(0)
    return result + result.T
