"""SPIRAL on flat vectors. It knows nothing of parameters, loaders or autograd.

`iteration.py` is Algorithm 1; `adaptive.py` and `tuned.py` override some of its steps. All are
generators that get their numbers from an `Oracle`.
"""
