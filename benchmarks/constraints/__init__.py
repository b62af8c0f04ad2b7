"""`SPIRAL` under `Constraint`s, against SciPy and IPOPT."""
