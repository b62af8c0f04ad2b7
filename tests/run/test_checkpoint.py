import copy
import io
import pickle

import pytest
import torch
from torch.utils.data import DataLoader

from torch_spiral import SPIRAL, AdaSPIRAL, LinearModel, compat, directions, kernels, prox

from ..problems import PAPER, Fit, assert_identical

SETUPS = {
    "default": {},
    "fixed": {"lipschitz": 20.0, **PAPER},
    "adaptive": {"kind": AdaSPIRAL, **PAPER},
    "broyden": {"direction": directions.Broyden(3), "sweep": "random"},
    "full memory": {"direction": directions.SelfScaledBroyden()},
    "newton": {"direction": directions.Newton()},
    "kernels": {"kernel": [kernels.Quartic(0.1 * i + 0.1) for i in range(5)], **PAPER},
}


def through_a_file(item):
    file = io.BytesIO()
    torch.save(item, file)
    file.seek(0)
    return torch.load(file, weights_only=True)


def assert_resumes(build, first=5):
    """`build` returns a module, its optimizer, and a function that does one iteration."""
    model, opt, step = build()
    for _ in range(first):
        step()
    saved = through_a_file({"model": model.state_dict(), "optimizer": opt.state_dict()})
    twin, twin_opt, twin_step = build()
    twin_opt.load_state_dict(saved["optimizer"])  # the order of the two does not matter
    twin.load_state_dict(saved["model"])
    for _ in range(5):
        step()
        twin_step()
    assert_identical(twin.state_dict(), model.state_dict())
    assert_identical(twin_opt.state_dict(), opt.state_dict())


@pytest.mark.parametrize("setup", SETUPS)
@pytest.mark.parametrize(("way", "dtype"), [("closure", torch.float32), ("loop", torch.float64)])
@pytest.mark.parametrize("first", [0, 5])
def test_a_resumed_run_is_the_same_bit_for_bit(setup, way, dtype, first):
    def build():
        fit = Fit("logistic", dtype)
        fit.loader = DataLoader(fit.loader.dataset, 16, shuffle=True)
        opt = fit.optimizer(**SETUPS[setup])
        return fit.model, opt, lambda: fit.iterate(opt, way)

    assert_resumes(build, first)


@pytest.mark.parametrize(
    "options",
    [
        {},
        PAPER,
        {"direction": directions.NoDirection(), "sweep": "cyclic"},
        {"direction": directions.SubspaceLBFGS(2)},
    ],
)
@pytest.mark.parametrize("first", [2, 3])
def test_a_linear_model_resumes(options, first):
    def build():
        fit = Fit("logistic")
        opt = SPIRAL(
            fit.groups(),
            LinearModel(fit.X, fit.y, *fit.model.parameters(), loss="logistic", batch_size=2),
            **options,
        )
        return fit.model, opt, opt.step

    assert_resumes(build, first)


def test_a_checkpoint_shares_no_tensor():
    fits = Fit(), Fit()
    first, second = (fit.optimizer(direction=directions.SubspaceLBFGS(2)) for fit in fits)
    fits[0].iterate(first, times=3)
    state = first.state_dict()
    frozen = copy.deepcopy(state)
    second.load_state_dict(state)
    fits[1].model.load_state_dict(fits[0].model.state_dict())
    fits[0].iterate(first, times=3)
    fits[1].iterate(second, times=3)
    assert_identical(state, frozen)
    assert torch.equal(fits[0].weights(), fits[1].weights())


@pytest.mark.parametrize(
    "duplicate", [copy.deepcopy, lambda item: pickle.loads(pickle.dumps(item))]
)
def test_deepcopy_and_pickle(duplicate):
    fit = Fit()
    opt = fit.optimizer()
    fit.iterate(opt, times=3)
    twin, twin_opt = duplicate((fit, opt))
    fit.iterate(opt, times=3)
    twin.iterate(twin_opt, "loop", times=3)
    assert twin.model.weight is not fit.model.weight
    assert_identical(twin_opt.state_dict(), opt.state_dict())


def test_pickle_needs_no_more_of_the_model_than_its_parameters():
    class Local(torch.nn.BatchNorm1d):
        pass

    model = Local(2)
    opt = SPIRAL(model.parameters(), [torch.randn(5, 2)])
    opt.step(lambda x: model(x).square().mean())
    assert_identical(pickle.loads(pickle.dumps(opt)).state_dict(), opt.state_dict())


def test_state_dict_hooks_see_the_whole_checkpoint():
    opt = Fit().optimizer()
    opt.register_state_dict_post_hook(lambda _, state: {"wrapped": state})
    opt.register_load_state_dict_pre_hook(lambda _, state: state["wrapped"])
    state = opt.state_dict()
    assert state["wrapped"]["format_version"] == 6
    opt.load_state_dict(state)
    assert isinstance(opt.param_groups[0]["regularizer"], prox.L1)


def test_weight_decay_comes_from_the_checkpoint_and_the_regularizer_from_the_constructor():
    x = torch.zeros(1, dtype=torch.float64, requires_grad=True)
    saved = SPIRAL([x], [None], regularizer=prox.L1(2.0), weight_decay=0.1).state_dict()
    opt = SPIRAL([x], [None], regularizer=prox.L1(1.0), weight_decay=5)
    opt.load_state_dict(saved)
    opt.solve(lambda _: (x - 4).square().sum() / 2, progress=False)
    assert x.item() == pytest.approx(3 / 1.1)


def other(fit, **options):
    return fit.optimizer(**options).state_dict()


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda s: s.update(format_version=99), "newer release"),
        (lambda s: s.pop("spiral"), "lacks spiral"),
        (lambda s: s["spiral"]["here"]["gradient"].neg_(), "damaged"),
        (lambda s: s["spiral"]["scalars"].pop("peak"), "damaged"),
        (lambda s: s["param_groups"].pop(), "groups"),
        (lambda s: s["param_groups"][0].update(weight_decay="a"), "weight_decay"),
        (lambda s: s.update(other(Fit(batch_size=20))), "other blocks"),
        (lambda s: s.update(other(Fit(dtype=torch.float32))), "other parameters"),
        (lambda s: s.update(other(Fit(), **PAPER)), "other options"),
        (
            lambda s: (
                s.clear() or s.update(torch.optim.Adam(Fit().model.parameters()).state_dict())
            ),
            "not a SPIRAL",
        ),
    ],
)
def test_a_checkpoint_that_does_not_fit_is_refused_before_anything_changes(spoil, message):
    fit = Fit()
    opt = fit.optimizer()
    fit.iterate(opt, times=2)
    state = opt.state_dict()
    fit.iterate(opt, times=2)
    before = opt.state_dict()
    spoil(state)
    with pytest.raises((TypeError, ValueError), match=message):
        opt.load_state_dict(state)
    assert_identical(opt.state_dict(), before)


@pytest.mark.parametrize("kind", [SPIRAL, compat.LBFGS])
@pytest.mark.parametrize("given", [None, "last.pt", [], {"optimizer": {}}], ids=repr)
def test_what_is_no_state_dict_is_refused_by_name(kind, given):
    with pytest.raises(ValueError, match=r"needs what an optimizer's state_dict.*torch\.load"):
        kind(Fit().groups()).load_state_dict(given)


def test_the_drop_in_refuses_the_solvers_checkpoint():
    fit = Fit()
    fit.iterate(solver := fit.optimizer("plain"), "plain")
    before = (opt := compat.LBFGS(fit.groups())).state_dict()
    with pytest.raises(ValueError, match="no checkpoint of an LBFGS"):
        opt.load_state_dict(solver.state_dict())
    assert_identical(opt.state_dict(), before)
