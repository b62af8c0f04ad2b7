"""What no gradient may do to a model whose rate is found."""

import copy
import math

import pytest
import torch
import torch.nn.functional as F
from sklearn.datasets import load_digits
from torch import nn

from torch_spiral import SPIRALW, prox

from ..problems import assert_identical
from .models import backward, draw, mlp, smooth, train, weights


@pytest.mark.parametrize("shape", [(), (5,), (16, 16), (400, 2)])
@pytest.mark.parametrize("growth", [1.0, 1.1])
def test_a_gradient_that_never_turns_gives_bounded_steps(shape, growth):
    opt = SPIRALW([w := torch.zeros(shape)])
    for step in range(300):
        w.grad = torch.full(shape, growth**step)
        opt.step()
    assert -0.3 * 300 < w.min() <= w.max() < -0.1


def test_steps_shrink_as_the_gradients_vanish():
    ends = []
    for fade in (1.0, 1e-4):
        opt = SPIRALW([w := torch.zeros(16, 16)], weight_decay=0)
        for step in range(200):
            w.grad = draw(step, 16, 16) * (fade if step >= 20 else 1) + 0.5 * (step < 20)
            before = w.clone()
            opt.step()
        ends.append((w - before).norm())
    assert ends[1] < ends[0] / 10


def test_a_classifier_that_has_separated_its_data_stays_accurate():
    X, y = map(torch.tensor, load_digits(return_X_y=True))
    X, model = X.float() / 16, nn.Sequential(nn.Linear(64, 32), nn.ReLU(), nn.Linear(32, 10))
    opt, accuracies = SPIRALW(model.parameters()), []
    for step in range(2000):
        opt.zero_grad()
        F.cross_entropy(model(X[:1500:5]), y[:1500:5]).backward()
        opt.step()
        if step >= 100 and not step % 10:
            accuracies.append((model(X[1:1500:5]).argmax(1) == y[1:1500:5]).float().mean())
    assert min(accuracies) > 0.88 and max(p.abs().max() for p in model.parameters()) < 10


@pytest.mark.parametrize("shape", [(40, 16), (600, 8)])
def test_the_rows_of_a_table_that_are_never_used_stay(shape):
    table, head = nn.Embedding(*shape), nn.Linear(shape[1], 1)
    start, half = table.weight.detach().clone(), shape[0] // 2
    opt = SPIRALW([table.weight, *head.parameters()])
    for _ in range(150):
        opt.zero_grad()
        rows = torch.randint(half, (32,))
        (head(table(rows))[:, 0] - rows.sin()).square().mean().backward()
        opt.step()
    assert torch.equal(table.weight[half:], start[half:])
    assert (table.weight[:half] != start[:half]).all()


@pytest.mark.parametrize(("width", "layer"), [(48, 2), (256, 0)], ids=["matrix", "tall"])
def test_weights_that_are_pruned_in_mid_run_stay_zero(width, layer):
    model = mlp(width=width)
    before = train(model, opt := SPIRALW(model.parameters()), 60)
    keep = torch.rand((w := model[layer].weight).shape) < 0.5
    w.detach().mul_(keep)
    w.register_hook(lambda gradient: gradient * keep)
    assert train(model, opt, range(60, 200)) < 1.5 * before
    assert torch.equal(w != 0, keep)


@pytest.mark.parametrize("when", [0, 1, 100])
@pytest.mark.parametrize("fault", ["loss", "targets"])
def test_one_outlier_is_forgotten(when, fault):
    model, calm = mlp(), mlp()
    train(model, opt := SPIRALW(model.parameters()), when)
    backward(model, when, (lambda x: 1e4 * x[:, :1]) if fault == "targets" else smooth())
    torch._foreach_mul_([p.grad for p in model.parameters()], 1e6 if fault == "loss" else 1)
    opt.step()
    assert train(model, opt, range(when + 1, 300)) < 2 * train(
        calm, SPIRALW(calm.parameters()), 300
    )


def test_no_tensor_depends_on_another():
    """So replicas stay equal, also if each rank has tensors of its own."""
    model, twin, own = mlp(), mlp(), torch.zeros(48, 48)
    own.grad = torch.full_like(own, 1e3)
    train(model, SPIRALW([*model.parameters(), own]), 8)
    train(twin, SPIRALW(twin.parameters()), 8)
    torch.testing.assert_close(weights(model), weights(twin), rtol=0, atol=1e-4)


@pytest.mark.cpu("on a GPU the host counts a skipped step, which times the later work")
def test_a_skipped_step_and_a_checkpoint_after_it_leave_no_trace():
    model, twin = mlp(), mlp()
    train(model, opt := SPIRALW(model.parameters()), 110)
    model[0].bias.grad[0] = math.nan
    with pytest.warns(RuntimeWarning, match="skipped a step"):
        opt.step(), opt.state_dict()
    model.zero_grad()
    train(twin, SPIRALW(twin.parameters()), 120)
    train(model, opt, range(110, 120))
    assert_identical(weights(model), weights(twin))


def test_a_penalty_does_not_erase_a_layer_before_the_next_has_begun_to_learn():
    model = mlp()
    nn.init.zeros_(model[4].weight)
    start = copy.deepcopy(model[2].weight.detach())
    opt = SPIRALW([*model[:4].parameters()], regularizer=prox.L1(1e-3))
    train(model, opt, 30)
    assert 0.8 * start.norm() < model[2].weight.norm() < start.norm()


def test_two_players_who_circle_each_other_come_closer():
    a, b = draw(0, 2, 16)
    first, second, start = SPIRALW([a]), SPIRALW([b]), a.norm() + b.norm()
    for _ in range(600):  # min over a, max over b, of ab + a² / 2 − b² / 2
        a.grad = a + b
        first.step()
        b.grad = b - a
        second.step()
        assert a.norm() + b.norm() < 1.5 * start
    assert a.norm() + b.norm() < start / 4
