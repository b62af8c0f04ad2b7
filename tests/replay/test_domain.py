"""The loss is never evaluated outside a convex constraint, and may raise outside its domain."""

import warnings

import numpy as np
import pytest
import torch
import torch.nn.functional as F

from torch_spiral import SPIRAL, ConvergenceWarning, directions, prox

from ..problems import PAPER, assert_identical, backward_closure, minimise

dtypes = pytest.mark.parametrize("dtype", [torch.float32, torch.float64])


@dtypes
@pytest.mark.parametrize("start", [[0.5, 0.5], [0.9, 0.2], [3.0, 0.3]])
def test_probabilities_in_a_box(dtype, start):
    labels = torch.tensor([[1, 1], [1, 0]], dtype=dtype)
    p, result = minimise(
        lambda p: F.binary_cross_entropy(p.expand(2, 2), labels),
        start,
        dtype=dtype,
        regularizer=prox.Box(0, 1),
    )
    assert result.status == "converged" and p[0] == 1
    assert p[1] == pytest.approx(0.5, abs=1e-4 if dtype == torch.float32 else 1e-6)


class OwnBox:
    def value(self, x):
        return 0.0

    def prox(self, x, step):
        return x.clamp(-0.1, 0.2)


CONSTRAINTS = {
    "box": (prox.Box(-0.1, 0.2), lambda x: x.min() >= -0.1 and x.max() <= 0.2),
    "own box": (OwnBox(), lambda x: x.min() >= -0.1 and x.max() <= 0.2),
    "nonnegative L1": (prox.L1(0.01, nonnegative=True), lambda x: x.min() >= 0),
    "ball": (prox.L2Ball(0.5), lambda x: x.norm() <= 0.5 + 1e-14),
    "L1 ball": (prox.L1Ball(0.5), lambda x: x.abs().sum() <= 0.5 + 1e-14),
    "nonnegative ball": (prox.NonNegativeBall(), lambda x: x.min() >= 0 and x.norm() <= 1 + 1e-14),
    "simplex": (prox.Simplex(), lambda x: x.min() >= 0 and abs(x.sum() - 1) <= 1e-14),
}
SETTINGS = {
    "default": {},
    "raw units": {"units": 3},
    "sweeps": {"batch_size": 64, "samples": 2560},
    "beside a nonconvex penalty": {"other": prox.MCP(0.01)},
    "beside one with no face": {"other": prox.Nuclear(0.01)},
    "newton": {"direction": directions.Newton()},
    "residual": {"direction": directions.LBFGS()},
}


@pytest.mark.parametrize("name", CONSTRAINTS)
@pytest.mark.parametrize("setting", SETTINGS)
def test_no_evaluation_is_outside_a_convex_constraint(name, setting):
    (regularizer, holds), options = CONSTRAINTS[name], dict(SETTINGS[setting])
    X = torch.randn(options.pop("samples", 80), 10, dtype=torch.float64).cumsum(1)
    y = X @ torch.randn(10, dtype=torch.float64) + torch.randn(len(X))
    X *= torch.logspace(0, options.pop("units", 0), 10)
    w = torch.randn(6, dtype=torch.float64, requires_grad=True)  # outside at first
    other = torch.zeros(2, 2, dtype=torch.float64, requires_grad=True)
    size, evaluations = options.pop("batch_size", 80), []

    def loss(batch):
        evaluations.append(bool(holds(w.detach())))
        return (batch[0] @ torch.cat([w, other.flatten()]) - batch[1]).square()

    groups = [
        {"params": [w], "regularizer": regularizer},
        {"params": [other], "regularizer": options.pop("other", None)},
    ]
    opt = SPIRAL(groups, list(zip(X.split(size), y.split(size), strict=True)), **options)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        opt.solve(loss, max_passes=40 if size == 64 else 150, progress=False)
    assert len(evaluations) > 5 and all(evaluations)


DRAWS = torch.tensor([0.9, 1.0, 1.1], dtype=torch.float64)


def normal(x):
    return -torch.distributions.Normal(x[0], x[1]).log_prob(DRAWS.to(x)).mean()


def cholesky(x):
    root = torch.linalg.cholesky(x[1].view(1, 1))[0, 0]
    return root.log() + ((DRAWS - x[0]) / root).square().mean() / 2


class OutsideError(Exception):
    pass


def own(x):
    if x[1] <= 0:
        raise OutsideError("the scale is negative")
    return normal(x)


@pytest.mark.parametrize("options", [{}, PAPER], ids=["default", "paper"])
@pytest.mark.parametrize(
    ("function", "named", "power"), [(normal, (), 1), (cholesky, (), 2), (own, OutsideError, 1)]
)
def test_an_error_of_the_domain_rejects_the_trial(function, named, power, options):
    scales = []

    def watched(x):
        scales.append(x[1].item())
        return function(x)

    x, result = minimise(watched, [0.0, 1.0], domain_errors=named, **options)
    assert result.status == "converged" and min(scales) < 0
    np.testing.assert_allclose(x, [1, np.std(DRAWS.numpy(force=True)) ** power], rtol=1e-6)


def test_any_other_error_says_that_it_was_a_trial_and_loses_nothing():
    x = torch.tensor([0.0, 1.0], dtype=torch.float64, requires_grad=True)
    opt = SPIRAL([x])
    with pytest.raises(OutsideError, match=r"(?s)negative.*trial.*domain_errors=OutsideError"):
        for _ in range(30):
            before = x.detach().clone(), opt.state_dict()
            opt.step(backward_closure(own, x))
    assert_identical((x.detach(), opt.state_dict()), before)


@pytest.mark.parametrize(
    ("function", "kind"),
    [(normal, ValueError), (cholesky, torch.linalg.LinAlgError), (own, OutsideError)],
)
def test_an_error_at_the_start_is_raised_as_it_is(function, kind):
    with pytest.raises(kind) as caught:
        minimise(function, [0.0, -1.0], domain_errors=OutsideError)
    assert "trial" not in f"{caught.value} {getattr(caught.value, '__notes__', '')}"


@pytest.mark.parametrize("given", ["ValueError", ValueError(), KeyboardInterrupt, [ValueError, 3]])
def test_domain_errors_must_be_exception_classes(given):
    with pytest.raises(TypeError, match="domain_errors must be"):
        SPIRAL([torch.zeros(1, requires_grad=True)], domain_errors=given)


@pytest.mark.parametrize("regularizer", [prox.Nuclear(1), prox.Rank(1), prox.Simplex()], ids=repr)
@pytest.mark.parametrize("value", [torch.nan, torch.inf])
def test_weights_that_are_not_finite_are_refused_whatever_the_regularizer(regularizer, value):
    with pytest.raises(ValueError, match="parameters hold NaN or inf at the starting point"):
        minimise(lambda x: x.square().sum(), [[1, value], [0, 1]], regularizer=regularizer)
