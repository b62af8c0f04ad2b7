"""When SPIRALW finds its rate, and what then becomes of the script's."""

import copy
import pickle

import pytest
import torch
from torch.optim.lr_scheduler import CosineAnnealingLR, LambdaLR, OneCycleLR

from torch_spiral import SPIRALW, prox

from ..problems import assert_identical
from .models import finding, mlp, moves, stored, train, weights


def written(opt, rate):
    opt.param_groups[0]["lr"] = rate
    return opt


WITH_A_RATE = {
    "the argument": lambda p: SPIRALW(p, 0.001),
    "a group's": lambda p: SPIRALW([{"params": p, "lr": 0.001}]),
    "another group's": lambda p: SPIRALW([{"params": p}, {"params": [], "lr": 0.1}]),
    "a scheduler": lambda p: LambdaLR(SPIRALW(p), lambda _: 1).optimizer,
    "written": lambda p: written(SPIRALW(p), 0.001),
    "find_rate": lambda p: SPIRALW(p, find_rate=False),
}


@pytest.mark.parametrize("build", WITH_A_RATE.values(), ids=WITH_A_RATE)
@pytest.mark.parametrize("pickled", [False, True])
def test_any_sign_of_a_rate_is_obeyed(build, pickled):
    model, twin = mlp(), mlp()
    opt = build(model.parameters())
    model, opt = pickle.loads(pickle.dumps((model, opt))) if pickled else (model, opt)
    train(model, opt, 3), train(twin, SPIRALW(twin.parameters(), 1e-3, find_rate=False), 3)
    assert_identical(weights(model), weights(twin))


def test_saving_loading_and_a_frozen_group_are_no_sign_of_one():
    model, twin = mlp(), mlp()
    opt = SPIRALW([{"params": model.parameters()}, {"params": [], "lr": 0.0}])
    for start in (0, 3):
        opt.load_state_dict(stored(opt.state_dict()))
        model, opt = pickle.loads(pickle.dumps((model, opt)))
        train(model, opt, range(start, start + 3))
    train(twin, finding(twin.parameters()), 6)
    assert_identical(weights(model), weights(twin))


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16], ids=str)
def test_a_run_goes_over_to_a_rate_and_back_with_its_count_and_its_zeros(dtype):
    model, rule = mlp().to(dtype), prox.L1(1e-3)
    before = train(model, opt := SPIRALW(model.parameters(), regularizer=rule), 150)
    zeros, start = (model[2].weight == 0).float().mean(), weights(model)
    assert train(model, written(opt, 5e-4), range(150, 170)) < 1.2 * before
    assert all(state["step"] == 170 and "momentum" not in state for state in opt.state.values())
    assert max(moves(model, start)) < 20 * 5e-4 and opt.stepsize == 5e-4
    assert (model[2].weight == 0).float().mean() > 0.9 * zeros > 0.2
    other = finding((twin := copy.deepcopy(model)).parameters(), regularizer=rule)
    other.load_state_dict(opt.state_dict())
    assert train(twin, other, range(170, 250)) < 1.5 * before
    other.load_state_dict(other.state_dict())


@pytest.mark.parametrize("rate", [1e-6, 10.0])
def test_a_rate_and_its_schedule_leave_no_trace(rate):
    model, plain = mlp(), mlp()
    groups = [{"params": part.parameters(), "lr": rate} for part in (model[:3], model[3:])]
    opt = finding(groups, rate, (0.8, 0.9), 1e-3, foreach=True, fused=True)
    train(model, opt, 30, after=CosineAnnealingLR(opt, 30).step)
    train(plain, other := SPIRALW(plain.parameters(), betas=(0.5, 0.5), eps=1.0, fused=True), 30)
    assert_identical(weights(model), weights(plain))
    assert SPIRALW(plain.parameters()).stepsize == 0 < other.stepsize == opt.stepsize


def test_the_ratios_of_the_rates_are_those_of_the_steps():
    start = torch.randn(8, 8).double() / 10
    fast, slow, scalar = (x.clone().requires_grad_() for x in (start, start, start[0, 0]))
    rates = {fast: 3e-3, slow: 3e-4, scalar: 1.0}
    opt = finding([{"params": [p], "lr": rate} for p, rate in rates.items()], weight_decay=0)
    for _ in range(20):
        fast.grad = slow.grad = torch.randn_like(start) + 1
        opt.step()
    torch.testing.assert_close(fast - start, 10 * (slow - start), rtol=0, atol=1e-6)
    assert (fast - start).abs().mean() > 1e-3  # the scalar's rate has not slowed it


def test_the_floor_of_a_schedule_does_not_speed_up_a_slow_group():
    def trunk_moves(**floor):
        model = mlp()
        groups = [{"params": model[:3].parameters(), "lr": 1e-5}, {"params": model[4].parameters()}]
        opt, before = finding(groups, 3e-3), weights(model)
        train(model, opt, 30, after=CosineAnnealingLR(opt, 30, **floor).step)
        return moves(model, before)[0]

    assert trunk_moves(eta_min=1e-5) == pytest.approx(trunk_moves(), rel=1e-3)


def test_a_frozen_group_with_a_high_rate_does_not_slow_the_rest():
    model, twin = mlp(), mlp()
    frozen = {"params": model[0].requires_grad_(False).parameters(), "lr": 1.0}
    train(model, finding([frozen, {"params": model[1:].parameters()}], 1e-5), 20)
    train(twin, SPIRALW(twin[1:].parameters()), 20)
    assert_identical(weights(model), weights(twin))


@pytest.mark.parametrize("max_lr", [None, 1e-3])
def test_the_peak_of_one_cycle_is_no_cap_and_removes_none(max_lr):
    model, plain = mlp(), mlp()
    opt = finding(model.parameters(), max_lr=max_lr)
    cycle = OneCycleLR(opt, max_lr=1e-5 if max_lr is None else 1.0, total_steps=40)
    train(model, opt, 30, after=cycle.step)
    train(plain, SPIRALW(plain.parameters(), max_lr=max_lr), 30)
    assert_identical(weights(model), weights(plain))
