"""A bare `step()`, in loops that were written for Adam."""

import copy
import io
import math
import pickle

import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, IterableDataset

from torch_spiral import SPIRAL, SPIRALW, prox

from ..problems import PAPER, Fit, assert_identical, backward_closure
from .networks import Net


def test_a_stream():
    net = Net()

    class Stream(IterableDataset):
        def __iter__(self):
            return (batch for _ in range(8) for batch in net.batches())

    opt = net.optimizer("bare")
    for batch in DataLoader(Stream(), batch_size=None, generator=torch.Generator(net.X.device)):
        opt.zero_grad()
        net.loss(batch).backward()
        assert opt.step() is None
    assert net.objective() < 0.1
    assert (opt.last.iteration, opt.last.measured, opt.last.residual) == (128, False, math.inf)


def test_accumulated_gradients_are_those_of_the_larger_batch():
    whole, net = Net(batch_size=128, shuffle=False), Net(shuffle=False)
    whole.train(whole.optimizer("bare"), "bare", 2)
    opt = net.optimizer("bare")
    for index, batch in enumerate([*net.batches()] * 2, 1):
        (net.loss(batch) / 4).backward()
        if not index % 4:
            opt.step()
            opt.zero_grad(set_to_none=False)
    torch.testing.assert_close(net.weights(), whole.weights(), atol=1e-4, rtol=0)


@pytest.mark.cpu("it uses the autocast of the CPU")
def test_autocast_with_a_scaler_and_clipping():
    net = Net()
    opt, scaler = net.optimizer("bare"), torch.amp.GradScaler("cpu", 2.0**22)
    for batch in [batch for _ in range(8) for batch in net.batches()]:
        opt.zero_grad()
        with torch.autocast("cpu", torch.float16):
            scaler.scale(net.loss(batch)).backward()
            scaler.unscale_(opt)
            nn.utils.clip_grad_norm_(net.model.parameters(), 0.5)
            scaler.step(opt)
        scaler.update()
    assert 100 < opt.last.iteration < 128 and net.objective() < 0.1


@pytest.mark.parametrize("rule", [None, prox.L1(1e-3)], ids=repr)
@pytest.mark.parametrize("fault", [math.nan, math.inf])
@pytest.mark.parametrize("epochs", [0, 1])
def test_a_gradient_that_is_not_finite_changes_nothing(rule, fault, epochs):
    net = Net()
    opt = net.train(net.optimizer("bare", regularizer=rule), "bare", epochs)
    before = net.weights(), opt.state_dict()
    net.loss(net.everything).backward()
    net.model[0].weight.grad[3, 5] = fault
    with pytest.warns(RuntimeWarning, match="NaN or inf") as caught:
        opt.step()
    assert_identical((net.weights(), opt.state_dict()), before)
    assert opt.step_was_skipped and caught[0].filename == __file__
    net.train(opt, "bare")
    assert not opt.step_was_skipped


def test_the_gradients_stay_as_they_were():
    w = torch.ones(3, 4, requires_grad=True)
    w.grad = torch.full_like(w, 2.0)
    SPIRAL([w], weight_decay=1e-3).step()
    assert (w.grad == 2).all() and (w < 1).all()


def written(opt):
    opt.param_groups[0]["lr"] = 1e-3
    return opt


def two_rates(kind, model, **options):
    return kind(
        [{"params": model[0].parameters(), "lr": 1e-4}, {"params": model[2].parameters()}],
        **options,
    )


SCRIPTS = {
    "no rate": lambda kind, model, **options: kind(model.parameters(), **options),
    "a rate": lambda kind, model, **options: kind(model.parameters(), lr=3e-3, **options),
    "the default": lambda kind, model, **options: kind(model.parameters(), lr=0.001, **options),
    "written": lambda kind, model, **options: written(kind(model.parameters(), **options)),
    "a group's": two_rates,
}


@pytest.mark.parametrize("script", SCRIPTS.values(), ids=SCRIPTS)
@pytest.mark.parametrize("scheduled", [False, True])
def test_it_is_the_step_of_spiralw_also_after_a_checkpoint(script, scheduled):
    ends = []
    for kind in (SPIRAL, SPIRALW):
        net = Net(shuffle=False)
        opt = script(kind, net.model, weight_decay=0)
        scheduler = scheduled and torch.optim.lr_scheduler.ExponentialLR(opt, 0.5)
        for _ in range(2):
            net.train(opt, "bare").load_state_dict(opt.state_dict())
            _ = scheduled and scheduler.step()
        ends.append((net.weights(), [group["lr"] for group in opt.param_groups]))
    assert_identical(*ends)


@pytest.mark.parametrize("lr", [None, 1e-4])
def test_the_solvers_stepsize_is_not_taken_for_a_rate(lr):
    ends = []
    for is_new in (False, True):
        net = Net(shuffle=False)
        opt = net.optimizer("bare", lr=lr)
        opt.step(backward_closure(net.loss, net.everything))
        assert opt.param_groups[0]["lr"] == opt.last.stepsize != lr
        net.train(net.optimizer("bare", lr=lr) if is_new else pickled(net, opt), "bare")
        ends.append(net.weights())
    assert_identical(*ends)


def pickled(net, opt):
    net.model, opt = pickle.loads(pickle.dumps((net.model, opt)))
    return opt


@pytest.mark.parametrize("rule", [None, prox.GroupL1(1e-3)], ids=repr)
@pytest.mark.parametrize("form", ["state_dict", "pickle"])
def test_it_resumes_bit_for_bit(rule, form):
    net, twin = Net(shuffle=False), Net(shuffle=False)
    opt = net.train(net.optimizer("bare", regularizer=rule), "bare", 2)
    for each in (net, twin):
        each.model[0].bias.requires_grad_(False)
    if form == "pickle":
        twin.model, other = pickle.loads(pickle.dumps((net.model, opt)))
    else:
        torch.save(opt.state_dict(), file := io.BytesIO())
        other = twin.optimizer("bare", regularizer=rule)
        other.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
        twin.model.load_state_dict(net.model.state_dict())
    net.train(opt, "bare", 2), twin.train(other, "bare", 2)
    assert_identical((twin.weights(), other.state_dict()), (net.weights(), opt.state_dict()))


def test_layers_may_be_frozen_in_turn_and_then_stay_as_they_are():
    net = Net()
    opt, layers = net.optimizer("bare", regularizer=prox.L1(1e-5)), net.model[::2]
    for index, batch in enumerate([batch for _ in range(12) for batch in net.batches()]):
        layers[index % 2].requires_grad_(True)
        frozen = layers[1 - index % 2].requires_grad_(False)
        before = copy.deepcopy(frozen.state_dict())
        opt.zero_grad()
        net.loss(batch).backward()
        opt.step()
        assert_identical(frozen.state_dict(), before)
    assert net.objective() < 0.2


def test_a_group_may_be_added():
    net = Net()
    opt = net.train(SPIRAL(net.model[-1].parameters()), "bare", 2)
    first = net.model[0].weight.detach().clone()
    opt.add_param_group({"params": net.model[0].parameters()})
    net.train(opt, "bare", 6)
    assert net.objective() < 0.1 and not torch.equal(net.model[0].weight, first)


@pytest.mark.cpu("the simulated device has no sparse tensors")
def test_sparse_complex_and_channels_last_parameters():
    table, z = nn.Embedding(5, 2, sparse=True), torch.zeros(2, 3, dtype=torch.cfloat)
    kernel = torch.zeros(2, 3, 2, 2).to(memory_format=torch.channels_last)
    opt = SPIRAL([table.weight, z.requires_grad_(), kernel.requires_grad_()])
    target = torch.arange(24.0).view(2, 3, 2, 2) / 24
    for _ in range(300):
        opt.zero_grad()
        errors = table(torch.arange(4)) - 1, z - 1j, kernel - target
        sum(error.abs().square().sum() for error in errors).backward()
        opt.step()
    assert all(error.abs().max() < 0.05 for error in errors)


def test_a_closure_can_finish_the_fit():
    fit = Fit()
    opt = fit.optimizer("plain")
    for batch in [*fit.loader] * 5:
        opt.zero_grad()
        fit.loss(batch).backward()
        opt.step()
    closure = backward_closure(fit.loss, (fit.X, fit.y))
    assert opt.solve(closure, progress=False).status == "converged"
    fit.assert_solved()


def test_calls_that_cannot_work_are_told():
    fit = Fit()
    with pytest.warns(UserWarning, match="No parameter has a gradient"):
        fit.optimizer("plain").step()
    fit.loss((fit.X, fit.y)).backward()
    for options in (PAPER, {"lipschitz": 1.0}):
        with pytest.raises(TypeError, match="pass a closure"):
            fit.optimizer("plain", **options).step()
    with pytest.raises(TypeError, match="closure or loss="):
        fit.optimizer("loop").step()
    assert torch.equal(fit.weights(), Fit().weights())
