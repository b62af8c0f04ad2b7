"""An iteration takes effect whole, or not at all."""

import itertools
import os
import signal

import pytest
import torch

from torch_spiral import AdaSPIRAL, directions, prox

from ..problems import PAPER, STRENGTH, WAYS, Fit, assert_identical


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize(
    ("options", "batch_size"),
    [
        ({}, 40),
        ({}, 2),
        ({"kind": AdaSPIRAL, **PAPER}, 40),
        ({"direction": directions.Newton(2)}, 40),
    ],
    ids=["default", "long sweep", "paper", "newton"],
)
@pytest.mark.filterwarnings("ignore:The loop left opt.batches")  # which is true of the first
def test_an_exception_at_any_evaluation_loses_nothing(way, options, batch_size):
    calm, fit = Fit("logistic", batch_size=batch_size), Fit("logistic", batch_size=batch_size)
    calm_opt, opt = calm.optimizer(way, **options), fit.optimizer(way, **options)
    failures = 0
    for _ in range(4):
        calm.iterate(calm_opt, way)
        before = fit.weights(), opt.state_dict(), torch.get_rng_state()
        for fatal in itertools.count(step=1 if batch_size > 2 else 11):
            calls = itertools.count()

            def loss(batch, calls=calls, fatal=fatal):
                if next(calls) == fatal:
                    raise KeyboardInterrupt
                return fit.loss(batch)

            try:
                fit.iterate(opt, way, loss=loss)
            except KeyboardInterrupt:
                failures += 1
                assert_identical((fit.weights(), opt.state_dict(), torch.get_rng_state()), before)
            else:
                break
        assert_identical((fit.weights(), opt.state_dict()), (calm.weights(), calm_opt.state_dict()))
    assert failures >= 4


@pytest.mark.parametrize("hold", [False, True])
@pytest.mark.parametrize("last", [0, 4])
def test_break_undoes_the_iteration(hold, last):
    calm, fit = Fit(), Fit()
    calm.iterate(calm.optimizer(), times=4)
    opt = fit.optimizer()
    fit.iterate(opt, "loop", times=2)
    before = fit.weights(), opt.state_dict()
    held = opt.batches() if hold else None  # as a progress bar does
    for index, batch in enumerate(held or opt.batches()):
        if index == last and not hold:
            break
        loss = fit.loss(batch)
        loss.backward()
        opt.step(loss=loss)
        opt.zero_grad(set_to_none=False)
        if index == last:
            break
    assert_identical((fit.weights(), opt.state_dict()), before)
    fit.iterate(opt, "loop", times=2)
    assert torch.equal(fit.weights(), calm.weights())


def test_ctrl_c_while_the_direction_learns_waits_for_the_commit():
    class Interrupted(directions.SubspaceLBFGS):
        def update(self, old, new):
            if armed:
                os.kill(os.getpid(), signal.SIGINT)
            super().update(old, new)

    armed, calm, fit = False, Fit(), Fit()
    calm.iterate(calm.optimizer(), times=4)
    opt = fit.optimizer(direction=Interrupted())
    fit.iterate(opt, times=2)
    armed, previous = True, signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            fit.iterate(opt)
    finally:
        signal.signal(signal.SIGINT, previous)
    armed = False
    fit.iterate(opt)
    assert torch.equal(fit.weights(), calm.weights())


def test_a_path_that_fails_at_once_leaves_the_regularizer_and_the_weights_as_they_were():
    fit = Fit()
    opt = fit.optimizer()
    path = opt.path([good := prox.L1(STRENGTH), prox.L1(torch.ones(999))], fit.loss)
    assert next(path).status == "converged"
    before = opt.state_dict()
    with pytest.raises(ValueError, match="does not broadcast"):
        next(path)
    assert opt.param_groups[0]["regularizer"] is good
    assert_identical(opt.state_dict(), before)
    fit.assert_solved()
