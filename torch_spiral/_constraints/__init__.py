"""General constraints `low ≤ c(z) ≤ high`, by an augmented Lagrangian around the solver.

For multipliers `λ` and penalties `ρ`, one of each for each row of `c`, the solver minimises

    f(z) + g(z) + Σ λ e + ρ e² / 2        e = c(z) − clamp(c(z) + λ / ρ, low, high)

as it would any other loss. The *error* `e` is zero just where a row holds and its multiplier fits.
Between its iterations `λ` moves to `λ + ρ e`, and `ρ` rises for rows whose errors fall too slowly.

    constraint.py   the public class              subproblem.py      the solver on that loss
    rows.py         `c`, and products with `c'`   solver.py          the updates, and the end
    lagrangian.py   that loss, as an oracle       infeasibility.py   the proof of "infeasible"
    penalties.py    `ρ`
"""
