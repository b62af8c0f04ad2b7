"""BFGS, self-scaled Broyden, and the default's turn to a full matrix."""

import math
import pickle
import statistics

import numpy as np
import pytest
import scipy.optimize
import torch

from torch_spiral import SPIRAL, directions, prox
from torch_spiral.directions._matrix import InverseHessian, self_scaling

from ..problems import STRENGTH, Fit, assert_identical, minimise
from ..raw_data import OwnL1

FULL = [directions.BFGS(), directions.SelfScaledBroyden()]


def published_update(H, s, y):
    """As in Urbán, Stefanou and Pons, for an `H` that is held whole."""
    n, ys, Hy = len(s), y @ s, H @ y
    b, h = s @ np.linalg.solve(H, s) / ys, y @ Hy / ys
    a, v = b * h - 1, s / ys - Hy / (y @ Hy)
    low, high = min(1, h * (1 - math.sqrt(abs(a) / (1 + a)))), min(1, 1 / b)
    theta = max((low - 1) / a, min(1 / low, (1 - b) / b))
    sigma = 1 + a * theta
    q = abs(sigma) ** (1 / (1 - n))
    tau = min(high * q, sigma) if theta <= 0 else high * min(q, 1 / theta)
    kept = H - np.outer(Hy, Hy) / (y @ Hy) + (1 - theta) / sigma * (y @ Hy) * np.outer(v, v)
    return kept / tau + np.outer(s, s) / ys, b, h


@pytest.mark.parametrize("size", [5, 200])
def test_the_matrix_follows_the_published_update_through_its_folds(size):
    rng = np.random.default_rng(0)
    H, curvatures = np.diag(rng.uniform(0.5, 2, size)), rng.uniform(0.1, 5, size)
    matrix = InverseHessian(torch.tensor(H.diagonal()))
    for _ in range(60):
        s = rng.standard_normal(size)
        y = s * curvatures * rng.uniform(0.5, 2, size)
        H, b, h = published_update(H, s, y)
        s, y = (torch.tensor(x / math.sqrt(s @ y)) for x in (s, y))
        matrix.update(s, matrix.times(y), h, *self_scaling(b, h, size))
        np.testing.assert_allclose(matrix.rows(torch.arange(size)), H, atol=1e-8 * H.max())
    np.testing.assert_allclose(matrix.diagonal(), H.diagonal(), rtol=1e-7)


def chain(x):
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()


@pytest.mark.parametrize("direction", FULL, ids=lambda d: type(d).__name__)
def test_bounds_agree_with_scipy(direction):
    low, high = np.full(8, -2.0), np.array([2, 2, 0.6, 2, 2, 2, 0.001, 2])
    expected = scipy.optimize.minimize(
        scipy.optimize.rosen,
        np.zeros(8),
        jac=scipy.optimize.rosen_der,
        bounds=scipy.optimize.Bounds(low, high),
        options={"ftol": 0, "gtol": 1e-12},
    ).x
    options = {"regularizer": prox.Box(low, high), "direction": direction}
    x, result = minimise(chain, np.zeros(8), max_passes=90, **options)
    assert result.status == "converged" and x[2] == 0.6 and x[6] == 0.001
    np.testing.assert_allclose(x, expected, atol=1e-6)


@pytest.mark.parametrize("direction", FULL, ids=lambda d: type(d).__name__)
def test_a_matrix_that_cannot_fit_is_refused_at_once(direction):
    with pytest.raises(MemoryError, match=r"2000000 parameters.*GiB.*default direction"):
        SPIRAL([torch.zeros(2_000_000, requires_grad=True)], direction=direction)


def network(seed=0, **options):
    """A close fit, on which L-BFGS creeps."""
    torch.manual_seed(seed)
    layers = torch.nn.Linear(1, 12), torch.nn.Tanh(), torch.nn.Linear(12, 12), torch.nn.Tanh()
    model = torch.nn.Sequential(*layers, torch.nn.Linear(12, 1))
    t = torch.linspace(-1, 1, 64).double()[:, None]
    opt = SPIRAL(model.double().parameters(), [(t, (9 * t).sin())], **options)
    return model, opt


def advance(model, opt, iterations):
    for _ in range(iterations):
        opt.step(lambda batch: (model(batch[0]) - batch[1]).square().mean())
    return opt.last


@pytest.mark.parametrize("regularizer", [None, prox.Box(-20, 20)], ids=str)
def test_the_default_gains_digits_that_limited_memory_does_not(regularizer):
    """Rounding alone changes the gain of a single run tenfold, so it takes the mean of three."""
    gains, limited = [], directions.SubspaceLBFGS()
    for seed in range(3):
        default = advance(*network(seed, regularizer=regularizer), 500)
        other = advance(*network(seed, regularizer=regularizer, direction=limited), 500)
        gains.append(other.loss / default.loss)
        assert default.passes < 1.4 * 500
    assert statistics.geometric_mean(gains) > 10


@pytest.mark.parametrize("direction", [None, *FULL], ids=lambda d: type(d).__name__)
def test_a_matrix_resumes_bit_for_bit(direction):
    model, opt = network(direction=direction)
    advance(model, opt, 125)
    assert "matrix" in opt.state_dict()["spiral"]["direction"]
    loaded, pickled = network(direction=direction), pickle.loads(pickle.dumps((model, opt)))
    loaded[0].load_state_dict(model.state_dict())
    loaded[1].load_state_dict(opt.state_dict())
    for run in ((model, opt), loaded, pickled):
        advance(*run, 20)
        assert_identical(run[1].state_dict(), opt.state_dict())


@pytest.mark.parametrize("regularizer", [None, prox.Nuclear(1e-4)], ids=repr)
def test_the_default_is_the_public_quasi_newton(regularizer):
    def run(**options):
        model, _ = network()
        t = torch.linspace(-1, 1, 64).double()[:, None]
        weights = [p for p in model.parameters() if p.ndim == 2]
        opt = SPIRAL(weights, [(t, (9 * t).sin())], regularizer=regularizer, **options)
        advance(model, opt, 5 if regularizer else 110)
        return opt.state_dict()

    assert_identical(run(direction=directions.QuasiNewton()), run())


def test_limited_memory_takes_the_defaults_checkpoint_only_before_the_matrix():
    (model, opt), (_, limited) = network(), network(direction=directions.SubspaceLBFGS())
    advance(model, opt, 5)
    limited.load_state_dict(opt.state_dict())
    before = limited.state_dict()
    advance(model, opt, 120)
    with pytest.raises(ValueError, match="full matrix"):
        limited.load_state_dict(opt.state_dict())
    assert_identical(limited.state_dict(), before)


def test_a_step_that_is_too_short_is_lengthened():
    class Timid(directions.Direction):
        def propose(self, point):
            return -1e-3 * point.gradient

    w = torch.ones(3, dtype=torch.float64, requires_grad=True)
    SPIRAL([w], [None], direction=Timid()).step(lambda _: w.square().sum() / 2)
    assert (w.abs() <= 0.9).all()  # Wolfe's condition, for this loss


def test_one_failed_search_keeps_the_pairs_and_a_second_the_diagonal():
    model, opt = network()
    advance(model, opt, 10)
    direction = opt._run.engine.state.direction
    for pairs in (10, 0):
        direction.after_failure()
        state = direction.state_dict()
        assert state["pairs"]["added"] == pairs and state["diagonal"] is not None


@pytest.mark.parametrize(
    "direction", [*FULL, directions.SubspaceLBFGS(), None], ids=lambda d: type(d).__name__
)
def test_a_regularizer_without_faces_may_follow_one_with_them(direction):
    fit = Fit()
    groups = fit.groups(3 * STRENGTH)
    opt = SPIRAL(groups, fit.loader, direction=direction)
    fit.iterate(opt, times=4)
    opt.param_groups[0]["regularizer"] = OwnL1(STRENGTH)
    result = opt.solve(fit.loss, progress=False)
    assert result.status == "converged" and result.passes < 70
    fit.assert_solved()
