"""Total variation against SciPy, which solves its dual as bounded least squares."""

import numpy as np
import pytest
import scipy.optimize
import torch

from torch_spiral import prox

from ..problems import minimise


def differences(shape, dims):
    basis = np.eye(int(np.prod(shape))).reshape(-1, *shape)
    return np.hstack([np.diff(basis, axis=d + 1).reshape(len(basis), -1) for d in dims]).T


def denoised(x, amount, dims):
    D = differences(x.shape, dims)
    dual = scipy.optimize.lsq_linear(D.T, x.ravel(), (-amount, amount), "bvls", tol=1e-14).x
    return (x.ravel() - D.T @ dual).reshape(x.shape)


@pytest.mark.parametrize(
    ("shape", "dims"),
    [((60,), (0,)), ((9, 5), (0,)), ((2, 2), (1,)), ((7, 6), (0, 1)), ((3, 4, 3), (0, 1, 2))],
)
@pytest.mark.parametrize("amount", [1e-3, 0.1, 0.5, 3.0, 1e3])
@pytest.mark.parametrize("kind", ["noise", "walk", "ties"])
def test_the_prox(shape, dims, amount, kind):
    x = torch.randn(shape, dtype=torch.float64)
    x = {"noise": x, "walk": x.cumsum(0) + 1e3, "ties": x.round()}[kind]
    rule, expected = (
        prox.TotalVariation(amount / 2, dims),
        denoised(x.numpy(force=True), amount, dims),
    )
    np.testing.assert_allclose(rule.prox(x, 2.0), expected, atol=1e-7)
    np.testing.assert_allclose(rule.prox(x.float(), 2.0), expected, atol=1e-4 * x.abs().max())
    assert rule.value(x) == pytest.approx(
        amount / 2 * abs(differences(shape, dims) @ x.numpy(force=True).ravel()).sum()
    )


@pytest.mark.filterwarnings("ignore::torch_spiral.ConvergenceWarning", "ignore:Values in x")
@pytest.mark.parametrize(("shape", "dims"), [((24,), (0,)), ((5, 5), (0, 1))])
@pytest.mark.parametrize("accuracy", [None, 0.1])
def test_a_bounded_fit_is_right_if_it_says_so(shape, dims, accuracy):
    D, rng = differences(shape, dims), np.random.default_rng(0)
    (m, n), strength = D.shape, 0.1
    A = rng.standard_normal((30, n)) / 3
    b = A @ (np.arange(n) > n / 2) + 0.1 * rng.standard_normal(30)
    rows = np.block([[D, np.eye(m)], [-D, np.eye(m)]])
    best = scipy.optimize.minimize(
        lambda x: (
            ((A @ x[:n] - b) ** 2).sum() / 2 + strength * x[n:].sum(),
            np.append(A.T @ (A @ x[:n] - b), [strength] * m),
        ),
        np.full(n + m, 0.5),
        jac=True,
        method="SLSQP",
        bounds=[(0.1, 0.9)] * n + [(0, None)] * m,
        constraints=scipy.optimize.LinearConstraint(rows, 0),
        options={"ftol": 1e-15, "maxiter": 500},
    )

    def loss(x):
        assert 0.1 <= x.min() <= x.max() <= 0.9
        return (torch.tensor(A) @ x.flatten() - torch.tensor(b)).square().sum() / 2

    rule = prox.TotalVariation(strength, dims, low=0.1, high=0.9, accuracy=accuracy)
    x, result = minimise(loss, np.zeros(shape), regularizer=rule, max_passes=150)
    if accuracy and len(dims) > 1:  # on a line the prox is exact, whatever it is allowed
        assert result.status == "stalled" and "accuracy is coarser" in result.message
        assert result.objective == pytest.approx(best.fun, rel=accuracy / 10)
    else:
        assert result.status == "converged"
        np.testing.assert_allclose(x.flatten(), best.x[:n], atol=1e-5)


def test_bad_arguments():
    with pytest.raises(ValueError, match="empty"):
        prox.TotalVariation(1, low=1, high=0)
    with pytest.raises(ValueError, match="dim is out of range"):
        minimise(lambda x: x.sum(), np.zeros(3), regularizer=prox.TotalVariation(1, (0, 1)))


def least_squares(A, b, strength, shape, dims=(0, 1)):
    """The minimiser of `½‖A x − b‖² + strength · TV(x)`, for an `A` of full rank."""
    D, (Q, R) = differences(shape, dims), np.linalg.qr(A)
    M = np.linalg.solve(R.T, D.T)
    dual = scipy.optimize.lsq_linear(M, Q.T @ b, (-strength, strength), "bvls", tol=1e-14).x
    return np.linalg.solve(R, Q.T @ b - M @ dual)


def fit(A, b, rule, shape, **options):
    A, b = torch.tensor(A), torch.tensor(b)
    return minimise(
        lambda x: (A @ x.flatten() - b).square().sum() / 2,
        np.zeros(shape),
        regularizer=rule,
        **options,
    )


def test_a_blurred_image_converges_with_exactly_flat_pieces():
    shape, rng = (17, 16), np.random.default_rng(0)
    D, disc = differences(shape, (0, 1)), np.hypot(*np.ogrid[-8:9, -8:8]) < 5
    A = np.eye(disc.size) - D.T @ D / 10
    b = A @ disc.ravel() + 0.1 * rng.standard_normal(disc.size)
    expected = least_squares(A, b, 0.02, shape)
    x, result = fit(A, b, prox.TotalVariation(0.02, (0, 1)), shape)
    assert result.status == "converged" and result.passes < 60
    np.testing.assert_allclose(x.flatten(), expected, atol=1e-6)
    np.testing.assert_array_equal(D @ x.numpy(force=True).ravel() == 0, abs(D @ expected) < 1e-10)


@pytest.mark.parametrize("dims", [(1,), (0, 1)])
def test_a_close_fit_of_one_raw_column_is_not_taken_for_the_solution(dims):
    rng = np.random.default_rng(5)
    A = rng.standard_normal((40, 20)) * np.where(np.arange(20) % 7, 1, 1e5)
    A, b = (x.astype("f") for x in (A, A @ (1 + np.arange(20) // 10) + rng.standard_normal(40)))
    D, rule = differences((4, 5), dims), prox.TotalVariation(3.0, dims)
    with pytest.warns(UserWarning, match="badly scaled"):
        x, _ = fit(A, b, rule, (4, 5), dtype=torch.float32, max_passes=45)
    x, best = x.numpy(force=True).ravel(), least_squares(A.astype(float), b, 3.0, (4, 5), dims)
    value, least = (((A @ w - b) ** 2).sum() / 2 + 3 * abs(D @ w).sum() for w in (x, best))
    assert value > 1.01 * least, "it is solved, so it no longer tests the verdict"


def test_a_coarse_prox_is_named_as_the_reason_not_to_converge():
    rule = prox.TotalVariation(0.3, (0, 1), accuracy=1e-3)
    with pytest.warns(UserWarning, match="accuracy is coarser than tol"):
        _, result = fit(np.eye(36), np.sin(np.arange(36.0)), rule, (6, 6))
    assert result.status == "stalled"
    assert fit(np.eye(36), np.sin(np.arange(36.0)), rule, (6, 6), tol=1e-3)[1].status == "converged"


def isotropic_fit(A, b, strength, shape, low=-np.inf, high=np.inf, steps=30000):
    """Minimise `½‖A x − b‖² + strength · TV(x)` by the primal-dual method of Condat and Vũ."""
    basis = np.eye(int(np.prod(shape))).reshape(-1, *shape)
    edges = [np.diff(basis, axis=d, append=basis.take([-1], d)) for d in range(1, basis.ndim)]
    D = np.stack([own.reshape(len(basis), -1).T for own in edges])
    x, flow, rate = np.zeros(len(basis)), np.zeros(D.shape[:2]), 0.3
    step = 1 / (np.linalg.norm(A, 2) ** 2 + 4 * len(D) * rate)
    for _ in range(steps):
        new = (x - step * (A.T @ (A @ x - b) + np.tensordot(flow, D))).clip(low, high)
        x, flow = new, flow + rate * D @ (2 * new - x)
        flow /= np.maximum(np.linalg.norm(flow, axis=0) / strength, 1)
    return x, strength * np.linalg.norm(D @ x, axis=0).sum()


@pytest.mark.parametrize("shape", [(7, 6), (3, 4, 3), (1, 9)])
@pytest.mark.parametrize("amount", [0.05, 0.4, 30.0])
@pytest.mark.parametrize("bounds", [{}, {"low": 0.0, "high": 0.8}], ids=["free", "bounded"])
def test_the_isotropic_prox(shape, amount, bounds):
    x = torch.randn(shape, dtype=torch.float64)
    rule = prox.TotalVariation(amount, range(len(shape)), isotropic=True, **bounds)
    given, steps = x.numpy(force=True).ravel(), 30000 if bounds and amount == 0.4 else 4000
    expected, value = isotropic_fit(np.eye(x.numel()), given, amount, shape, **bounds, steps=steps)
    np.testing.assert_allclose((found := rule.prox(x, 1.0)).flatten(), expected, atol=1e-6)
    np.testing.assert_allclose(rule.prox(x.float(), 1.0).flatten(), expected, atol=1e-4)
    assert rule.value(found) == pytest.approx(value, abs=1e-5)
    assert amount < 30 or len(found.unique()) == 1


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("strength", [0.003, 0.05])
def test_an_isotropic_fit_converges_to_its_solution(dtype, strength):
    shape, rng = (12, 11), np.random.default_rng(0)
    D, disc = differences(shape, (0, 1)), np.hypot(*np.ogrid[-6:6, -5:6]) < 4
    A = np.eye(disc.size) - D.T @ D / 10
    b = A @ disc.ravel() + 0.1 * rng.standard_normal(disc.size)
    expected, _ = isotropic_fit(A, b, strength, shape, low=0, steps=10000)
    rule = prox.TotalVariation(strength, (0, 1), low=0, isotropic=True)
    own = (x.astype("f" if dtype == torch.float32 else "d") for x in (A, b))
    x, result = fit(*own, rule, shape, dtype=dtype)
    assert result.status == "converged" and result.passes < 80
    np.testing.assert_allclose(x.flatten(), expected, atol=1e-3 if dtype == torch.float32 else 1e-5)
    np.testing.assert_array_equal(x.flatten() == 0, expected < 1e-6)
