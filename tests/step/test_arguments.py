"""What becomes of AdamW's arguments, of ours, and of bad input."""

import copy
import inspect
import math
import random
import warnings

import numpy as np
import pytest
import torch

from torch_spiral import SPIRAL, SPIRALW, prox
from torch_spiral._run.engine import Engine

from ..problems import assert_identical
from .models import backward, both_ways, draw, mlp, moves, snapshot, stored, train, weights


def without_counts(weights, saved):
    states = [
        {
            k: x
            for k, x in own.items()
            if k != "step" and torch.is_tensor(x) and x.any() and "root" not in k
        }
        for own in saved["state"].values()
        if own["exp_avg_sq"].any()
    ]
    return weights, [own for own in states if own]


def test_it_takes_adamws_arguments_in_their_order():
    ours, theirs = (inspect.signature(kind).parameters for kind in (SPIRALW, torch.optim.AdamW))
    shared = [(name, own.kind) for name, own in ours.items()][: len(theirs)]
    assert sorted(shared) == sorted((name, own.kind) for name, own in theirs.items())
    assert [*ours][:6] == [*theirs][:6]


@pytest.mark.parametrize("rate", [1e-6, 1e-3])
@pytest.mark.parametrize("noise", [0.0, 1.0, 100.0])
def test_a_matrix_travels_about_as_far_as_under_adamw(rate, noise):
    def travelled(kind):
        opt = kind([w := torch.zeros(32, 48, dtype=torch.float64)], rate)
        for step in range(1, 201):
            w.grad = (draw(0, 32, 48) + noise * draw(step, 32, 48)).double()
            opt.step()
        return w.norm()

    assert 0.8 < travelled(SPIRALW) / travelled(torch.optim.AdamW) < 2.5


@pytest.mark.parametrize(
    ("options", "scales"),
    [({"eps": 1.0}, [0.01] * 50), ({}, [1.0] * 50 + [0.001] * 200)],
    ids=["eps", "vanishing"],
)
def test_a_matrix_slows_as_under_adamw_when_gradients_are_below_eps_or_vanish(options, scales):
    def last_move(kind):
        opt = kind([w := torch.zeros(32, 48)], 1e-3, weight_decay=0, **options)
        for step, scale in enumerate(scales):
            w.grad, before = scale * draw(step, 32, 48), w.clone()
            opt.step()
        return (w - before).norm()

    assert 0.5 < last_move(SPIRALW) / last_move(torch.optim.AdamW) < 6


@pytest.mark.parametrize("idle", [1, 100])
def test_a_matrix_whose_gradients_begin_late_takes_full_steps(idle):
    def travelled(idle):
        opt = SPIRALW([w := torch.zeros(32, 48)], 1e-3)
        for step in range(-idle, 200):
            w.grad = draw(step, 32, 48) * (step >= 0)
            opt.step()
        return w.norm().item()

    assert travelled(idle) == pytest.approx(travelled(0), rel=0.15)


def test_entries_without_a_gradient_only_decay_and_by_adamws_default():
    start, ends = draw(0, 64, 32), []
    for kind in (SPIRALW, torch.optim.AdamW):
        opt = kind([w := start.clone()], 0.01)
        for step in range(40):
            w.grad = draw(step, 64, 32) * (torch.arange(64) == 5)[:, None]
            opt.step()
        ends.append(w[6:])
    torch.testing.assert_close(*ends)
    assert not torch.allclose(ends[0], start[6:], rtol=1e-3)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16], ids=str)
def test_a_checkpoint_of_adamw_goes_on_with_its_momentum_and_its_count(dtype):
    model = mlp().to(dtype)
    train(model, adamw := torch.optim.AdamW(model.parameters(), 0.01, (0.95, 0.99)), 20)
    twin, start = copy.deepcopy(model), weights(model)
    (opt := SPIRALW(twin.parameters())).load_state_dict(stored(adamw.state_dict()))
    for p in (*model.parameters(), *twin.parameters()):
        p.grad = torch.zeros_like(p)  # so the next move is the momentum's alone
    adamw.step(), opt.step()
    for p, q, old in zip(model.parameters(), twin.parameters(), start, strict=True):
        theirs, ours = (p - old).float().flatten(), (q - old).float().flatten()
        assert opt.state[q]["step"] == 21 and (ours - theirs).norm() < 0.25 * theirs.norm()
    assert train(twin, opt, range(21, 150)) < 1.1 * train(model, adamw, range(21, 150))


@pytest.mark.parametrize("shape", [(500, 3), (200, 48), (600, 48)], ids=str)
def test_rows_may_be_pruned_with_their_moments(shape):
    opt, target = SPIRALW([w := torch.zeros(shape)], 0.02, weight_decay=0), draw(0, *shape)
    for step in range(200):
        if step == 20:
            state, w, target = opt.state.pop(w), w[::3].clone(), target[::3]
            state.update({key: state[key][::3] for key in ("exp_avg", "exp_avg_sq")})
            opt.param_groups[0]["params"][0], opt.state[w] = w, state
        w.grad = w - target
        opt.step()
    assert opt.state[w]["step"] == 200 and (w - target).square().mean() < 0.05


@pytest.mark.parametrize("rule", [None, prox.L1(1e-3)], ids=repr)
@both_ways
def test_max_lr_caps_every_step_of_its_group(rule, way):
    model, seen = mlp(), []
    groups = [
        {"params": model[:3].parameters(), "max_lr": 1e-3},
        {"params": model[3:].parameters()},
    ]
    opt = way(groups, regularizer=rule)
    for step in range(120):
        before = weights(model)
        error = train(model, opt, range(step, step + 1))
        seen.append(moves(model, before))
    longest = np.max(seen, 0)
    assert (longest[:4] <= 1.001e-3).all() and longest[0] > 9e-4 and longest[4] > 2e-3
    assert error < 0.15


def test_an_option_that_cannot_work_is_refused_by_name():
    model = mlp()
    for name in ("amsgrad", "differentiable"):  # the first only for want of a rate
        with pytest.raises(ValueError, match=name):
            SPIRALW(model.parameters(), **{name: True})
    opt = SPIRALW(model[0].parameters())
    with pytest.raises(ValueError, match="differentiable"):
        opt.add_param_group({"params": model[2].parameters(), "differentiable": True})
    assert len(opt.param_groups) == 1


@pytest.mark.cpu("it pretends to capture")
def test_capturable_is_taken_and_a_capture_is_refused(monkeypatch):
    model = mlp()
    train(model, opt := SPIRALW(model.parameters(), 1e-3, capturable=True), 2)
    for name in ("is_available", "is_current_stream_capturing"):
        monkeypatch.setattr(torch.cuda, name, lambda: True)
    with pytest.raises(RuntimeError, match="outside the graph"):
        opt.step()


def test_a_schedulers_max_lr_is_its_own():
    model, twin = mlp(), mlp()
    assert "max_lr" not in (plain := SPIRALW(twin.parameters(), 0.01)).param_groups[0]
    opt = SPIRALW([{"params": model.parameters(), "max_lr": 1e-5, "min_lr": 0.0}], 0.01)
    assert train(model, opt, 5) == train(twin, plain, 5)


@pytest.mark.parametrize(
    "options",
    [
        {"lr": -1.0},
        {"lr": math.nan},
        {"weight_decay": -1},
        {"max_lr": 0},
        {"regularizer": prox.L1},
        {"betas": (0.9, 1.0)},
        {"betas": 0.9},
        {"eps": -1.0},
    ],
    ids=str,
)
def test_a_bad_value_is_named_and_loses_nothing(options):
    model = mlp()
    with pytest.raises((TypeError, ValueError), match=next(iter(options))):
        SPIRALW(model.parameters(), **options)
    train(model, opt := SPIRALW(model.parameters(), 1e-3), 3)
    before, group = snapshot(model, opt), opt.param_groups[0].copy()
    opt.param_groups[0].update(options)
    with pytest.raises((TypeError, ValueError), match=next(iter(options))):
        opt.step()
    opt.param_groups[0] = group
    assert_identical(snapshot(model, opt), before)


@both_ways
def test_a_checkpoint_that_does_not_fit_is_refused_and_loses_nothing(way):
    model, narrow = mlp(), mlp(width=8)
    train(model, opt := way(model.parameters()), 3)
    train(narrow, other := way(narrow.parameters()), 3)
    before, newer = snapshot(model, opt), stored(opt.state_dict())
    newer["param_groups"][0]["format_version"] += 1
    wrong = {"torch.load": "run.pt", "other parameters": other.state_dict(), "Upgrade": newer}
    for message, saved in (wrong | {"state_dict": model.state_dict()}).items():
        with pytest.raises(ValueError, match=message):
            opt.load_state_dict(saved)
        assert_identical(snapshot(model, opt), before)


@both_ways
def test_any_damage_to_any_entry_of_a_checkpoint_is_refused_and_loses_nothing(way):
    model = mlp(width=12)
    train(model, opt := way(model.parameters(), regularizer=prox.L1(1e-4)), 3)
    before = snapshot(model, opt)
    for index, key in ((i, key) for i in (0, 1) for key in before[1]["state"][i]):
        x = torch.as_tensor(before[1]["state"][index][key])
        for damaged in ({}, {key: x * math.nan}, {key: x.new_zeros(5, 7)}):
            (saved := copy.deepcopy(before[1]))["state"][index].pop(key)
            saved["state"][index].update(damaged)
            with pytest.raises(ValueError, match=r"damaged|other parameters"):
                opt.load_state_dict(saved)
    assert_identical(snapshot(model, opt), before)


@both_ways
@pytest.mark.parametrize("kind", [lambda p: torch.optim.SGD(p, 0.1, 0.5), SPIRAL])
def test_another_optimizers_checkpoint_is_told_of_and_the_run_goes_on(kind, way):
    model = mlp()
    before = train(model, other := kind(model.parameters()), 20)
    opt = way(model.parameters())
    with pytest.warns(UserWarning, match="another optimizer"):
        opt.load_state_dict(other.state_dict())
    assert opt.param_groups[0]["lr"] == opt.defaults["lr"]
    assert not opt.state and train(model, opt, 100) < before


@pytest.mark.parametrize(
    ("steps", "fault"),
    [(0, math.nan), (5, math.inf), (102, math.nan), (104, 1e30), (109, math.inf)],
)
@pytest.mark.parametrize("form", ["plain", "L1", "bfloat16"])
@both_ways
def test_a_gradient_that_is_not_finite_changes_nothing_and_is_reported(fault, steps, form, way):
    model = mlp(width=12).to(getattr(torch, form, torch.float32))
    opt = way(model.parameters(), regularizer=prox.L1(1e-3) if form == "L1" else None)
    train(model, opt, steps)
    before = snapshot(model, opt)
    backward(model)
    model[2].bias.grad[3] = fault
    with pytest.warns(RuntimeWarning, match="NaN or inf") as caught:
        opt.step()
        assert opt.step_was_skipped
        after = snapshot(model, opt)
    if not model[0].weight.is_cpu:  # the host has counted the step
        after, before = (without_counts(*own) for own in (after, before))
    assert_identical(after, before)
    assert len(caught) == 1 and "tests" in caught[0].filename
    assert math.isfinite(train(model, opt, 2)) and not opt.step_was_skipped


@both_ways
def test_a_step_builds_no_engine_and_touches_nothing_global(monkeypatch, way):
    def world():
        streams = torch.get_rng_state(), np.random.get_state()[1].tolist(), random.getstate()
        return streams, repr(warnings.filters), len(torch.nn.modules.module._global_forward_hooks)

    monkeypatch.setattr(Engine, "__init__", None)
    model = mlp()
    opt, before = way(model.parameters(), regularizer=prox.L1(1e-4)), world()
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
