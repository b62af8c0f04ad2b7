"""Each feature on the device that `--device` names, judged by the same solve on the CPU."""

import contextlib
import copy
import datetime
import math
import os
import subprocess
import sys
from pathlib import Path
from unittest import mock

import pytest
import torch
import torch.distributed as dist
import torch.nn.functional as F
from torch.utils import backend_registration
from torch.utils.data import DataLoader, TensorDataset

from torch_spiral import SPIRAL, SPIRALW, LinearModel, compat, directions, kernels, prox

from .. import loopback
from ..problems import PAPER, backward_closure, iterate

pytestmark = pytest.mark.filterwarnings("ignore::torch_spiral.ConvergenceWarning")
REGULARIZERS = [
    None,
    prox.L1(0.05),
    prox.L1(torch.linspace(0, 0.1, 4, device="cpu")),
    prox.Box(-0.2, torch.full((4,), 0.5, device="cpu")),
    prox.GroupL1(0.1),
    prox.SparseGroupL1(0.02, 0.1, dim=0),
    prox.L2Ball(),
    prox.L1Ball(),
    prox.Simplex(dim=1),
    prox.MCP(0.05),
    prox.Lp(0.01),
    prox.TopK(3),
    prox.Nuclear(0.05),
]
OPTIONS = {
    "paper": {"lipschitz": 20.0, **PAPER},
    "adaptive": {"kernel": kernels.Quartic(), **PAPER},
    "diagonal": {"kernel": kernels.Diagonal(torch.linspace(1, 2, 12, device="cpu"))},
    "broyden": {"direction": directions.Broyden(), "sweep": "random"},
    "newton": {"direction": directions.Newton()},
    "full memory": {"direction": directions.SelfScaledBroyden(), "weight_decay": 0.01},
}


@pytest.fixture(autouse=True)
def simulator(device, request):
    """Without float64, as on MPS."""
    if device == "cpu" and request.function is not test_all_of_these_on_the_simulated_device:
        pytest.skip("it would compare the CPU with itself")
    if device != "simulated":
        return None
    from .simulated import Device

    Device.has_float64 = False
    return Device


class Problem:
    def __init__(self, device, rows=256, batch=128):
        generator = torch.Generator("cpu").manual_seed(0)
        X, noise = (torch.randn(rows, n, generator=generator, device="cpu") for n in (12, 1))
        X = X * torch.logspace(0, -1, 12, device="cpu") + noise / 10
        self.X, self.y = X.to(device), (X[:, :3].sum(1) + X[:, 5].sin()).to(device)
        self.w = torch.zeros(3, 4, device=device, requires_grad=True)
        self.batches = list(zip(self.X.split(batch), self.y.split(batch), strict=True))

    def loss(self, batch):
        return (batch[0] @ self.w.flatten() - batch[1]).square() / 2

    def solve(self, data=None, passes=30, **options):
        opt = SPIRAL([self.w], data or self.batches, **options)
        return opt.solve(self.loss, max_passes=passes, progress=False)


def assert_as_on_the_cpu(device, solve):
    there, here = solve(Problem(device)), solve(Problem("cpu"))
    assert there.objective == pytest.approx(here.objective, rel=1e-3)


@pytest.mark.parametrize("regularizer", REGULARIZERS, ids=repr)
def test_regularizers(device, regularizer):
    assert_as_on_the_cpu(device, lambda p: p.solve(regularizer=regularizer))


@pytest.mark.parametrize("name", OPTIONS)
def test_options(device, name):
    assert_as_on_the_cpu(device, lambda p: p.solve(regularizer=prox.L1(0.05), **OPTIONS[name]))


@pytest.mark.parametrize("regularizer", [prox.L1(0.05)], ids=repr)
def test_under_a_default_device_with_a_shuffled_loader_and_many_blocks(device, regularizer):
    def solve(p):
        with torch.device(p.w.device):
            loader = DataLoader(TensorDataset(p.X, p.y), 8, shuffle=True)
            return p.solve(loader, 12, regularizer=regularizer)

    assert_as_on_the_cpu(device, solve)


def test_coefficients_on_the_device(device):
    def solve(p):
        return p.solve(regularizer=prox.Box(torch.zeros(4).to(p.w.device), 0.5))

    assert_as_on_the_cpu(device, solve)


def test_raw_units_and_their_thorough_check(device):
    def solve(p):
        p.X.mul_(torch.logspace(0, 5, 12).to(p.X))
        return p.solve(passes=80, regularizer=prox.L1(0.05))

    assert_as_on_the_cpu(device, solve)


@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_a_linear_model(device, loss):
    def solve(p):
        w, y = torch.zeros(12, device=p.w.device, requires_grad=True), p.y.cpu().double().numpy()
        problem = LinearModel(p.X, y if loss == "squared" else y > 0, w, loss=loss)
        strength = problem.critical_strength() / 10
        return SPIRAL([w], problem, regularizer=prox.L1(strength)).solve(progress=False)

    assert_as_on_the_cpu(device, solve)


def test_a_checkpoint_of_the_cpu_goes_on_in_the_open_loop(device):
    here, there = Problem("cpu"), Problem(device)
    first, second = (SPIRAL([p.w], p.batches, regularizer=prox.L1(0.05)) for p in (here, there))
    for _ in range(3):
        first.step(here.loss)
    there.w.detach().copy_(here.w.detach())
    second.load_state_dict(copy.deepcopy(first.state_dict()))
    for p, opt in ((here, first), (there, second)):
        iterate(opt, "loop", lambda batch, p=p: p.loss(batch).mean())
    torch.testing.assert_close(there.w.detach().cpu(), here.w.detach())
    first.load_state_dict(second.state_dict())


def test_the_drop_in_with_dropout(device):
    p = Problem(device)
    opt = compat.LBFGS([p.w])
    closure = backward_closure(lambda: p.loss((F.dropout(p.X, 0.01), p.y)).mean())
    assert opt.step(closure) > 10 * opt.step(closure) and p.w.grad.device == p.w.device


@pytest.mark.parametrize(
    "regularizer", [*REGULARIZERS[:2], prox.Box(-0.2, 0.5), *REGULARIZERS[4:11]], ids=repr
)
@pytest.mark.parametrize(("way", "batch"), [("closure", 256), ("loop", 32)])
def test_an_iteration_waits_for_the_device_a_few_times_whatever_the_batches(
    simulator, device, regularizer, way, batch
):
    if simulator is None:
        pytest.skip("only the simulated device counts")
    p, waits = Problem(device, batch=batch), []
    opt = SPIRAL([p.w], p.batches, regularizer=regularizer)
    while not opt.last or opt.last.residual > 1e-3:
        before = simulator.waits
        iterate(opt, way, lambda batch: p.loss(batch).mean())
        waits.append(simulator.waits - before - 3 * opt.last.backtracks)
    assert 0 < max(waits[1:]) <= 8  # the first iteration also sets the run up


@pytest.mark.parametrize("regularizer", [None, prox.GroupL1(0.01)], ids=repr)
@pytest.mark.parametrize("way", ["loop", "bare"])
def test_sweeps_wait_twice_a_step_and_end_as_on_the_cpu(simulator, device, regularizer, way):
    losses = []
    for p in (Problem("cpu", batch=8), Problem(device, batch=8)):
        inner = torch.eye(12, device="cpu").to(p.X).requires_grad_()
        opt = SPIRAL([inner, p.w], p.batches if way == "loop" else None, regularizer=regularizer)
        for _ in range(3):
            before = simulator and simulator.waits
            for x, y in opt.batches() if way == "loop" else p.batches:
                opt.zero_grad()
                (loss := p.loss(((x @ inner).tanh(), y)).mean()).backward()
                opt.step(loss=loss if way == "loop" else None)
        most = 2.4 * 32 + 2 * bool(regularizer)  # at step 64 each bucket reads its slopes
        assert not (simulator and p.w.device.type == device) or simulator.waits - before <= most
        losses.append(p.loss(((p.X @ inner).tanh(), p.y)).mean().item())
    assert losses[1] == pytest.approx(losses[0], rel=0.2)


@pytest.mark.parametrize(
    "regularizer",
    [
        prox.GroupL1(0.01) + prox.NonNegative(),
        prox.L1Ball(2.0, dim=0),
        prox.TotalVariation(0.01, (0, 1), low=0, isotropic=True),
    ],
    ids=repr,
)
def test_proximal_sweeps_with_a_prior_end_as_on_the_cpu(device, regularizer):
    rows, ends = torch.randn(16, 20, 64, device="cpu"), []
    for place in ("cpu", device):
        w = torch.zeros(8, 8, device=place, requires_grad=True)
        prior = lambda w=w: w.diff().square().sum() / 100  # noqa: E731
        opt = SPIRAL([w], list(rows.to(place)), regularizer=regularizer, prior=prior)
        for _ in range(2):
            opt.step(lambda A, w=w: (A @ w.flatten() - A[:, :20].sum(1)).square().mean())
        assert opt.last.passes > 3.5
        ends.append(w.detach().cpu())
    torch.testing.assert_close(*ends, atol=0.02, rtol=0)


@pytest.mark.parametrize(("regularizer", "first"), [(prox.L1(1e-3), "cpu"), (None, None)], ids=str)
def test_spiralw_seldom_waits_and_ends_as_on_the_cpu(simulator, device, regularizer, first):
    """The matrix lies on the `first` device, if one is named."""
    losses = []
    for p, place in ((Problem("cpu", batch=8), "cpu"), (Problem(device, batch=8), first or device)):
        inner = torch.eye(12, device="cpu", dtype=p.X.dtype).to(place).requires_grad_()
        opt, waited = SPIRALW([inner, p.w], regularizer=regularizer), []
        for x, y in [*p.batches] * (1 if first else 4):
            opt.zero_grad()
            p.loss((x @ inner.to(x.device), y)).mean().backward()
            before = simulator and simulator.waits
            opt.step()
            waited.append(bool(simulator) and simulator.waits > before)
        kept = [x for key, x in opt.state[inner].items() if torch.is_tensor(x) and key != "step"]
        assert kept and all(x.device == inner.device for x in kept)
        losses.append(p.loss((p.X @ inner.to(p.X.device), p.y)).mean().item())
    assert losses[1] == pytest.approx(losses[0], rel=0.05)
    assert first or sum(waited[100:120]) <= 2  # a copy to the CPU is a wait too


@pytest.mark.filterwarnings("ignore:A gradient held NaN")
@pytest.mark.parametrize("regularizer", [None, prox.L1(1e-3)], ids=str)
@pytest.mark.parametrize("rate", [1e-2, None])
def test_the_device_skips_by_itself_and_ends_as_the_cpu(simulator, device, regularizer, rate):
    ends, waited = [], []
    for place in ("cpu", device):
        tensors = [torch.ones(shape, device=place) for shape in ((13, 131), (131, 13), (5,))]
        opt, generator = SPIRALW(tensors, rate, regularizer=regularizer), torch.Generator("cpu")
        for step in range(1, 101):
            for x in tensors:
                x.grad = torch.randn(x.shape, generator=generator, device="cpu").to(place) + x / 9
            before = simulator and simulator.waits
            opt.step()
            waited += [step] * (bool(simulator) and simulator.waits > before)
        ends.append([x.cpu().clone() for x in tensors])
    torch.testing.assert_close(*ends, atol=0.01, rtol=0)
    # A regularizer's slope is read as the steps double.
    assert set(waited) <= ({1, 2, 3, 5, 9, 17, 33, 65, 100} if regularizer else {100})

    tensors[2].grad[0] = math.nan
    kept = [*tensors, *(x for own in opt.state.values() for x in own.values())]
    kept = [x for x in kept if torch.is_tensor(x) and x.ndim]
    kept += [opt.state[tensors[2]]["step"]] if rate else []
    before = [x.clone() for x in kept]
    for _ in range(30):  # among them some that renew the covariances, and the roots
        opt.step()
    assert opt.step_was_skipped and all(map(torch.equal, kept, before))
    tensors[2].grad[0] = 0
    opt.step()
    assert not opt.step_was_skipped and all(x.isfinite().all() for x in kept)


def test_collectives_get_tensors_of_the_device(device, tmp_path):
    def all_reduce(tensor, *args, **kwargs):  # for a world of one
        assert tensor.device.type == device

    with contextlib.ExitStack() as stack:
        stack.enter_context(mock.patch.dict(os.environ, GLOO_SOCKET_IFNAME=loopback.interface()))
        dist.init_process_group("gloo", f"file://{tmp_path}/store", datetime.timedelta(60), 1, 0)
        stack.callback(dist.destroy_process_group)
        reduced = stack.enter_context(mock.patch.object(dist, "all_reduce", wraps=all_reduce))
        stack.enter_context(mock.patch.object(dist, "all_gather_object", None))
        assert_as_on_the_cpu(device, lambda p: solve_on(p, device))
    assert reduced.call_count > 10


def solve_on(p, device):
    return p.solve(process_group=dist.group.WORLD if p.w.device.type == device else None)


@pytest.mark.slow
def test_all_of_these_on_the_simulated_device(device):
    if device != "cpu" or not hasattr(
        backend_registration, "_setup_privateuseone_for_python_backend"
    ):
        pytest.skip("it runs once, and needs a recent torch")
    command = [sys.executable, "-m", "pytest", "-q", __file__, "--device", "simulated"]
    done = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout
