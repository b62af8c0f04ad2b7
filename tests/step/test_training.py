"""What SPIRALW achieves on held-out data, judged by AdamW and by the noise of the data."""

import copy
import math
from functools import partial

import pytest
import torch
import torch.nn.functional as F
from sklearn.datasets import load_digits
from sklearn.linear_model import Lasso
from torch import nn

from torch_spiral import SPIRALW, prox

from ..problems import assert_identical
from .models import both_ways, draw, error, finding, mlp, smooth, snapshot, stored, train, weights


def with_cosine(model, rate, steps):
    opt = torch.optim.AdamW(model.parameters(), rate)
    return opt, torch.optim.lr_scheduler.CosineAnnealingLR(opt, steps).step


def tuned_adamw(steps, target=None, rates=(3e-3, 1e-2, 3e-2)):
    runs = ((model := mlp(), *with_cosine(model, rate, steps)) for rate in rates)
    return min(train(model, opt, steps, target, after) for model, opt, after in runs)


def test_it_beats_tuned_adamw_on_fresh_batches():
    model = mlp()
    assert train(model, SPIRALW(model.parameters()), 400) < tuned_adamw(400)


def test_the_decay_keeps_repeated_data_from_being_learnt_by_heart():
    X, y = map(torch.tensor, load_digits(return_X_y=True))
    order = torch.randperm(len(y))
    X, y = X[order].float() / 16, y[order]
    labels = y.where(torch.rand(len(y)) > 0.2, torch.randint(10, y.shape))

    def held_out(**options):
        torch.manual_seed(0)
        model = nn.Sequential(nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 10))
        opt, losses = SPIRALW(model.parameters(), **options), []
        for rows in (rows for _ in range(12) for rows in torch.randperm(1280).split(32)):
            opt.zero_grad()
            F.cross_entropy(model(X[rows]), labels[rows]).backward()
            opt.step()
            losses.append(F.cross_entropy(model(X[1280:]), labels[1280:]).item())
        return sum(losses[-40:]) / 40  # a single one is as noisy as the differences below

    automatic = held_out()
    assert automatic < 0.9 * held_out(weight_decay=0)
    assert held_out(weight_decay=0.1) == pytest.approx(automatic, rel=0.03)


def regression(truth, noise, budgets, units=1.0, batch_size=32):
    """The squared error of the predictions after each number of further steps."""
    model, errors = nn.Linear(*truth.shape, bias=False), []
    opt = SPIRALW(model.parameters())
    for steps in budgets:
        for _ in range(steps):
            x = torch.randn(batch_size, len(truth)) * units
            opt.zero_grad()
            F.mse_loss(model(x), x @ truth + noise * torch.randn(len(x), truth.shape[1])).backward()
            opt.step()
        errors.append(((model.weight - truth.T) * units).square().sum(1).mean().item())
    return errors


@pytest.mark.parametrize(("size", "outputs"), [(13, 1), (13, 5)])
def test_the_decay_does_not_hold_back_weights_that_have_far_to_grow(size, outputs):
    (excess,) = regression(size * torch.randn(20, outputs), size / 13, [1500])
    assert excess < 0.15 * (size / 13) ** 2


def test_the_error_of_noisy_least_squares_goes_on_falling():
    errors = regression(torch.randn(20, 1), 0.01, [700, 50, 50, 4000, 50, 50], batch_size=16)
    assert sum(errors[3:]) < sum(errors[:3]) / 3 and max(errors[3:]) < 1e-5


def test_it_follows_a_target_that_is_replaced():
    """A mean of many steps follows slowly, but explains most of each target's variance of 1."""
    model, targets = mlp(), [smooth(seed=seed) for seed in range(6)]
    opt, errors, norms = SPIRALW(model.parameters()), [], []
    for index, target in enumerate(targets):
        errors.append(train(model, opt, range(300 * index, 300 * index + 300), target))
        norms.append(model[2].weight.norm().item())
    assert max(errors) < 0.15 and norms[-1] < 1.25 * norms[-3]  # they level off


def test_a_trunk_with_a_low_rate_keeps_its_old_task():
    model = mlp()
    before = train(model, SPIRALW(model.parameters()), 300)
    tuned, new = nn.Sequential(*model[:-1], nn.Linear(48, 1)), smooth(seed=1)
    groups = [{"params": model[:-1].parameters(), "lr": 1e-5}, {"params": tuned[-1].parameters()}]
    assert train(tuned, finding(groups, 3e-3), 600, new) < 0.5
    assert error(model, smooth(), draw(0, 2048, 16)) < before + 0.02


def test_gradients_that_are_all_zero_use_nothing_up():
    model, twin = mlp(), mlp()
    opt = SPIRALW(model.parameters())
    for p in model.parameters():
        p.grad = torch.zeros_like(p)
    for _ in range(300):
        opt.step()
    assert_identical(weights(model), weights(twin))
    assert train(model, opt, 400) < 2 * train(twin, SPIRALW(twin.parameters()), 400)


@pytest.mark.parametrize("unit", [1e-24, 2.0**30])
def test_the_units_of_the_loss_do_not_matter(unit):
    model, twin = mlp(), mlp()
    for p in model.parameters():
        p.register_hook(lambda gradient: gradient * unit)
    found, expected = (train(own, SPIRALW(own.parameters()), 120) for own in (model, twin))
    assert found == pytest.approx(expected, rel=0.1)


@both_ways
def test_an_input_in_small_units_still_takes_full_steps(way):
    w = torch.zeros(8, 16, requires_grad=True)
    opt = way([w])
    for _ in range(60):
        w.grad = (torch.randn(8, 16) + 0.3) * torch.logspace(-6, 2, 16)
        opt.step()
    moves = w.detach().mean(0)
    assert (moves < 0.1 * moves.mean()).all()


@both_ways
def test_entries_whose_row_and_column_are_both_faint_do_not_take_the_step_of_the_rest(way):
    """Those of a dead unit and an unused input have only the gradient of an L2 term."""
    w, is_faint = torch.zeros(32, 32), torch.arange(32) < 4
    opt = way([w], eps=1e-16)
    for step in range(60):
        w.grad = (draw(step, 32, 32) + 0.5) * torch.where(is_faint | is_faint[:, None], 1e-6, 1)
        opt.step()
    assert w[4:, 4:].abs().mean() > 0.1 * w[:4, :4].abs().mean()


@pytest.mark.cpu("the simulated device may lack half precision")
@pytest.mark.parametrize("dtypes", ["bfloat16", "float16", "bfloat16 float32 float16"])
@both_ways
def test_half_precision_trains_as_well_as_single_and_resumes_exactly(dtypes, way):
    way = way if way is SPIRALW else partial(way, lr=1e-3)  # at which the last error is not noise

    def build():
        model = mlp()
        for layer, name in zip(model[::2], dtypes.split() * 3, strict=False):
            layer.to(getattr(torch, name))
            layer.register_forward_pre_hook(lambda own, x: x[0].to(own.weight.dtype))
        return model, way(model.parameters())

    (model, opt), (twin, other), single = build(), build(), mlp()
    train(model, opt, 350)
    twin.load_state_dict(model.state_dict())
    other.load_state_dict(stored(opt.state_dict()))
    errors = [train(*own, range(350, 400)) for own in ((model, opt), (twin, other))]
    assert_identical(snapshot(twin, other), snapshot(model, opt))
    assert errors[0] < 1.25 * train(single, way(single.parameters()), 400)


@both_ways
def test_steps_below_the_rounding_of_bfloat16_add_up(way):
    half, single = (torch.ones(4, dtype=dtype) for dtype in (torch.bfloat16, torch.float32))
    for w in (half, single):
        opt, w.grad = way([w], max_lr=1e-3), torch.ones_like(w)
        for _ in range(100):
            opt.step()
    assert (single < 0.95).all() and torch.equal(half, single.bfloat16())


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16], ids=str)
@pytest.mark.parametrize("rule", [prox.L1(2e-3), prox.TopK(200), prox.NonNegative()], ids=repr)
@both_ways
def test_a_regularizer_gives_exact_zeros_and_resumes(rule, dtype, way):
    def build(model):
        groups = [{"params": [model[2].weight], "regularizer": rule}]
        rest = [p for p in model.parameters() if p is not model[2].weight]
        return way([*groups, {"params": rest}])

    model = mlp().to(dtype)
    train(model, opt := build(model), 115)
    (other := build(twin := copy.deepcopy(model))).load_state_dict(stored(opt.state_dict()))
    errors = [train(*own, range(115, 200)) for own in ((model, opt), (twin, other))]
    assert_identical(weights(twin), weights(model))
    assert errors[0] < 0.1 and (model[2].weight == 0).float().mean() > (
        0.2 if way is SPIRALW else 0.1
    )
    assert rule.value(model[2].weight.detach().float()) < math.inf


@pytest.mark.cpu("the simulated device has no sparse tensors")
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16], ids=str)
@both_ways
def test_a_sparse_table_learns_as_with_sparse_adam_and_unused_rows_stay(dtype, way):
    truth, batches = torch.randn(300, 8), torch.randint(200, (400, 64))

    def fit(kind, table, **rate):
        opt = kind(table.parameters(), **rate)
        for step, rows in enumerate(batches):
            if step == 200:
                opt.load_state_dict(stored(opt.state_dict()))
            opt.zero_grad()
            F.mse_loss(table(rows).float(), truth[rows] + 0.3 * draw(step, 64, 8)).backward()
            opt.step()
        return F.mse_loss(table.weight[:200].float(), truth[:200])

    start = nn.Embedding(300, 8, sparse=True)
    level = min(fit(torch.optim.SparseAdam, copy.deepcopy(start), lr=rate) for rate in (0.03, 0.1))
    table = copy.deepcopy(start).to(dtype)
    assert fit(way, table, **({} if way is SPIRALW else {"lr": 0.1})) < 2 * level
    assert torch.equal(table.weight[200:], start.weight[200:].to(dtype))


@pytest.mark.parametrize("maximize", [False, True])
@pytest.mark.parametrize("unit", [1e-3, 1.0, 1e3])
def test_a_lasso_at_a_given_rate_has_scikit_learns_zeros(unit, maximize):
    X = draw(0, 200, 24) @ (torch.eye(24) + 0.1)
    Y = X @ (draw(1, 24, 16) * (draw(2, 24, 16) > 0.8)) + 0.1 * draw(3, 200, 16)
    expected = torch.tensor(Lasso(0.1, fit_intercept=False, tol=1e-7).fit(X, Y).coef_)
    w, rule = torch.zeros(16, 24, requires_grad=True), prox.L1(0.1 * unit)
    opt = SPIRALW([w], 0.05, weight_decay=0, maximize=maximize, regularizer=rule)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(opt, 900)
    for _ in range(900):
        opt.zero_grad()
        ((X @ w.T - Y).square().sum() * (-unit if maximize else unit) / 400).backward()
        opt.step(), schedule.step()
    torch.testing.assert_close(w, expected.to(w), rtol=0, atol=1e-3)
    assert ((w == 0) != (expected == 0)).sum() <= 1


def test_a_start_far_outside_a_constraint_costs_one_step():
    w = torch.full((16, 16), -100.0)
    opt = SPIRALW([w], 0.01, regularizer=prox.NonNegative())
    for _ in range(20):
        w.grad = -torch.ones_like(w)
        opt.step()
    assert w.min() > 0.1


@pytest.mark.parametrize("rule", [prox.TopK(100), prox.Simplex(dim=1), prox.L2Ball()], ids=repr)
def test_a_rate_that_rises_from_next_to_nothing_throws_no_constrained_weight_about(rule):
    start = draw(0, 20, 20) / 10
    start = start if isinstance(rule, prox.TopK) else rule.prox(start, 1.0)
    opt = SPIRALW([w := start.clone()], 0, weight_decay=0, regularizer=rule)
    rates = torch.logspace(-14, -4, 120)
    for step, rate in enumerate(rates.tolist()):
        opt.param_groups[0]["lr"], w.grad = rate, draw(1 + step, 20, 20)
        opt.step()
    assert ((w - start) * (w != 0)).abs().max() < 3 * rates.sum()
    assert torch.allclose(w.norm(), rule.prox(start.clone(), 1.0).norm(), rtol=0.01)


def test_a_regularizer_does_not_erase_a_layer_that_has_no_gradient_yet():
    w = draw(0, 16, 16)
    start, w.grad = w.clone(), torch.zeros_like(w)
    SPIRALW([w], 1e-3, regularizer=prox.L1(1.0)).step()
    assert 0 < (w - start).abs().max() < 3e-3


@both_ways
def test_pruned_weights_stay_zero_under_a_mask_on_the_gradient(way):
    model = mlp()
    keep = torch.rand(48, 48) < 0.3
    model[2].weight.detach().mul_(keep)
    model[2].weight.register_hook(lambda gradient: gradient * keep)
    assert train(model, way(model.parameters()), 150) < 0.05
    assert torch.equal(model[2].weight != 0, keep)


def test_a_classifier_that_separates_its_data_does_not_grow_ever_surer():
    X, y = map(torch.tensor, load_digits(return_X_y=True))
    X = X.float() / 16

    def held_out(kind):
        torch.manual_seed(0)
        model = nn.Sequential(nn.Linear(64, 100), nn.ReLU(), nn.Linear(100, 10))
        opt = kind(model.parameters())
        for rows in (rows for _ in range(25) for rows in torch.randperm(1200).split(32)):
            opt.zero_grad()
            F.cross_entropy(model(X[rows]), y[rows]).backward()
            opt.step()
        return F.cross_entropy(model(X[1200:]), y[1200:]).item()

    rates = (1e-3, 3e-3, 1e-2)
    assert held_out(SPIRALW) < min(held_out(partial(torch.optim.AdamW, lr=r)) for r in rates)


def test_a_capped_run_does_not_carry_on_past_its_target():
    """The cap must hold back the point that leads as well, or the weights would follow it later."""
    w, highest = torch.zeros(16), 0.0
    opt = SPIRALW([w], max_lr=1e-3)
    for _ in range(400):
        w.grad = w - 0.2
        opt.step()
        highest = max(highest, w.max().item())
    assert 0.2 <= highest < 0.204
