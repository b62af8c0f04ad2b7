"""`LinearModel` against dedicated solvers."""
