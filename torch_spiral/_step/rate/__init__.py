"""The averaged step, on lists of tensors, with all its state under each tensor.

As in Schedule-Free (Defazio et al., 2024), a point `z` takes long steps, `x` is their weighted
mean, and the model holds `y`, which lies between the two and near `x`:

    z ← z − d c u − δ z        x ← (1 − w) x + w z        y = x + lead (z − x)

    u          the gradient at `y`, whitened to a root mean square of 1     preconditioner.py
    d, c       the distance that all tensors share, and a tensor's size     distance.py
    δ          the decoupled decay                                          decay.py
    w, lead    the averaging                                                averaging.py, lag.py

The state holds `z − y`, the momentum, and neither `x` nor `z`. `step.py` takes one step. `table.py`
has the numbers of all tensors, and `pack.py` and `rows.py` do the work on their entries.
"""
