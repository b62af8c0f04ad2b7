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
