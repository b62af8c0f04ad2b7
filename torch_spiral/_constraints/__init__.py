"""General constraints `low ≤ c(z) ≤ high`, by sequential quadratic programming.

Each step minimises a quasi-Newton model of the plain Lagrangian plus `g`, subject to the linearised
rows, and takes that subproblem's multipliers. `docs/algorithm.md` describes the method.

    the problem      constraint.py, rows.py, points.py
    the Jacobian     jacobian.py, with blocks.py and sparsity.py
    the model        hessian.py, with units.py
    the subproblem   subproblem.py, with augmented.py, envelopes.py, newton.py and band.py
    the steps        sqp.py chooses among linesearch.py, restoration.py and check.py
    the end          standard.py, progress.py, messages.py; solver.py joins it all to `solve`
"""
