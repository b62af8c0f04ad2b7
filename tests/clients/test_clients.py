"""Scripts for `torch.optim.LBFGS` inside real packages. Ours must end at least as low."""

import itertools
import math
import os
import subprocess
import sys
from unittest import mock

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch.utils.data import DataLoader, TensorDataset

from torch_spiral import SPIRAL
from torch_spiral.compat import LBFGS

from .. import loopback
from ..problems import Fit, iterate
from ..test_package import ROOT

os.environ["DDE_BACKEND"] = "pytorch"
pytestmark = pytest.mark.filterwarnings("ignore", "error:::torch_spiral")
X = torch.linspace(-2, 2, 64)[:, None]
Y = (2 * X).sin()


def network():
    return torch.nn.Sequential(torch.nn.Linear(1, 16), torch.nn.Tanh(), torch.nn.Linear(16, 1))


def deepxde(kind):
    import deepxde as dde

    dde.config.set_random_seed(0)
    line = dde.geometry.Interval(-1, 1)
    ends = dde.icbc.DirichletBC(line, lambda x: 0, lambda x, on_boundary: on_boundary)
    equation = lambda x, u: dde.grad.hessian(u, x) + math.pi**2 * torch.sin(math.pi * x)  # noqa: E731
    net = dde.nn.FNN([1, 20, 20, 1], "tanh", "Glorot uniform")
    model = dde.Model(dde.data.PDE(line, equation, ends, 32, 2), net)
    dde.optimizers.set_LBFGS_options(maxiter=600)
    with mock.patch("torch.optim.LBFGS", kind):
        model.compile("L-BFGS")
    return sum(model.train()[0].loss_train[-1])


def neurodiffeq(kind):
    from neurodiffeq import diff
    from neurodiffeq.conditions import IVP
    from neurodiffeq.generators import Generator1D
    from neurodiffeq.solvers import Solver1D

    net, points = network().double(), Generator1D(32, 0.0, 2.0, "equally-spaced")
    solver = Solver1D(
        lambda u, t: [diff(u, t) + u],
        [IVP(0.0, 1.0)],
        nets=[net],
        optimizer=kind(net.parameters()),
        train_generator=points,
        valid_generator=points,
    )
    solver.fit(10, tqdm_file=None)
    return solver.metrics_history["valid_loss"][-1]


def skorch(kind):
    from skorch import NeuralNetRegressor

    settings = {"lr": 1.0, "batch_size": -1, "train_split": None, "verbose": 0}
    net = NeuralNetRegressor(network(), optimizer=kind, max_epochs=10, **settings)
    return np.square(net.fit(X, Y).predict(X) - Y.numpy()).mean()


def process(inputs, targets):
    """A Gaussian process, and its loss."""
    import gpytorch as gp

    class Process(gp.models.ExactGP):
        def __init__(self):
            super().__init__(inputs, targets, gp.likelihoods.GaussianLikelihood())
            self.kernel = gp.kernels.ScaleKernel(gp.kernels.RBFKernel(ard_num_dims=inputs.shape[1]))

        def forward(self, x):
            return gp.distributions.MultivariateNormal(torch.zeros(len(x)).to(x), self.kernel(x))

    model = Process().to(inputs)
    evidence = gp.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    return model, lambda: -evidence(model(inputs), targets)


def gpytorch(kind):
    model, loss = process(X.double(), (Y[:, 0] + 0.1 * torch.randn(64)).double())
    return drive(kind(model.parameters(), line_search_fn="strong_wolfe"), loss, 2)


def test_gpytorch_in_float32_raises_no_more_often_than_with_torchs_class():
    from linear_operator.utils.errors import NanError, NotPSDError

    failures = {LBFGS: 0, torch.optim.LBFGS: 0}
    for seed, kind in itertools.product(range(40), failures):
        torch.manual_seed(seed)
        inputs = torch.rand(100, 3)
        model, loss = process(inputs, (6 * inputs[:, 0]).sin() + 0.01 * torch.randn(100))
        try:
            assert drive(kind(model.parameters(), line_search_fn="strong_wolfe"), loss, 10) < -2
        except (NanError, NotPSDError):
            failures[kind] += 1
    assert failures[LBFGS] <= failures[torch.optim.LBFGS]


def pyro(kind):
    import pyro
    from pyro import distributions
    from pyro.infer import Trace_ELBO, autoguide

    def model():
        slope = pyro.sample("slope", distributions.Normal(0, 1))
        spread = pyro.sample("spread", distributions.LogNormal(0, 1))
        pyro.sample("y", distributions.Normal(slope * X, spread).to_event(2), obs=Y)

    pyro.clear_param_store()
    (guide := autoguide.AutoDelta(model))()
    return drive(
        kind(guide.parameters()), lambda: Trace_ELBO().differentiable_loss(model, guide), 2
    )


def accelerate(kind):
    from accelerate import Accelerator

    accelerator, model = Accelerator(cpu=True), network()
    model, opt = accelerator.prepare(model, kind(model.parameters()))
    return drive(opt, lambda: F.mse_loss(model(X), Y), 10, accelerator.backward)


def lightning(kind):
    import lightning.pytorch as L

    from ..lightning.test_callback import run

    class Module(L.LightningModule):
        def __init__(self):
            super().__init__()
            self.net = network()

        def training_step(self, batch):
            return F.mse_loss(self.net(batch[0]), batch[1])

        def configure_optimizers(self):
            return kind(self.parameters())

    run(module := Module(), loader=DataLoader(TensorDataset(X, Y), 64), max_epochs=10)
    return module.training_step((X, Y)).item()


def drive(opt, loss, steps, backward=torch.Tensor.backward):
    def closure():
        opt.zero_grad()
        backward(value := loss())
        return value

    for _ in range(steps):
        opt.step(closure)
    return loss().item()


@pytest.mark.parametrize(
    "script", [deepxde, neurodiffeq, skorch, gpytorch, pyro, accelerate, lightning]
)
def test_it_ends_at_least_as_low(script):
    if script is neurodiffeq:
        import neurodiffeq as _  # noqa: F401  (it sets the default dtype, before the seed)
    losses = []
    try:
        for kind in (LBFGS, torch.optim.LBFGS):
            torch.manual_seed(0)
            losses.append(float(script(kind)))
    finally:
        torch.set_default_dtype(torch.float32)
        torch.set_default_device(None)
    print(script.__name__, losses)
    assert losses[0] <= losses[1] + 1e-6 * abs(losses[1])


def test_the_two_line_loop_under_accelerate():
    from accelerate import Accelerator

    fit, accelerator = Fit(), Accelerator(cpu=True)
    opt = SPIRAL(fit.groups(), accelerator.prepare(fit.loader))
    fit.model, opt = accelerator.prepare(fit.model, opt)
    for _ in range(25):
        iterate(opt, "loop", fit.loss, backward=accelerator.backward)
    fit.assert_solved()
    accelerator.gradient_accumulation_steps = 2
    with pytest.raises(ValueError, match="gradient_accumulation_steps=1"):
        opt.batches()
    accelerator.gradient_accumulation_steps = 1


def the_loop_on_a_rank():
    from accelerate import Accelerator

    fit, accelerator = Fit(), Accelerator(cpu=True)
    assert accelerator.num_processes == 2
    opt, model = SPIRAL(fit.groups(), accelerator.prepare(fit.loader)), fit.model
    fit.model, opt = accelerator.prepare(model, opt)
    for _ in range(25):
        iterate(opt, "loop", fit.loss, backward=accelerator.backward)
    fit.assert_solved()


def test_the_two_line_loop_under_accelerate_on_two_processes():
    code = f"import accelerate, {__name__} as t; accelerate.debug_launcher(t.the_loop_on_a_rank)"
    environment = {**os.environ, "GLOO_SOCKET_IFNAME": loopback.interface()}
    subprocess.run([sys.executable, "-c", code], cwd=ROOT, env=environment, check=True, timeout=120)


def test_accelerates_shards_hold_each_sample_once():
    from accelerate.data_loader import prepare_data_loader

    from torch_spiral import BlockSampler

    shards = [
        prepare_data_loader(DataLoader(range(23), 4, shuffle=True), None, 3, rank).base_dataloader
        for rank in range(3)
    ]
    assert sorted(i for s in shards for block in BlockSampler(s) for i in block) == list(range(23))


def test_lightnings_command_line_takes_the_callbacks_options():
    from lightning.pytorch.cli import LightningCLI

    from .module import Line

    rule = {"class_path": "torch_spiral.prox.L1", "init_args": {"strength": 0.1}}
    options = {"regularizer": rule, "tol": 1e-5, "weight_decay": 0.5, "sweep": "cyclic"}
    callback = {"class_path": "torch_spiral.lightning.SPIRALCallback", "init_args": options}
    trainer = {"callbacks": [callback], "logger": False, "enable_checkpointing": False}
    with mock.patch.object(sys, "argv", ["fit"]):
        cli = LightningCLI(Line, None, None, args={"trainer": trainer}, run=False)
    cli.trainer.fit(cli.model, DataLoader(torch.ones(4), 2))
    assert cli.model.w.item() == pytest.approx(0.9 / 1.5, rel=1e-4)
