"""What hosts require of an optimizer. Each test runs on AdamW too, which proves the test."""

import copy
import math
import pickle

import pytest
import torch
from torch import nn
from torch.optim import lr_scheduler

from ..problems import assert_identical
from .models import KINDS, backward, finding, mlp, snapshot, stored, train, weights

pytestmark = pytest.mark.parametrize("kind", [*KINDS.values(), finding], ids=[*KINDS, "found"])


def moved(model, before):
    return [not torch.equal(p, old) for p, old in zip(model.parameters(), before, strict=True)]


def in_two_groups(model, first=(), second=()):
    parts = (model[:3], first), (model[3:], second)
    return [{"params": [*part.parameters()], **dict(options)} for part, options in parts]


@pytest.mark.parametrize("result", [None, 1.5, "loss"])
def test_a_closure_is_called_once_and_its_result_returned(kind, result):
    model, calls = mlp(), []
    opt, before = kind(model.parameters()), weights(model)

    def closure():
        calls.append(backward(model) if result == "loss" else result)
        return calls[-1]

    backward(model)  # so the closure need not
    gradients = [p.grad.clone() for p in model.parameters()]
    with torch.no_grad():
        assert opt.step(closure) is calls[0]
    assert len(calls) == 1 and all(moved(model, before))
    assert_identical([p.grad for p in model.parameters()], gradients)


@pytest.mark.parametrize("rate", [float, torch.tensor])
def test_the_rate_is_the_users_and_zero_moves_nothing(kind, rate):
    model = mlp()
    opt = kind(in_two_groups(model), lr=(given := rate(0.01)))
    train(model, opt, 3)
    assert all(group["lr"] is given for group in opt.param_groups) and given == rate(0.01)
    for frozen in (1, 2):
        opt.param_groups[frozen - 1]["lr"], before = rate(0.0), weights(model)
        train(model, opt, 3)
        assert moved(model, before) == [False] * 4 + [frozen == 1] * 2


def test_cuts_on_a_plateau_add_up(kind):
    model = mlp()
    plateau = lr_scheduler.ReduceLROnPlateau(opt := kind(model.parameters(), 1.0), patience=0)
    train(model, opt, 4, after=lambda: plateau.step(1.0))
    assert opt.param_groups[0]["lr"] == pytest.approx(1e-3)


@pytest.mark.parametrize("name", ["OneCycleLR", "CyclicLR"])
def test_schedulers_that_cycle_the_betas(kind, name):
    model = mlp()
    options = {"total_steps": 100} if name == "OneCycleLR" else {"base_lr": 3e-3}
    opt = kind(model.parameters())
    scheduler = getattr(lr_scheduler, name)(opt, max_lr=1e-2, **options)
    assert train(model, opt, 100, after=scheduler.step) < 0.15


def test_options_are_read_at_each_step_and_own_keys_stay(kind):
    def end(**changes):
        model = mlp()
        opt = kind([{"params": model.parameters(), "name": "all"}], weight_decay=0.0)
        train(model, opt, 20)
        opt.param_groups[0].update(changes)
        assert opt.state_dict()["param_groups"][0]["name"] == "all"
        return train(model, opt, range(20, 60)), [p.norm() for p in model.parameters()]

    (error, norms), decayed = end(), end(weight_decay=10.0)[1]
    assert end(maximize=True)[0] > 2 * error
    assert all(new < old for new, old in zip(decayed[:4], norms, strict=False))


def test_the_state_lies_under_the_parameters_and_clearing_it_starts_anew(kind):
    model = mlp()
    opt = kind(model.parameters())
    assert not opt.state
    train(model, opt, 12)
    assert set(opt.state) == set(model.parameters())
    values = [value for state in opt.state.values() for value in state.values()]
    assert all(isinstance(value, torch.Tensor | int | float) for value in values)
    assert all(state["step"] == 12 for state in opt.state.values())
    opt.state.clear()
    twin = copy.deepcopy(model)
    train(model, opt, 5), train(twin, kind(twin.parameters()), 5)
    assert_identical(weights(model), weights(twin))


@pytest.mark.parametrize("how", ["entries", "tensors", "in place"])
def test_a_host_may_write_into_the_state(kind, how):
    model, twin = mlp(), mlp(seed=1)
    opt, other = kind(model.parameters()), kind(twin.parameters())
    train(model, opt, 12), train(twin, other, 3)
    twin.load_state_dict(model.state_dict())
    for p, q in zip(model.parameters(), twin.parameters(), strict=True):
        if how == "entries":
            other.state[q] = copy.deepcopy(opt.state[p])
        for key, value in opt.state[p].items() if how != "entries" else ():
            other.state[q][key] = (
                value.clone() if how == "tensors" else other.state[q][key].copy_(value)
            )
        other.state[q]["note"] = 7
    other.state["epoch"] = 3
    train(model, opt, range(12, 20)), train(twin, other, range(12, 20))
    assert_identical(weights(model), weights(twin))
    other.load_state_dict(stored(other.state_dict()))
    assert other.state["epoch"] == 3 and other.state[q]["note"] == 7


def test_only_what_has_a_gradient_is_written_to(kind):
    model = mlp()
    train(model, opt := kind(model.parameters()), 3)
    pending = model[2](torch.ones(48, requires_grad=True)).sum()
    backward(model)
    model[2].zero_grad()
    model[0].requires_grad_(False)  # its `.grad` is still there
    before = weights(model)
    opt.step()
    assert moved(model, before) == [True, True, False, False, True, True]
    pending.backward()  # which raises if its weight was written to


def test_all_may_be_frozen_and_the_list_replaced_before_the_first_step(kind):
    model, other = mlp().requires_grad_(False), mlp()
    opt = kind([{"params": model.parameters()}, {"params": []}])
    opt.step()
    opt.load_state_dict(opt.state_dict())
    opt.param_groups[0]["params"], before = [*other.parameters()], weights(other)
    train(other, opt, 2)
    assert all(moved(other, before)) and set(opt.state) == set(other.parameters())


def test_a_new_group_leaves_the_others_state_alone(kind):
    model, twin = mlp(), mlp()
    train(model, opt := kind(model[3:].parameters()), 30)
    train(twin, other := kind(twin[3:].parameters()), 30)
    opt.add_param_group({"params": model[:3].parameters()})
    train(model, opt, range(30, 31)), train(twin, other, range(30, 31))  # on the same gradients
    heads = (
        [(p, o.state[p]) for p in m[3:].parameters()] for m, o in ((model, opt), (twin, other))
    )
    torch.testing.assert_close(*heads)
    before = weights(model)
    assert train(model, opt, range(31, 200)) < 0.15 and all(moved(model, before))
    assert [int(opt.state[p]["step"]) for p in model.parameters()] == [170] * 4 + [200] * 2


@pytest.mark.parametrize("shape", [(4,), (1, 4)])
def test_a_masked_logit_stops_nothing(kind, shape):
    logits = torch.tensor([0, 0, 0, -math.inf]).view(shape).requires_grad_()
    opt = kind([logits], 0.05)
    for _ in range(120):
        opt.zero_grad()
        (-logits.flatten().log_softmax(0)[0]).backward()
        opt.step()
    assert logits.flatten().softmax(0)[0] > 0.9 and logits.flatten()[3] == -math.inf


@pytest.mark.parametrize("form", ["state_dict", "pickle", "deepcopy"])
@pytest.mark.parametrize("steps", [0, 7, 113])
def test_it_resumes_bit_for_bit_and_shares_nothing(kind, form, steps):
    model, twin = mlp(width=12), mlp(width=12, seed=1)
    train(model, opt := kind(in_two_groups(model, {"lr": 1e-4})), steps)
    if form == "state_dict":
        twin.load_state_dict(model.state_dict())
        (other := kind(in_two_groups(twin))).load_state_dict(stored(opt.state_dict()))
    else:
        pair = model, opt
        twin, other = (
            copy.deepcopy(pair) if form == "deepcopy" else pickle.loads(pickle.dumps(pair))
        )
    for own in ((model, opt), (twin, other)):
        train(*own, range(steps, steps + 25))
    assert_identical(snapshot(twin, other), snapshot(model, opt))


@pytest.mark.parametrize("change", ["thawed", "frozen", "zero rate", "float64", "bfloat16"])
def test_only_the_sizes_of_the_groups_must_match_to_load(kind, change):
    model, twin = mlp(), mlp()
    model[0].requires_grad_(change != "thawed"), twin[0].requires_grad_(change != "frozen")
    opt = kind(in_two_groups(model, {"lr": 0.0} if change == "zero rate" else {}), 3e-3)
    before = train(model, opt, 40)
    twin.to(getattr(torch, change, torch.float32)).load_state_dict(model.state_dict())
    (other := kind(in_two_groups(twin))).load_state_dict(opt.state_dict())
    assert train(twin, other, range(40, 90)) < before
    assert other.state[twin[-1].weight]["step"] == 90
    with pytest.raises(ValueError, match="group"):
        kind(twin.parameters()).load_state_dict(opt.state_dict())


@pytest.mark.cpu("distributed checkpoints know no simulated device")
@pytest.mark.filterwarnings("ignore:.*(single process|TypedStorage)")
@pytest.mark.parametrize(
    "form", [{}, {"full_state_dict": True}, {"flatten_optimizer_state_dict": True}]
)
def test_distributed_checkpoints_in_one_process(kind, form, tmp_path):
    import torch.distributed.checkpoint as dcp
    from torch.distributed.checkpoint import state_dict as api

    options = {"options": api.StateDictOptions(**form)}
    model, twin, plain = mlp(), mlp(seed=1), mlp()
    opt, other = kind(model.parameters()), kind(twin.parameters())
    assert api.get_optimizer_state_dict(model, opt, **options)  # by a dummy step
    assert_identical(weights(model), weights(plain))
    train(model, opt, 9)
    dcp.save({"opt": api.get_optimizer_state_dict(model, opt, **options)}, checkpoint_id=tmp_path)
    loaded = {"opt": api.get_optimizer_state_dict(twin, other, **options)}
    dcp.load(loaded, checkpoint_id=tmp_path)
    twin.load_state_dict(model.state_dict())
    api.set_optimizer_state_dict(twin, other, loaded["opt"], **options)
    train(model, opt, range(9, 15)), train(twin, other, range(9, 15))
    assert_identical(weights(twin), weights(model))


def test_hooks_fire_once_and_see_the_state(kind):
    model, seen = mlp(), []
    opt = kind(model.parameters())
    opt.register_step_post_hook(lambda *_: seen.append("step"))
    opt.register_load_state_dict_pre_hook(lambda _, saved: seen.append(len(saved["state"])))
    opt.register_load_state_dict_post_hook(lambda own: seen.append(len(own.state)))
    train(model, opt, 1)
    opt.load_state_dict(opt.state_dict())
    assert seen == ["step", 6, 6]


@pytest.mark.cpu("it uses the autocast of the CPU")
@pytest.mark.parametrize("fused", [False, True])
def test_a_step_under_autocast_and_a_scaler_is_the_plain_one(kind, fused):
    model, twin = mlp(), mlp()
    opt, scaler = kind(model.parameters(), fused=fused), torch.amp.GradScaler("cpu")
    for step in (0, 1, None, 2, 3, 4):
        backward(model, step or 0)
        if step is None:  # an overflow, which the scaler expects and nobody warns of
            model[0].weight.grad[0, 0] = math.inf
        scaler.scale(torch.ones(()))
        torch._foreach_mul_([p.grad for p in model.parameters()], scaler.get_scale())
        with torch.autocast("cpu"):
            scaler.step(opt)
        scaler.update()
    train(twin, kind(twin.parameters(), fused=fused), 5)
    assert_identical(weights(model), weights(twin))


@pytest.mark.cpu("the simulated device has no lazy tensors")
def test_parameters_of_every_shape_and_layout(kind):
    lazy, targets = nn.LazyLinear(2), torch.linspace(-0.5, 0.5, 24)
    tensors = [
        *(torch.zeros(shape) for shape in ((), (0, 3), (1, 1), (5, 1), (1, 4, 6), (3, 1, 1))),
        torch.zeros(4, 6).T,
        torch.zeros(4, 6)[:, ::2],
        torch.zeros(2, 3, 2, 2).to(memory_format=torch.channels_last),
        torch.zeros(2, 3, dtype=torch.cfloat),
        torch.zeros(3, dtype=torch.cdouble),
    ]
    strides = [p.requires_grad_().stride() for p in tensors]
    opt = kind([*tensors, *lazy.parameters()], 0.02, weight_decay=0)
    for _ in range(250):
        opt.zero_grad()
        errors = [
            p - targets[: p.numel()].view(p.shape) * (1j if p.is_complex() else 1) for p in tensors
        ]
        errors.append(lazy(torch.ones(3)) - 1)
        sum(error.abs().square().sum() for error in errors).backward()
        opt.step()
    assert all((error.abs() < 0.02).all() for error in errors)
    assert [p.stride() for p in tensors] == strides
