"""Numba versions of a `LinearModel`'s heavy loops. Imported on first use.

`problem` is always (matrix arrays, loss code, targets, sample weights or an empty array).
"""

from .grams import gather, sparse_gram
from .passes import full_pass
from .rows import require_known
from .sweeps import OUT_OF_BUDGET, STUCK, sweep

__all__ = ["OUT_OF_BUDGET", "STUCK", "full_pass", "gather", "require_known", "sparse_gram", "sweep"]
