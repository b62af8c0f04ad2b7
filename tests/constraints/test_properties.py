"""Random convex problems whose answers are known: no status is false, and nearly all converge.

Each is built in standard coordinates around its solution, by the conditions of Karush, Kuhn and
Tucker. The solver sees it in other units, with offsets. `SPIRAL_DRAWS` sets the number of problems.
"""

import math
import os

import numpy as np
import pytest
import torch

from torch_spiral import SPIRAL, Constraint, prox

DRAWS = int(os.environ.get("SPIRAL_DRAWS", "40"))
# The decades that units span either way, and the most that an offset has.
DECADES = {torch.float64: (5, 7), torch.float32: (3, 2)}
SHAPES = {
    "linear": lambda t: t,
    "square": lambda t: t + t * t / 4,
    "exponential": lambda t: (t / 2).expm1() * 2,
}


class Drawn:
    """The solution is zero in the standard coordinates `(w − centre) / units`."""

    def __init__(self, seed, dtype, *, feasible=True):
        rng, (spread, shift) = np.random.default_rng(seed), DECADES[dtype]
        n, m = rng.integers(2, 13), rng.integers(1, 9)

        def scales(count):
            return (
                10 ** rng.uniform(-spread, spread, count) if rng.random() < 0.6 else np.ones(count)
            )

        def offsets(count):
            sizes = 10 ** rng.uniform(0, shift, count) if rng.random() < 0.5 else 1
            return rng.standard_normal(count) * sizes

        def rounded(x):
            return torch.tensor(x).to(dtype).double()

        self.dtype, self.shape = dtype, rng.choice([*SHAPES])
        self.units, self.row_units, self.factor = (
            rounded(scales(n)),
            rounded(scales(m)),
            scales(1)[0],
        )
        self.centre = rounded(offsets(n) * self.units.numpy(force=True))
        self.levels = rounded(offsets(m) * rng.integers(2))
        self.mix = rounded(np.eye(n) + rng.standard_normal((n, n)) / (2 * math.sqrt(n)))
        A = rng.standard_normal((m, n)) * (rng.random((m, n)) < rng.choice([0.4, 1]))
        A[np.arange(m), rng.permutation(n)[np.arange(m) % n]] = 2
        binds = (np.arange(m) < n - 1) & (rng.random(m) < 0.7)
        equal = binds & (rng.random(m) < 0.4)
        self.is_curved = torch.tensor(~equal & (rng.random(m) < 0.7))
        high, low = np.where(binds, 0, rng.uniform(0.2, 3, m)), np.where(equal, 0, -math.inf)
        slope = -(binds * rng.uniform(0.2, 2, m) * np.where(equal, rng.choice([-1, 1], m), 1)) @ A
        if not feasible:  # the first row is at most `high`, and its tangent at least 1 more
            A, self.is_curved = (
                np.vstack([A, A[0]]),
                torch.cat([self.is_curved, torch.tensor([False])]),
            )
            low, high = np.append(low, high[0] + 1), np.append(high, math.inf)
            self.row_units, self.levels = (
                torch.cat([x, x[-1:]]) for x in (self.row_units, self.levels)
            )
        floor = np.full(n, -math.inf)
        if rng.random() < 0.4:  # a box, which holds the last weight
            floor[-1], slope[-1] = 0, slope[-1] + 1
        self.box = prox.Box(self.centre + torch.tensor(floor), None) if floor[-1] == 0 else None
        self.A, self.slope = rounded(A), rounded(slope)
        self.low, self.high = torch.tensor(low), torch.tensor(high)
        far = 6 if self.shape == "exponential" else 10 ** rng.uniform(1, 4)
        away = torch.tensor(rng.standard_normal(n) * rng.choice([0.1, 1, far]))
        self.start = (self.centre + away * self.units).to(dtype)

    def standard(self, w):
        return (w - self.centre.to(w)) / self.units.to(w)

    def loss(self, x):
        t = self.mix.to(x) @ x
        return 1 + self.slope.to(x) @ x + (t @ t) / 2 + (1 + t * t).sqrt().sum()

    def rows(self, x):
        t = self.A.to(x) @ x
        return torch.where(self.is_curved, SHAPES[self.shape](t * self.is_curved), t)

    def solve(self):
        """The result, and the weights in standard coordinates."""
        w = self.start.clone().requires_grad_()
        rows = Constraint(
            lambda: (self.rows(self.standard(w)) + self.levels.to(w)) * self.row_units.to(w),
            *((bound + self.levels) * self.row_units for bound in (self.low, self.high)),
        )
        result = SPIRAL([w], [None], regularizer=self.box).solve(
            lambda _: self.factor * self.loss(self.standard(w)), constraints=rows, progress=False
        )
        return result, self.standard(w.detach().double())

    def is_solution(self, x):
        """To the tolerance, and to what the dtype resolves of each row and of the weights."""
        eps = torch.finfo(self.dtype).eps
        grain = eps * (1 + (self.centre / self.units).abs())
        blur = self.A.abs() @ grain + eps * self.levels.abs()
        values = self.rows(x)
        holds = ((values - values.clamp(self.low, self.high)).abs() <= 8 * blur).all()
        return holds and x.norm() <= 0.1 * eps**0.33 + 100 * (grain.norm() + blur.norm())


pytestmark = pytest.mark.filterwarnings("ignore::torch_spiral.ConvergenceWarning")


@pytest.mark.parametrize("dtype", DECADES, ids=str)
def test_no_status_is_false_and_nearly_all_converge(dtype):
    converged = 0
    for seed in range(DRAWS):
        result, x = (problem := Drawn(seed, dtype)).solve()
        assert result.status != "infeasible", seed
        assert result.status != "converged" or problem.is_solution(x), seed
        converged += result.status == "converged"
    assert converged >= 0.97 * DRAWS


@pytest.mark.parametrize("dtype", DECADES, ids=str)
def test_rows_that_conflict_never_converge_and_nearly_all_are_told(dtype):
    statuses = [Drawn(seed, dtype, feasible=False).solve()[0].status for seed in range(DRAWS // 4)]
    assert "converged" not in statuses and statuses.count("infeasible") >= 0.9 * len(statuses)


def test_the_curvature_of_a_steep_start_does_not_hide_what_is_left():
    """An exponential row begins at 1e20, and leaves a model that is far too stiff."""
    result, x = (problem := Drawn(64, torch.float64)).solve()
    assert result.status == "converged" and problem.is_solution(x)
