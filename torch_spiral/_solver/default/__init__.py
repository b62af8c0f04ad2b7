"""The default's steps on the full gradient: one pass an iteration.

They depart from Algorithm 1 in three ways. A trial of the linesearch is moved onto the face of `v`
before it is evaluated, so that an accepted one is the next iterate. The stepsize follows the
curvature of the whole sum, in both directions. And for a large sum, steps on samples of the blocks
go on where the sweeps of `proximal/` end.
"""
