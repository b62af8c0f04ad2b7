"""SPIRAL on flat vectors. It knows nothing of parameters, loaders or autograd.

`paper.py` is Algorithm 1 with the adaptive table, `default/` is the default method, and `check/`
tests for convergence. All are generators that get their numbers from an `Oracle`.
"""
