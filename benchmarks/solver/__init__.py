"""`SPIRAL` with a closure, against the usual solver of each kind of problem."""
