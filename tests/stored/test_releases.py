"""What a release has stored loads whole, and what this one stores names nothing private."""

import copy
import functools
import inspect
import io
import pickle
import pickletools
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
import torch
import torch.distributed.checkpoint as dcp
from sklearn.linear_model import Lasso
from torch.distributed.checkpoint.format_utils import dcp_to_torch_save

import torch_spiral
from torch_spiral import SPIRAL, AdaSPIRAL, BlockSampler, directions, kernels, lightning, prox
from torch_spiral._basics.formats import FORMAT_VERSION
from torch_spiral._legacy import format_3
from torch_spiral._run.checkpoint import _checksum

from ..problems import PAPER, Fit, assert_identical
from ..prox.test_regularizers import CASES
from . import runs

pytestmark = pytest.mark.filterwarnings("ignore", "error::torch_spiral.ConvergenceWarning")
versions = pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))


@functools.cache
def fixture(name):
    return torch.load(Path(__file__).with_name(f"{name}.pt"), weights_only=True)


def unpickled(content):
    if not hasattr(np, "_core"):  # the fixtures are of NumPy 2, which renamed this
        for name in ("", ".multiarray", ".numeric"):
            sys.modules[f"numpy._core{name}"] = sys.modules[f"numpy.core{name}"]
    return torch.load(io.BytesIO(content.numpy().tobytes()), weights_only=False)


def lasso():
    return Lasso(runs.STRENGTH, fit_intercept=False, tol=1e-14).fit(runs.X, runs.Y).coef_


def optimum(name):
    """By scikit-learn, or by plain proximal gradient steps. The sparse run's groups are single."""
    if name != "no face":
        return lasso()
    X, y, w = runs.X.numpy(), runs.Y.numpy(), np.zeros(12)
    for _ in range(500):
        left, values, right = np.linalg.svd((w - X.T @ (X @ w - y) / 64).reshape(3, 4), False)
        w = (left * (values - runs.STRENGTH).clip(0) @ right).ravel()
    return w


def assert_converted(new, old):
    """Older formats had other states. Both points, the zeros and the count carry over."""
    if "z" in old:  # in format 3 they lay on one vector
        expected, step = [old["z"] - old["y"], old["y"] - old["weights"]], old["prox_step"]
        expected[1] = expected[1] / step
    else:
        pairs = [
            (s["momentum"].flatten(), s["pull"].flatten() / s["prox_step"]) for s in old["states"]
        ]
        expected = [*map(torch.cat, zip(*pairs, strict=True))]
    parts = (
        [state[key].flatten() for state in new["states"]] for key in ("exp_avg", "subgradient")
    )
    assert_identical([*map(torch.cat, parts)], expected)
    assert {new["count"], *(int(state["step"]) for state in new["states"])} == {old["count"]}


@versions
@pytest.mark.parametrize("name", runs.OPTIONS)
@pytest.mark.parametrize("form", ["state_dict", "pickle"])
def test_a_stored_run_loads_whole_and_reaches_the_optimum(version, name, form):
    saved = fixture(f"runs_{version}")[name]
    if form == "pickle":
        w, opt = unpickled(saved["pickle"])
    else:
        w, opt = runs.build(name)
        w.detach().copy_(saved["w"])
        opt.load_state_dict(saved["state"])
    loaded, expected = copy.deepcopy((opt.state_dict()["spiral"], saved["state"]["spiral"]))
    if version < 6 and expected.get("sweeps", {}).get("steps"):
        assert_converted(loaded["sweeps"].pop("steps"), expected["sweeps"].pop("steps"))
    assert_identical((w.detach(), loaded), (saved["w"], expected))
    opt.step(runs.closure(name, w))
    assert opt.last.iteration == expected["scalars"]["iterations"] + 1
    if "sweep" in runs.OPTIONS[name]:  # the paper's iterates are fixed; the default's may improve
        torch.testing.assert_close(w.detach(), saved["next"], rtol=1e-9, atol=1e-12)
    assert opt.solve(runs.closure(name, w), progress=False).status == "converged"
    np.testing.assert_allclose(w.detach().flatten(), optimum(name), atol=1e-6)


@pytest.mark.parametrize("version", range(5, FORMAT_VERSION + 1))
def test_a_stored_run_between_two_proximal_sweeps_loads_whole_and_goes_on(version):
    saved, (w, opt, loss) = fixture(f"runs_{version}")["image"], runs.image()
    w.detach().copy_(saved["w"])
    opt.load_state_dict(saved["state"])
    content = saved["state"]["spiral"]
    assert content["scalars"]["proximal"] and {"table", "starts"} <= content["here"].keys()
    assert_identical(opt.state_dict()["spiral"], content)
    other, fresh, own = runs.image()
    assert opt.solve(loss).status == fresh.solve(own).status == "converged"
    torch.testing.assert_close(w, other, atol=1e-6, rtol=0)


@pytest.mark.parametrize(
    ("way", "version"),
    [(way, n) for way, first in runs.NETWORKS.items() for n in range(first, FORMAT_VERSION + 1)],
)
@pytest.mark.parametrize("form", ["state_dict", "pickle"])
def test_stored_sweeps_load_whole_and_go_on(version, way, form):
    saved = fixture(f"runs_{version}")[way]
    model, opt = unpickled(saved["pickle"]) if form == "pickle" else runs.network(way)
    if form == "state_dict":
        model.load_state_dict(saved["model"])
        opt.load_state_dict(saved["state"])
    both = copy.deepcopy((opt.state_dict(), saved["state"]))
    is_spiralw = way in ("SPIRALW", "rate")
    loaded, expected = both if is_spiralw else (own["spiral"] for own in both)
    for group in loaded["param_groups"] + expected["param_groups"] if is_spiralw else ():
        assert version <= group.pop("format_version") <= FORMAT_VERSION
    if version < 6 and way == "loop":
        assert_converted(loaded["sweeps"].pop("steps"), expected["sweeps"].pop("steps"))
    elif version < 6 and way == "SPIRALW":
        sides = ({"states": side.pop("state").values(), "count": 32} for side in (loaded, expected))
        assert_converted(*sides)
    elif version < 6 and way == "bare":
        assert_identical(loaded["bare"]["weights"], expected["bare"]["weights"])
        assert_converted(loaded.pop("bare"), (old := expected.pop("bare")).get("steps", old))
    assert_identical(loaded, expected)
    assert [runs.train(model, opt, way) for _ in range(3)][-1] < saved["loss"] / 2


def test_a_distributed_checkpoint_of_format_4_loads_as_one_file(tmp_path):
    """Its keys are not those that `dcp.load` would ask for. The changelog gives this step."""
    saved, ends = fixture("runs_4")["SPIRALW"], []
    names = [name for name, _ in runs.network("SPIRALW")[0].named_parameters()]
    named = {
        "state": {names[index]: state for index, state in saved["state"]["state"].items()},
        "param_groups": [saved["state"]["param_groups"][0] | {"params": names}],
    }
    dcp.save({"opt": named}, checkpoint_id=tmp_path / "folder")
    dcp_to_torch_save(tmp_path / "folder", tmp_path / "file.pt")
    for state in (saved["state"], torch.load(tmp_path / "file.pt", weights_only=True)["opt"]):
        model, opt = runs.network("SPIRALW")
        model.load_state_dict(saved["model"]), opt.load_state_dict(state)
        ends.append(runs.train(model, opt, "SPIRALW"))
    assert ends[0] == ends[1] < saved["loss"]


def test_a_run_of_format_4_goes_on_at_a_given_rate():
    saved, (model, _) = fixture("runs_4")["SPIRALW"], runs.network("SPIRALW")
    model.load_state_dict(saved["model"])
    opt = torch_spiral.SPIRALW(model.parameters(), 1e-3, regularizer=prox.L1(1e-3))
    opt.load_state_dict(saved["state"])
    assert runs.train(model, opt, "SPIRALW") < saved["loss"]
    assert all(state["step"] == 48 and "exp_avg" in state for state in opt.state.values())


@pytest.mark.parametrize("version", [3, 4, 5])
def test_bare_steps_from_before_format_6_go_on_finding_their_rate_under_a_scheduler(version):
    """Their groups hold a stepsize, and their scheduler a first rate of 1."""
    saved, ends = fixture(f"runs_{version}")["bare"], []
    for rate in (None, 1.0):
        model, opt = unpickled(saved["pickle"])
        opt.load_state_dict(opt.state_dict())
        opt.param_groups[0].update({"lr": rate, "initial_lr": rate} if rate else {})
        ends.append(runs.train(model, opt, "bare"))
    assert ends[0] == ends[1] < saved["loss"]


def test_the_weights_do_not_jump_where_format_3_had_the_decay_in_its_prox():
    saved = copy.deepcopy(fixture("runs_3")["bare"])
    (model, opt), old = runs.network("bare"), saved["state"]["spiral"]["bare"]["steps"]
    groups = [opt.param_groups[0] | {"weight_decay": 0.5 / old["prox_step"]}]
    old["y"] = old["y"] + 0.5 * old["weights"]  # whose prox under that decay is the same weights
    states = format_3.converted_bare(saved["state"]["spiral"]["bare"], groups)["states"]
    model.load_state_dict(saved["model"])
    for p, state in zip(model.parameters(), states, strict=True):
        moved = (
            torch.nn.functional.softshrink(
                p / (step := state["prox_lambda"]) + state["subgradient"], 1e-3
            )
            * step
        )
        torch.testing.assert_close(moved, p)


@versions
def test_a_lightning_checkpoint_with_a_regularizer_as_a_hyperparameter(version, tmp_path):
    saved = fixture(f"runs_{version}")["lightning"]
    (path := tmp_path / "run.ckpt").write_bytes(saved["checkpoint"].numpy().tobytes())
    checkpoint, callback = unpickled(saved["checkpoint"]), unpickled(saved["callback"])
    (stored,) = (state["patience"] for state in checkpoint["callbacks"].values())
    assert stored.items() <= callback.state_dict()["patience"].items()
    module = runs.Module(**checkpoint["hyper_parameters"])
    asks = "weights_only" in inspect.signature(runs.L.Trainer.fit).parameters
    trust = {"weights_only": False} if asks else {}
    trainer = runs.fit(module, 50, callback, ckpt_path=path, **trust)
    assert trainer.optimizers[0].last.iteration == trainer.current_epoch < 50
    np.testing.assert_allclose(module.w.detach(), lasso(), atol=1e-6)


SETUPS = {
    "default": {},
    "adaptive": {"kind": AdaSPIRAL, **PAPER},
    "broyden": {"direction": directions.Broyden(3), "sweep": "random"},
}


@pytest.mark.parametrize("setup", SETUPS)
def test_the_state_dicts_of_a_model_with_a_bias(setup):
    """Each set-up has its state after four iterations and the weights after five."""
    saved, fit = fixture("state_dicts_1")[setup], Fit()
    opt = fit.optimizer(**SETUPS[setup])
    fit.model.load_state_dict(saved["model"])
    opt.load_state_dict(saved["optimizer"])
    assert_identical(opt.state_dict()["spiral"], saved["optimizer"]["spiral"])
    fit.iterate(opt)
    if setup != "default":
        torch.testing.assert_close(fit.weights(), saved["next"])
    opt.solve(fit.loss, progress=False)
    fit.assert_solved()


def test_a_direction_that_an_older_checkpoint_marks_as_void_is_dropped():
    saved, fit = copy.deepcopy(fixture("state_dicts_1")["default"]["optimizer"]), Fit()
    assert saved["spiral"]["direction"]["pairs"]["added"]
    saved["spiral"]["scalars"]["forget"] = True
    opt = fit.optimizer()
    opt.load_state_dict(saved | {"checksum": _checksum(saved["spiral"])})
    assert not opt.state_dict()["spiral"]["direction"]["pairs"]["added"]
    opt.solve(fit.loss, progress=False)
    fit.assert_solved()


def named_classes(item):
    with zipfile.ZipFile(io.BytesIO(runs.pickled(item).numpy().tobytes())) as archive:
        (name,) = (name for name in archive.namelist() if name.endswith("data.pkl"))
        codes = pickletools.genops(archive.read(name))
        return {tuple(argument.split()) for code, argument, _ in codes if code.name == "GLOBAL"}


def test_a_pickle_names_public_paths_only():
    items = [rule for rule, _ in CASES] + [lightning.SPIRALCallback(prox.L1(1)), BlockSampler(4, 2)]
    items += [
        directions.SubspaceLBFGS(),
        directions.Newton(),
        directions.NoDirection(),
        directions.BFGS(),
        directions.QuasiNewton(),
    ]
    items.append(kernels.Quartic().mix([kernels.Quartic(), kernels.Diagonal([1.0])], [1, 1]))
    for name in runs.OPTIONS:
        w, opt = runs.build(name)
        items += [opt, opt.solve(runs.closure(name, w), tol=1e-2, progress=False)]
    modules = (torch_spiral, directions, kernels, lightning, prox)
    public = {(module.__name__, name) for module in modules for name in module.__all__}
    ours = {path for path in named_classes(items) if path[0].startswith("torch_spiral")}
    assert len(ours) > 30 and ours <= public


@pytest.mark.parametrize("name", runs.OPTIONS)
def test_a_pickled_run_goes_on_bit_for_bit(name):
    w, opt = runs.build(name)
    for _ in range(2):
        opt.step(runs.closure(name, w))
    twin, twin_opt = unpickled(runs.pickled((w, opt)))
    assert twin_opt.last == opt.last
    for _ in range(3):
        opt.step(runs.closure(name, w))
        twin_opt.step(runs.closure(name, twin))
    assert_identical((twin, twin_opt.state_dict()), (w, opt.state_dict()))


class Reshuffling:
    """A sampler that no seed can repeat."""

    def __init__(self):
        self.rng = np.random.default_rng(0)

    def __iter__(self):
        return iter(self.rng.permutation(70).tolist())

    def __len__(self):
        return 70


def test_a_pickle_keeps_the_blocks_that_were_drawn():
    fit = Fit()
    loader = torch.utils.data.DataLoader(fit.loader.dataset, 16, sampler=Reshuffling())
    opt = SPIRAL(fit.groups(), loader)
    assert_identical(pickle.loads(pickle.dumps(opt)).state_dict(), opt.state_dict())
