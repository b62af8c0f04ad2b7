"""What becomes of AdamW's arguments, of ours, and of bad input."""

import inspect
import math
import random
import warnings

import numpy as np
import pytest
import torch
from torch.optim.lr_scheduler import CosineAnnealingLR, OneCycleLR

from torch_spiral import SPIRAL, SPIRALW, prox
from torch_spiral._run.engine import Engine

from ..problems import assert_identical
from .models import backward, mlp, snapshot, stored, told_of_the_rate, train, weights


def moves(model, before):
    """The root mean square of each tensor's."""
    pairs = zip(model.parameters(), before, strict=True)
    return [(p - old).square().mean().sqrt().item() for p, old in pairs]


def test_it_takes_adamws_arguments_in_their_order():
    ours, theirs = (inspect.signature(kind).parameters for kind in (SPIRALW, torch.optim.AdamW))
    shared = [(name, own.kind) for name, own in ours.items()][: len(theirs)]
    assert sorted(shared) == sorted((name, own.kind) for name, own in theirs.items())
    assert [*ours][:6] == [*theirs][:6]


@pytest.mark.parametrize("rate", [1e-6, 10.0])
def test_a_rate_and_its_schedule_leave_no_trace_and_that_is_said_once(rate):
    model, plain = mlp(), mlp()
    groups = [{"params": part.parameters(), "lr": rate} for part in (model[:3], model[3:])]
    with pytest.warns(UserWarning, match="needs no learning rate.*max_lr") as caught:
        opt = SPIRALW(groups, rate, (0.8, 0.9), 1e-3, foreach=True, fused=True)
        scheduler = CosineAnnealingLR(opt, 30)
        train(model, opt, 30, after=scheduler.step)
    assert len(caught) == 1 and caught[0].filename == __file__
    train(plain, other := SPIRALW(plain.parameters(), betas=(0.5, 0.5), eps=1.0, fused=True), 30)
    assert_identical(weights(model), weights(plain))
    assert SPIRALW(plain.parameters()).stepsize == 0 < other.stepsize == opt.stepsize


@told_of_the_rate
def test_the_ratios_of_the_rates_are_those_of_the_steps():
    start = torch.randn(8, 8) / 10
    fast, slow, scalar = (x.clone().requires_grad_() for x in (start, start, start[0, 0]))
    rates = {fast: 3e-3, slow: 3e-4, scalar: 1.0}
    opt = SPIRALW([{"params": [p], "lr": rate} for p, rate in rates.items()], weight_decay=0)
    for _ in range(20):
        fast.grad = slow.grad = torch.randn(8, 8) + 1
        opt.step()
    torch.testing.assert_close(fast - start, 10 * (slow - start), rtol=0, atol=1e-6)
    assert (fast - start).abs().mean() > 1e-3  # the scalar's rate has not slowed it


@told_of_the_rate
def test_the_floor_of_a_schedule_does_not_speed_up_a_slow_group():
    def trunk_moves(**floor):
        model = mlp()
        groups = [{"params": model[:3].parameters(), "lr": 1e-5}, {"params": model[4].parameters()}]
        opt, before = SPIRALW(groups, 3e-3), weights(model)
        train(model, opt, 30, after=CosineAnnealingLR(opt, 30, **floor).step)
        return moves(model, before)[0]

    assert trunk_moves(eta_min=1e-5) == pytest.approx(trunk_moves(), rel=1e-3)


@told_of_the_rate
def test_a_frozen_group_with_a_high_rate_does_not_slow_the_rest():
    model, twin = mlp(), mlp()
    frozen = {"params": model[0].requires_grad_(False).parameters(), "lr": 1.0}
    train(model, SPIRALW([frozen, {"params": model[1:].parameters()}], 1e-5), 20)
    train(twin, SPIRALW(twin[1:].parameters()), 20)
    assert_identical(weights(model), weights(twin))


@pytest.mark.parametrize("max_lr", [None, 1e-3])
def test_the_peak_of_one_cycle_is_no_cap_and_removes_none(max_lr):
    model, plain = mlp(), mlp()
    opt = SPIRALW(model.parameters(), max_lr=max_lr)
    cycle = OneCycleLR(opt, max_lr=1e-5 if max_lr is None else 1.0, total_steps=40)
    train(model, opt, 30, after=cycle.step)
    train(plain, SPIRALW(plain.parameters(), max_lr=max_lr), 30)
    assert_identical(weights(model), weights(plain))


@pytest.mark.parametrize("rule", [None, prox.L1(1e-3)], ids=repr)
def test_max_lr_caps_every_step_of_its_group(rule):
    model, seen = mlp(), []
    groups = [
        {"params": model[:3].parameters(), "max_lr": 1e-3},
        {"params": model[3:].parameters()},
    ]
    opt = SPIRALW(groups, regularizer=rule)
    for step in range(120):
        before = weights(model)
        error = train(model, opt, range(step, step + 1))
        seen.append(moves(model, before))
    longest = np.max(seen, 0)
    assert (longest[:4] <= 1.001e-3).all() and longest[0] > 9e-4 and longest[4] > 2e-3
    assert error < 0.15


@pytest.mark.parametrize("name", ["amsgrad", "capturable", "differentiable"])
def test_an_option_that_cannot_work_is_refused_by_name(name):
    model = mlp()
    with pytest.raises(ValueError, match=name):
        SPIRALW(model.parameters(), **{name: True})
    opt = SPIRALW(model[0].parameters())
    with pytest.raises(ValueError, match=name):
        opt.add_param_group({"params": model[2].parameters(), name: True})
    assert len(opt.param_groups) == 1


@pytest.mark.parametrize(
    "options",
    [{"lr": -1.0}, {"lr": math.nan}, {"weight_decay": -1}, {"max_lr": 0}, {"regularizer": prox.L1}],
    ids=str,
)
def test_a_bad_value_is_named_and_loses_nothing(options):
    model = mlp()
    with pytest.raises((TypeError, ValueError), match=next(iter(options))):
        SPIRALW(model.parameters(), **options)
    train(model, opt := SPIRALW(model.parameters()), 3)
    before, group = snapshot(model, opt), opt.param_groups[0].copy()
    opt.param_groups[0].update(options)
    with pytest.raises((TypeError, ValueError), match=next(iter(options))):
        opt.step()
    opt.param_groups[0].update(group)
    assert_identical(snapshot(model, opt), before)


def test_a_checkpoint_that_does_not_fit_is_refused_and_loses_nothing():
    model, narrow = mlp(), mlp(width=8)
    train(model, opt := SPIRALW(model.parameters()), 3)
    train(narrow, other := SPIRALW(narrow.parameters()), 3)
    before, newer, damaged = snapshot(model, opt), *(stored(opt.state_dict()) for _ in range(2))
    newer["param_groups"][0]["format_version"] += 1
    del damaged["state"][0]["size"]
    wrong = {"torch.load": "run.pt", "other parameters": other.state_dict(), "Upgrade": newer}
    for message, saved in (wrong | {"damaged": damaged, "state_dict": model.state_dict()}).items():
        with pytest.raises(ValueError, match=message):
            opt.load_state_dict(saved)
        assert_identical(snapshot(model, opt), before)


@told_of_the_rate
@pytest.mark.parametrize("kind", [torch.optim.AdamW, SPIRAL])
def test_another_optimizers_checkpoint_is_told_of_and_the_run_goes_on(kind):
    model = mlp()
    before = train(model, other := kind(model.parameters()), 20)
    opt = SPIRALW(model.parameters())
    with pytest.warns(UserWarning, match="another optimizer"):
        opt.load_state_dict(other.state_dict())
    assert not opt.state and train(model, opt, 100) < before


@pytest.mark.parametrize(
    ("steps", "fault"),
    [(0, math.nan), (5, math.inf), (102, math.nan), (104, 1e30), (109, math.inf)],
)
@pytest.mark.parametrize("form", ["plain", "L1", "bfloat16"])
def test_a_gradient_that_is_not_finite_changes_nothing_and_is_reported(fault, steps, form):
    model = mlp(width=8).to(getattr(torch, form, torch.float32))
    opt = SPIRALW(model.parameters(), regularizer=prox.L1(1e-3) if form == "L1" else None)
    train(model, opt, steps)
    before = snapshot(model, opt)
    backward(model)
    model[2].bias.grad[3] = fault
    with pytest.warns(RuntimeWarning, match="NaN or inf") as caught:
        opt.step()
        assert opt.step_was_skipped
        assert_identical(snapshot(model, opt), before)
    assert len(caught) == 1 and "tests" in caught[0].filename
    assert math.isfinite(train(model, opt, 2)) and not opt.step_was_skipped


def test_late_skips_are_reported_within_ten_steps():
    model = mlp(width=8)
    train(model, opt := SPIRALW(model.parameters()), 100)
    model[0].bias.grad[0] = math.nan
    opt.step(), opt.step()
    with pytest.warns(RuntimeWarning, match="skipped 2 steps"):
        train(model, opt, 8)
    assert opt.state[model[0].bias]["step"] == 108


def test_a_step_builds_no_engine_and_touches_nothing_global(monkeypatch):
    def world():
        streams = torch.get_rng_state(), np.random.get_state()[1].tolist(), random.getstate()
        return streams, repr(warnings.filters), len(torch.nn.modules.module._global_forward_hooks)

    monkeypatch.setattr(Engine, "__init__", None)
    model = mlp()
    opt, before = SPIRALW(model.parameters(), regularizer=prox.L1(1e-4)), world()
    train(model, opt, 20)
    assert_identical(world(), before)


@pytest.mark.parametrize(
    "options", [{"betas": (0.9, 0.95)}, {"fused": True}, {"data": 1e-3}], ids=str
)
def test_spiral_points_to_spiralw(options):
    with pytest.raises(TypeError, match="import SPIRALW"):
        SPIRAL(mlp().parameters(), **options)


def test_so_does_a_bare_step_with_a_decay_of_adamws_size():
    model = mlp()
    with pytest.warns(UserWarning, match="weight_decay.*import SPIRALW") as caught:
        train(model, SPIRAL(model.parameters(), weight_decay=0.01), 3)
    assert len(caught) == 1
