"""Parameters and modules as real models have them."""

import copy

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch import nn

from torch_spiral import SPIRAL, prox

from ..problems import PAPER, WAYS, Fit, assert_identical, flat, iterate, minimise

ways = pytest.mark.parametrize("way", WAYS)


def train(params, fit, way, loss, times, **options):
    opt = SPIRAL(params, None if way == "plain" else fit.loader, **options)
    for _ in range(times):
        iterate(opt, way, loss, (fit.X, fit.y))
    return opt


def regression(model):
    return lambda batch: F.mse_loss(model(batch[0]).squeeze(1), batch[1])


def test_strides_are_kept():
    results = []
    images = torch.randn(6, 2, 5, 5, dtype=torch.float64)
    targets = torch.randn(6, 3, 3, 3, dtype=torch.float64)
    for layout in (torch.contiguous_format, torch.channels_last):
        w = torch.zeros(3, 2, 3, 3, dtype=torch.float64).to(memory_format=layout).requires_grad_()
        strides = w.stride()
        opt = SPIRAL([w], [(images, targets)], regularizer=prox.GroupL1(0.12, dim=(2, 3)))
        opt.solve(lambda b, w=w: F.mse_loss(F.conv2d(b[0], w), b[1]), progress=False)
        assert w.stride() == strides
        results.append(w.detach())
    torch.testing.assert_close(*results)


@ways
def test_sparse_gradients(way):
    fit, table = Fit(), nn.Embedding(2, 1, sparse=True, dtype=torch.float64)
    train(
        table.parameters(),
        fit,
        way,
        lambda b: F.mse_loss(table((b[0][:, 0] > 0).long())[:, 0], b[1]),
        8,
    )
    positive = fit.X[:, 0] > 0
    np.testing.assert_allclose(flat(table), [fit.y[~positive].mean(), fit.y[positive].mean()])


@ways
def test_frozen_tied_and_rarely_used_parameters(way):
    fit = Fit()
    frozen, rare, unused = (nn.Parameter(torch.ones(1, dtype=torch.float64)) for _ in range(3))
    frozen.requires_grad_(False)
    tied = nn.Sequential(fit.model, fit.model)  # one module twice

    def loss(batch):
        extra = (rare - 3).square().sum() if torch.equal(batch[0][0], fit.X[0]) else 0
        return (fit.loss(batch) + fit.loss(batch)) / 2 * frozen + extra

    groups = [
        {"params": [next(tied.parameters()), frozen, unused], "regularizer": prox.L1(0.04)},
        {"params": [fit.model.bias, rare]},
    ]
    opt = train(groups, fit, way, loss, 45)
    fit.assert_solved()
    assert (frozen.item(), unused.item(), rare.item()) == (1, 0, pytest.approx(3))
    fit.model.bias.requires_grad_(False).fill_(7)
    iterate(opt, way, loss, (fit.X, fit.y))
    assert fit.model.bias.item() == 7


def test_complex_parameters_equal_the_form_with_two_reals():
    A, b = torch.randn(30, 7, dtype=torch.complex128), torch.randn(30, dtype=torch.complex128)
    offset = torch.zeros(1, dtype=torch.float64, requires_grad=True)
    z = torch.zeros(7, dtype=torch.complex128, requires_grad=True)
    opt = SPIRAL([{"params": [offset]}, {"params": [z], "regularizer": prox.L1(0.25)}], [(A, b)])
    opt.solve(
        lambda batch: (batch[0] @ z - batch[1]).abs().square().mean() + (offset - 1).square().sum(),
        progress=False,
    )
    pairs, _ = minimise(
        lambda x: (A @ torch.view_as_complex(x) - b).abs().square().mean(),
        np.zeros((7, 2)),
        regularizer=prox.GroupL1(0.25),
    )
    np.testing.assert_allclose(torch.view_as_real(z.detach()), pairs, atol=1e-7)
    assert torch.equal(z == 0, pairs[:, 0] == 0) and 0 < z.count_nonzero() < 7


@pytest.mark.parametrize(
    ("dtypes", "message"),
    [
        ((torch.float32, torch.float16), "float16 and torch.float32"),
        ((torch.bfloat16,), "bfloat16"),
    ],
)
def test_other_dtypes_are_refused_by_name(dtypes, message):
    with pytest.raises(TypeError, match=message):
        SPIRAL([torch.zeros(1, dtype=dtype, requires_grad=True) for dtype in dtypes])


@ways
@pytest.mark.parametrize("options", [{}, PAPER], ids=["default", "paper"])
def test_a_loss_may_differentiate(way, options):
    fit, w = Fit(batch_size=40), torch.zeros(2, dtype=torch.float64, requires_grad=True)

    def loss(batch):
        t = batch[0][:, 0].clone().requires_grad_()
        (slope,) = torch.autograd.grad((w[0] * t + w[1] * t**2).sum(), t, create_graph=True)
        return (slope - 1 - 6 * t).square().mean()

    with torch.set_grad_enabled(way == "loop"):
        train([w], fit, way, loss, 15, **options)
    np.testing.assert_allclose(w.detach(), [1, 3], atol=1e-7)


@ways
@pytest.mark.parametrize("around", [False, True])
def test_under_autocast_every_trial_sees_the_current_weights(way, around):
    fit = Fit(dtype=torch.float32)

    def loss(batch):
        with torch.autocast("cpu", torch.bfloat16):
            prediction = fit.model(batch[0])
            assert torch.equal(
                prediction, F.linear(batch[0], fit.model.weight + 0, fit.model.bias + 0)
            )
        return F.mse_loss(prediction.float().squeeze(1), batch[1]) / 2

    with torch.autocast("cpu", torch.bfloat16, enabled=around):
        train(fit.groups(), fit, way, loss, 15)
    fit.assert_solved(0.03)


@ways
@pytest.mark.parametrize("options", [{"lr": 1e4}, PAPER], ids=["default", "paper"])
def test_batch_norm_has_the_statistics_of_the_accepted_weights(way, options):
    fit = Fit()
    model = nn.Sequential(nn.Linear(10, 6), nn.BatchNorm1d(6), nn.Tanh(), nn.Linear(6, 1)).double()
    opt = SPIRAL(model.parameters(), None if way == "plain" else fit.loader, **options)
    for _ in range(4):
        expected = copy.deepcopy(model)
        iterate(opt, way, regression(model), (fit.X, fit.y))
        nn.utils.vector_to_parameters(flat(model), expected.parameters())
        for x, _ in [(fit.X, None)] if way == "plain" else fit.loader:
            expected(x)
        counted = expected[1].num_batches_tracked.clone()
        for x, _ in [*([(fit.X, None)] if way == "plain" else fit.loader)] * 200:
            expected(x)  # until its statistics are at rest
        expected[1].num_batches_tracked = counted
        torch.testing.assert_close(model.state_dict(), expected.state_dict())
    before = copy.deepcopy(model.state_dict())
    with pytest.raises(ZeroDivisionError):
        iterate(opt, way, lambda batch: regression(model)(batch) + 1 / 0, (fit.X, fit.y))
    assert_identical(model.state_dict(), before)


@ways
def test_dropout_is_one_fixed_mask_for_each_block(way):
    fit = Fit()
    model, stream = nn.Sequential(nn.Dropout(0.3), fit.model), torch.get_rng_state()
    opt = train(model.parameters(), fit, way, regression(model), 25, redraw=False)
    assert opt.last.residual < 1e-8 and torch.equal(torch.get_rng_state(), stream)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.filterwarnings("ignore:Using `torch.compile")
@pytest.mark.slow
def test_a_compiled_model():
    fit = Fit()
    model = nn.Sequential(nn.Linear(10, 4), nn.BatchNorm1d(4), nn.Tanh(), nn.Linear(4, 1)).double()
    twin = copy.deepcopy(model)
    train(model.parameters(), fit, "closure", regression(model), 5)
    train(
        twin.parameters(), fit, "closure", regression(torch.compile(twin, backend="aot_eager")), 5
    )
    torch.testing.assert_close(twin.state_dict(), model.state_dict())
