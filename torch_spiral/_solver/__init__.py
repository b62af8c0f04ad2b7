"""SPIRAL on flat vectors. It knows nothing of parameters, loaders or autograd.

`controller.py` chooses each step. `paper.py` is Algorithm 1 with the adaptive table, `sweep/` and
`default/` are the default's steps, and `check/` tests for convergence. All are
generators that get their numbers from an `Oracle`.
"""
