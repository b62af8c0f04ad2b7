"""Paper mode against a plain transcription of the paper, and the paper's guarantees."""

import itertools

import numpy as np
import pytest
import torch
from sklearn.linear_model import LogisticRegression

from torch_spiral import SPIRAL, AdaSPIRAL, LinearModel, directions, kernels, prox

from ..problems import L1_PENALTY, PAPER, Fit, data, minimise
from .transcription import Paper

LOSSES = {
    "squared": (lambda t, b: (t - b) ** 2 / 2, lambda t, b: t - b),
    "phase_retrieval": (lambda t, b: (t**2 - b) ** 2 / 4, lambda t, b: (t**2 - b) * t),
}


def compare(
    loss,
    adaptive,
    size,
    sweep,
    *,
    linear=False,
    memory=5,
    guess=40,
    quartic=None,
    seed=0,
    iterations=8,
):
    """Run both, assert equal iterates, and return the events that the transcription saw."""
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((14, 6)) * np.geomspace(0.3, 2, 6)
    b, start, squares = rng.uniform(0, 3, 14), rng.standard_normal(6) / 3, (A**2).sum(1)
    L = squares if loss == "squared" else 3 * squares**2 + squares * b
    L = L / guess if adaptive else L
    rows = [np.arange(i, min(i + size, 14)) for i in range(0, 14, size)]
    value, slope = LOSSES[loss]
    a = np.full(len(rows), float(loss != "squared")) if quartic is None else np.array(quartic)
    paper = Paper(
        lambda i, z: value(A[rows[i]] @ z, b[rows[i]]).mean(),
        lambda i, z: slope(A[rows[i]] @ z, b[rows[i]]) @ A[rows[i]] / len(rows[i]),
        [len(r) / 14 for r in rows],
        a,
        0.05,
        [0.999 * 14 / L[r].sum() for r in rows],
        start,
        adaptive,
        memory,
    )
    z, At, bt = torch.tensor(start, requires_grad=True), torch.tensor(A), torch.tensor(b)
    each = [kernels.Quartic(c) if c else kernels.Euclidean() for c in a]
    opt = (AdaSPIRAL if adaptive else SPIRAL)(
        [z],
        LinearModel(A, b, z, loss=loss, batch_size=size)
        if linear
        else [(At[r], bt[r]) for r in rows],
        regularizer=prox.L1(0.05),
        kernel=each[0] if quartic is None else each,
        lipschitz=L,
        direction=directions.LBFGS(memory) if memory else directions.NoDirection(),
        sweep=sweep,
        sweep_length=20 if sweep == "random" else None,
    )
    for k in range(iterations):
        draws = np.random.default_rng([0, k])
        order = {"cyclic": np.arange, "shuffled": draws.permutation}.get(sweep)
        expected = paper.iterate(order(len(rows)) if order else draws.integers(len(rows), size=20))
        opt.step(None if linear else lambda batch: value(batch[0] @ z, batch[1]))
        assert opt.param_groups[0]["lr"] == pytest.approx(paper.gamma_hat(), rel=1e-12)
        np.testing.assert_allclose(z.detach(), expected, rtol=0, atol=1e-8)
        assert opt.last.lyapunov == pytest.approx(
            paper.lyapunov(paper.step_from(expected), expected)
        )
    return paper.fired


@pytest.mark.parametrize("linear", [False, True], ids=["closure", "linear"])
@pytest.mark.parametrize("sweep", ["cyclic", "shuffled", "random"])
@pytest.mark.parametrize("size", [1, 4])
@pytest.mark.parametrize("adaptive", [False, True], ids=["fixed", "adaptive"])
@pytest.mark.parametrize("loss", LOSSES)
def test_iterates_are_the_papers(loss, adaptive, size, sweep, linear):
    assert compare(
        loss, adaptive, size, sweep, linear=linear, guess=40 if loss == "squared" else 400
    )


def test_the_comparison_covers_all_four_adaptive_tests_and_backtracking():
    fired = set()
    for seed, size in itertools.product(range(12), (7, 14)):
        fired |= compare(
            "phase_retrieval",
            True,
            size,
            "cyclic",
            guess=1e3,
            quartic=[0.0] * (14 // size),
            seed=seed,
            iterations=6,
        )
    assert fired == {"1.b", "3.b", "5.d", "9.b", "backtrack", "unit step"}


@pytest.mark.parametrize("adaptive", [False, True])
@pytest.mark.parametrize("sweep", ["cyclic", "random"])
def test_a_kernel_per_block(adaptive, sweep):
    assert compare("phase_retrieval", adaptive, 4, sweep, quartic=[1.0, 3.0, 1.5, 2.0], guess=400)


def test_no_direction_is_low_memory_finito():
    assert compare("squared", False, 1, "shuffled", memory=0) == {"unit step"}


@pytest.mark.parametrize("sweep", ["shuffled", "cyclic", "random", "auto"])
@pytest.mark.parametrize("regularizer", [prox.L1(0.05), prox.TopK(3), prox.L2Ball(1.0)], ids=repr)
def test_the_lyapunov_value_never_rises_under_fixed_stepsizes(sweep, regularizer):
    fit = Fit("logistic")
    opt = SPIRAL(
        fit.model.parameters(),
        fit.loader,
        regularizer=regularizer,
        lipschitz=(fit.X.square().sum(1) + 1) / 4,
        direction=directions.LBFGS(5),
        sweep=sweep,
    )
    values = []
    for _ in range(40):
        opt.step(fit.loss)
        values.append(opt.last.lyapunov)
    assert np.diff(values).max() <= 1e-15
    assert values[-1] < values[0] - 0.01


@pytest.mark.parametrize("kind", [SPIRAL, AdaSPIRAL])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_paper_mode_reaches_the_solution_and_keeps_its_stepsize_there(kind, dtype):
    fit = Fit(dtype=dtype)
    opt = fit.optimizer(
        kind=kind, lipschitz=(fit.X.square().sum(1) + 1) / (10 if kind is AdaSPIRAL else 1), **PAPER
    )
    assert opt.solve(fit.loss, progress=False).status == "converged"
    stepsize = opt.last.stepsize
    fit.iterate(opt, times=40)
    fit.assert_solved(1e-4 if dtype == torch.float32 else 1e-9)
    assert opt.last.stepsize > stepsize / 4


class Terrible(directions.Direction):
    def propose(self, point):
        return 1e3 * point.residual


@pytest.mark.parametrize("sweep", ["auto", "cyclic"])
def test_a_terrible_direction_gives_exactly_the_plain_step(sweep):
    class Plain(directions.Direction):
        def propose(self, point):
            return None

    fits = Fit(), Fit()
    for fit, direction in zip(fits, (Terrible(), Plain()), strict=True):
        fit.iterate(
            fit.optimizer(lipschitz=30.0, direction=direction, sweep=sweep, max_backtracks=2),
            times=4,
        )
    assert torch.equal(fits[0].weights(), fits[1].weights())


def test_the_direction_bound_holds():
    steps = []

    def bowl(x):
        steps.append(x.item())
        return x.square().sum() / 2

    x = torch.tensor([8.0], dtype=torch.float64, requires_grad=True)

    class Far(directions.Direction):
        def propose(self, point):
            return -1e9 * point.residual

    opt = SPIRAL([x], [None], lipschitz=9.99, direction=Far(), direction_bound=3)
    opt.step(lambda _: bowl(x))
    opt.step(lambda _: bowl(x))
    assert steps == pytest.approx([8, 8 - 3 * 0.8, 5.6 - 3 * 0.56])


@pytest.mark.parametrize(
    "direction", [directions.Broyden(), directions.Newton()], ids=lambda d: type(d).__name__
)
def test_the_tail_is_superlinear(direction):
    # Few coordinates, so that the asymptotic rate shows before float64 runs out.
    X, y = (torch.tensor(part) for part in data("logistic"))
    X = X[:, [0, 1, 2, 9]]
    fit = LogisticRegression(
        C=1 / (0.03 * 70),
        **L1_PENALTY,
        solver="saga",
        fit_intercept=False,
        tol=1e-15,
        max_iter=10_000,
        random_state=0,
    )
    exact = torch.tensor(fit.fit(X, y).coef_[0])
    w = torch.zeros(4, dtype=torch.float64, requires_grad=True)
    problem = LinearModel(X, y, w, loss="logistic", batch_size=10)
    opt = SPIRAL(
        [w],
        problem,
        regularizer=prox.L1(0.03),
        lipschitz=problem.lipschitz,
        direction=direction,
        sweep="cyclic",
    )
    errors, backtracks = [1.0], []
    while errors[-1] > 1e-12 and len(errors) < 80:
        opt.step()
        errors.append((w - exact).norm().item())
        backtracks.append(opt.last.backtracks)
    ratios = np.array(errors[2:]) / errors[1:-1]
    assert errors[-1] <= 1e-12
    assert ratios[-3:].min() < min(0.02, ratios[0] / 10) and ratios[-3:].prod() < 1e-3
    assert backtracks[-4:] == [0] * 4


def test_a_table_that_cannot_fit_is_refused():
    w = torch.zeros(1, requires_grad=True).expand(10**9).detach().requires_grad_()
    with pytest.raises(MemoryError, match="sweep='shuffled'"):
        SPIRAL([w], [None] * 10_000, sweep="random")


@pytest.mark.parametrize("sweep", ["auto", "shuffled"])
def test_the_adaptive_variant_needs_no_constants(sweep):
    x, result = minimise(
        lambda x: (x - 3).pow(4).sum() + x.square().sum(), [10.0, -5.0], sweep=sweep
    )
    assert result.status == "converged"
    np.testing.assert_allclose(x, 2.0, atol=1e-6)
