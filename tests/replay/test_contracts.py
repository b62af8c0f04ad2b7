"""What torch promises of optimizers, loaders, random numbers and threads."""

import io
import os
import subprocess
import sys

import numpy as np
import pytest
import torch
import torch.distributed.checkpoint as dcp
import torch.nn.functional as F
from torch.distributed.checkpoint.state_dict import (
    get_optimizer_state_dict,
    set_optimizer_state_dict,
)
from torch.optim.optimizer import register_optimizer_step_post_hook
from torch.utils import data
from torch.utils.data import DataLoader

from torch_spiral import SPIRAL, ConvergenceWarning, LinearModel

from ..problems import WAYS, Fit, assert_identical, backward_closure


def test_a_closure_without_data_gets_a_new_draw_at_each_step():
    w, seen = torch.zeros(3, dtype=torch.float64, requires_grad=True), []

    def loss():
        seen[-1].add((target := torch.randn(3).double())[0].item())
        return (w - target).square().sum()

    opt, outside = SPIRAL([w]), torch.get_rng_state()
    for _ in range(5):
        seen.append(set())
        opt.step(backward_closure(loss))
    assert len(set.union(*seen)) == sum(map(len, seen)) == 5
    assert torch.equal(torch.get_rng_state(), outside)
    with pytest.warns(ConvergenceWarning, match="new random numbers"):
        assert opt.solve(backward_closure(loss), max_passes=30, progress=False).status == "budget"
    assert SPIRAL([w], redraw=False).solve(backward_closure(loss), progress=False).objective < 1e-15


def test_a_draw_that_changes_nothing_does_not_keep_a_run_from_converging():
    fit = Fit()
    closure = backward_closure(lambda: fit.loss((fit.X, fit.y)) + 0 * torch.rand(()))
    result = fit.optimizer("plain").solve(closure, progress=False)
    assert result.status == "converged" and result.passes < 25


class Jittered(data.Dataset):
    def __init__(self, fit):
        self.fit = fit

    def __len__(self):
        return 70

    def __getitem__(self, index):
        return self.fit.X[index] + np.random.normal(), self.fit.y[index]


@pytest.mark.parametrize("way", WAYS[:2])
@pytest.mark.parametrize("source", ["dropout", "augmentation"])
def test_held_draws_are_announced_once_and_redrawn_ones_resume(way, source):
    def build(**options):
        fit = Fit()
        if source == "augmentation":
            fit.loader = DataLoader(Jittered(fit), 16)
        seen = []

        def loss(batch):
            x = F.dropout(batch[0], 0.5 * (source == "dropout"))
            seen.append(x.sum().item())
            return fit.loss((x, batch[1]))

        opt = fit.optimizer(**options)
        return fit, opt, seen, lambda times: fit.iterate(opt, way, times, loss)

    _, _, seen, advance = build()
    with pytest.warns(UserWarning, match="holds fixed.*redraw=True") as caught:
        advance(4)
    assert len(caught) == 1 and len(set(seen)) == 5 and "torch_spiral" not in caught[0].filename
    (fit, opt, seen, advance), (twin, other, _, follow) = build(redraw=True), build(redraw=True)
    advance(4)
    assert len(set(seen)) == 20
    twin.model.load_state_dict(fit.model.state_dict())
    other.load_state_dict(opt.state_dict())
    advance(2), follow(2)
    assert_identical(twin.weights(), fit.weights())


def test_redrawn_dropout_regularises_as_its_expectation_does():
    X, y = torch.randn(40, 30).double(), torch.randn(40).double()
    ridge = torch.linalg.solve(X.T @ X + X.square().sum(0).diag(), X.T @ y)
    distances = []
    for redraw in (False, True):
        w, total = torch.zeros(30, dtype=torch.float64, requires_grad=True), 0
        opt = SPIRAL([w], [(X, y)], redraw=redraw)
        for _ in range(200):
            opt.step(lambda b, w=w: F.mse_loss(F.dropout(b[0], 0.5) @ w, b[1]))
            total = total + w.detach() / 200
        distances.append((total - ridge).norm())
    assert distances[1] < distances[0] / 3


class Shifted(data.Dataset):
    shift = 1.0

    def __len__(self):
        return 4

    def __getitem__(self, index):
        return torch.tensor(self.shift + getattr(self, "extra", 0.0))


def set_extra(worker):
    data.get_worker_info().dataset.extra = 10.0


@pytest.mark.filterwarnings("ignore:.*(worker|fork)")
def test_workers_see_their_own_data_set_as_it_is_now():
    w, dataset = torch.zeros((), requires_grad=True), Shifted()
    opt = SPIRAL([w], DataLoader(dataset, 2, num_workers=1, worker_init_fn=set_extra))
    for dataset.shift in (1.0, 5.0):
        opt.solve(lambda batch: (w - batch).square(), progress=False)
        assert w.item() == pytest.approx(10 + dataset.shift)


class Batches(data.BatchSampler):
    pass


class Half(data.Sampler):
    def __iter__(self):
        return iter(torch.randperm(70)[:35].tolist())


def test_samplers_are_judged_by_what_they_draw():
    fit = Fit()
    rows, weighted = fit.loader.dataset, data.WeightedRandomSampler(torch.rand(70), 70)
    for sampler in (weighted, data.RandomSampler(rows, num_samples=20), Half()):
        for kind in (data.BatchSampler, Batches):
            with pytest.raises(ValueError, match="one draw for ever"):
                SPIRAL(fit.groups(), DataLoader(rows, batch_sampler=kind(sampler, 16, False)))
    whole = Batches(data.WeightedRandomSampler(torch.rand(70), 70, replacement=False), 16, True)
    SPIRAL(fit.groups(), DataLoader(rows, batch_sampler=whole)).solve(fit.loss, progress=False)
    fit.assert_solved()


def test_solve_fires_global_hooks():
    fit, calls = Fit(), []
    with register_optimizer_step_post_hook(lambda *_: calls.append(1)):
        result = fit.optimizer().solve(fit.loss, progress=False)
    assert len(calls) == result.iterations > 0


@pytest.mark.filterwarnings("ignore:torch.distributed is", "ignore::FutureWarning")
@pytest.mark.cpu("the simulated device has no streams")
def test_distributed_checkpoints_resume_bit_for_bit(tmp_path):
    fit, twin = Fit(), Fit()
    opt, other = fit.optimizer(), twin.optimizer()
    fit.iterate(opt, times=4)
    dcp.save({"opt": get_optimizer_state_dict(fit.model, opt)}, checkpoint_id=tmp_path)
    loaded = {"opt": get_optimizer_state_dict(twin.model, other)}
    dcp.load(loaded, checkpoint_id=tmp_path)
    set_optimizer_state_dict(twin.model, other, loaded["opt"])
    twin.model.load_state_dict(fit.model.state_dict())
    fit.iterate(opt, times=2), twin.iterate(other, times=2)
    assert_identical((twin.weights(), other.state_dict()), (fit.weights(), opt.state_dict()))


def test_numpy_numbers_do_not_reach_a_checkpoint():
    fit = Fit()
    fit.iterate(opt := fit.optimizer(weight_decay=np.float64(0.1), lr=np.float32(1)))
    torch.save(opt.state_dict(), file := io.BytesIO())
    opt.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    assert type(opt.param_groups[0]["weight_decay"]) is float


@pytest.mark.parametrize("way", WAYS)
def test_float32_and_float64_may_be_mixed(way):
    fit = Fit()
    weight, bias = fit.model.weight, torch.nn.Parameter(torch.zeros(1))
    groups = [fit.groups()[0], {"params": [bias]}]
    opt = SPIRAL(groups, None if way == "plain" else fit.loader)
    loss = lambda b: F.mse_loss(b[0] @ weight[0] + bias, b[1]) / 2  # noqa: E731
    fit.iterate(opt, way, 12, loss)
    assert opt.last.passes < 25
    closure = backward_closure(loss, (fit.X, fit.y)) if way == "plain" else loss
    assert opt.solve(closure, progress=False).status == "converged"
    assert (weight.dtype, bias.dtype) == (torch.float64, torch.float32)
    fit.model.bias.detach().copy_(bias.detach())
    fit.assert_solved(1e-5)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.cpu("it uses the autocast of the CPU")
def test_coarse_rounding_is_not_blamed_on_a_kink(seed):
    torch.manual_seed(seed)
    X, model = torch.randn(500, 20), torch.nn.Linear(20, 3)
    y = (X[:, :3] + torch.randn(500, 3)).argmax(1)

    def loss(batch):
        with torch.autocast("cpu", torch.bfloat16):
            return F.cross_entropy(model(batch[0]).float(), batch[1])

    with pytest.warns(ConvergenceWarning, match="autocast or TF32"):
        SPIRAL(model.parameters(), [(X, y)]).solve(loss, progress=False)


@pytest.mark.parametrize("linear", [False, True])
def test_two_threads_give_the_same_solution(two_threads, linear):
    X = torch.randn(4000, 40).double()
    y, w = X[:, 0] + torch.randn(4000), torch.zeros(40, dtype=torch.float64, requires_grad=True)
    opt = SPIRAL([w], LinearModel(X, y, w, loss="squared") if linear else [(X, y)])
    opt.solve(None if linear else lambda b: F.mse_loss(b[0] @ w, b[1]), progress=False)
    np.testing.assert_allclose(w.detach(), np.linalg.lstsq(X, y, rcond=None)[0], atol=1e-7)
    assert torch.get_num_threads() == 2


FITS = """
import concurrent.futures, os, numba.core.caching, torch, torch_spiral as s
numba.core.caching.CacheImpl._locator_classes = []  # as when no folder is writable
torch.set_num_threads(2)
from torch_spiral._linear.compiled import grams
import numpy as np
def gather(_=None):
    part = np.zeros((2000, 2))
    for _ in range(50):
        grams.gather(np.ones((2000, 2)), 0, 1, np.arange(2), np.ones(2000), part)
    return int(part.sum())
assert list(concurrent.futures.ThreadPoolExecutor(4).map(gather, range(4))) == [4000] * 4
if not (child := os.fork()):
    os._exit(gather() != 4000)
assert os.waitpid(child, 0)[1] == 0
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="it forks")
@pytest.mark.parametrize("layer", ["default", "workqueue"])
@pytest.mark.slow
def test_compiled_loops_need_no_cache_and_survive_threads_and_forks(layer):
    environment = {**os.environ, "NUMBA_THREADING_LAYER": layer}
    subprocess.run([sys.executable, "-c", FITS], env=environment, check=True, timeout=120)
