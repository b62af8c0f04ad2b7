"""Rates of zero, and checkpoints across a change of what is frozen."""

import copy

import pytest
import torch

from torch_spiral import SPIRAL, compat, prox

from ..problems import assert_identical
from ..step.models import draw, error, mlp, smooth, stored, weights

pytestmark = pytest.mark.filterwarnings("ignore:SPIRAL sets its own stepsize")
BATCHES = list(draw(1, 64, 16).split(8))
ways = pytest.mark.parametrize("way", ["bare", "closure", "data", "loop", "drop-in"])


def build(way, **options):
    model = mlp(width=8)
    groups = [{"params": model[0].parameters()}, {"params": model[2:].parameters()}]
    if way == "drop-in":
        return model, compat.LBFGS(groups, max_iter=2, **options)
    return model, SPIRAL(groups, BATCHES if way in ("data", "loop") else None, **options)


def step(model, opt, way, after=lambda: None):
    def closure(x=BATCHES[0]):
        opt.zero_grad()
        (loss := error(model, smooth(), x)).backward()
        return loss

    if way == "loop":
        for x in opt.batches():
            opt.step(loss=closure(x))
            after()
    elif way == "bare":
        closure()
        opt.step()
    else:
        return opt.step((lambda x: error(model, smooth(), x)) if way == "data" else closure)


@ways
def test_a_rate_of_zero_in_all_groups_moves_nothing(way):
    model, opt = build(way, regularizer=prox.NonNegative())
    for _ in range(2):
        before = weights(model)
        for group in opt.param_groups:
            group["lr"] = 0.0
        if (loss := step(model, opt, way)) is not None:
            assert loss.isfinite()
        assert_identical(weights(model), before)
        assert [group["lr"] for group in opt.state_dict()["param_groups"]] == [0, 0]
        for group in opt.param_groups:
            group["lr"] = 1.0
        step(model, opt, way)
        assert not torch.equal(weights(model)[0], before[0])


def test_a_warm_up_from_zero_costs_a_loop_one_batch_and_solve_refuses_it():
    (model, opt), (twin, plain) = build("loop"), build("loop")
    scheduler = torch.optim.lr_scheduler.LambdaLR(opt, lambda step: step / 10)
    with pytest.raises(ValueError, match="rate of zero"):
        opt.solve(lambda x: error(model, smooth(), x))
    step(model, opt, "loop", scheduler.step)
    step(twin, plain, "loop")
    assert_identical(weights(model), weights(twin))


def freeze(model, opt, how, frozen):
    if how == "rate":
        opt.param_groups[0]["lr"] = float(not frozen)
    else:
        (model if how == "all" else model[0]).requires_grad_(not frozen)


@ways
@pytest.mark.parametrize("how", ["layer", "rate", "all"])
@pytest.mark.parametrize("saved_frozen", [True, False])
def test_a_checkpoint_loads_whatever_is_frozen(way, how, saved_frozen):
    (model, opt), (twin, other) = build(way), build(way)
    step(model, opt, way)
    freeze(model, opt, how, saved_frozen)
    if how != "all":
        step(model, opt, way)
    saved, pickled = stored(opt.state_dict()), copy.deepcopy((model, opt))
    twin.load_state_dict(model.state_dict())
    freeze(twin, other, how, not saved_frozen)
    other.load_state_dict(saved)
    runs = (model, opt), (twin, other), pickled
    for own in runs:
        if how != "rate":  # which the checkpoint has set
            freeze(*own, how, saved_frozen and how != "all")
        step(*own, way)
    assert_identical([weights(twin), weights(pickled[0])], [weights(model)] * 2)


def test_bare_steps_go_on_in_a_wider_dtype():
    (model, opt), (twin, other) = build("bare"), build("bare")
    step(model, opt, "bare")
    twin.double().load_state_dict(model.state_dict())
    other.load_state_dict(opt.state_dict())
    step(model, opt, "bare")
    step(twin, other, "bare")
    torch.testing.assert_close(weights(twin), weights(model), check_dtype=False, rtol=0, atol=1e-4)


def test_a_bare_step_leaves_a_pending_backward_intact():
    model, opt = build("bare", regularizer=prox.L1(1e-3))
    step(model, opt, "bare")
    opt.zero_grad()
    pending = model[2:](torch.ones(1, 8, requires_grad=True)).sum()
    model[0](BATCHES[0]).sum().backward()
    before = weights(model[2:])
    opt.step()
    pending.backward()  # it raises if a weight that it needs was written to
    assert_identical(weights(model[2:]), before)
