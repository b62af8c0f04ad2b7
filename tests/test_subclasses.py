"""What a user's subclass of a built-in class overrides is obeyed."""

from unittest import mock

import numpy as np
import pytest
import scipy.optimize
import torch
from torch.utils.data import DataLoader

from torch_spiral import SPIRAL, BlockSampler, LinearModel, directions, kernels, prox
from torch_spiral._core.penalty import Penalty

from .problems import PAPER, STRENGTH, Fit, minimise
from .raw_data import OwnL1
from .test_kernels import Stretched


class StretchedEuclidean(Stretched, kernels.Euclidean):
    pass


@pytest.mark.parametrize("linear", [False, True], ids=["closure", "linear"])
@pytest.mark.parametrize(
    "options", [{"direction": directions.NoDirection()}, PAPER], ids=["default", "paper"]
)
def test_a_kernel_takes_the_steps_that_its_own_methods_define(linear, options):
    weights = []
    for kernel in (StretchedEuclidean(), Stretched(), kernels.Euclidean()):
        fit = Fit()
        model = LinearModel(fit.X, fit.y, *fit.model.parameters(), loss="squared")
        data = model if linear else fit.loader
        opt = SPIRAL(fit.groups(), data, kernel=kernel, lipschitz=20.0, **options)
        opt.step(None if linear else fit.loss)
        weights.append((*fit.weights().tolist(), opt.last.gap))
    assert weights[0] == weights[1] != pytest.approx(weights[2])


def test_a_redefined_kernel_is_not_mixed_as_if_it_were_its_base():
    for listed in ([StretchedEuclidean()] * 5, [kernels.Quartic()] * 4 + [StretchedEuclidean()]):
        with pytest.raises(TypeError, match="StretchedEuclidean does not provide"):
            Fit().optimizer(kernel=listed)


class Shifted(prox.L1):
    def value(self, x):
        return super().value(x - 1)

    def prox(self, x, step):
        return 1 + super().prox(x - 1, step)


@pytest.mark.parametrize("kernel", [None, kernels.Quartic()], ids=["plain", "quartic"])
@pytest.mark.parametrize("options", [{}, PAPER], ids=["default", "paper"])
def test_a_shifted_l1_is_not_homogeneous(kernel, options):
    target = torch.tensor([-2.0, 1.2, 4.0], dtype=torch.float64)
    x, result = minimise(
        lambda x: (x - target).square().sum() / 2,
        np.zeros(3),
        regularizer=Shifted(0.5),
        kernel=kernel,
        **options,
    )
    assert result.status == "converged"
    np.testing.assert_allclose(x, [-1.5, 1, 3.5], atol=1e-6)


def test_a_subclass_keeps_the_traits_that_still_hold_and_loses_the_others():
    class Watched(prox.TopK):
        def prox(self, x, step):
            return super().prox(x, step)

    class Hard(prox.L1):
        def prox(self, x, step):
            return prox.L0(1.0).prox(x - 1, step) + 1

    w = torch.zeros(200, requires_grad=True)
    SPIRAL([w], regularizer=Watched(2), kernel=kernels.Quartic())
    with pytest.raises(ValueError, match="Hard has no exact prox"):
        SPIRAL([w], regularizer=Hard(1.0), kernel=kernels.Quartic())


def test_a_subclass_that_leaves_g_alone_keeps_the_face_and_a_users_own_may_declare_one():
    class Named(prox.L1):
        pass

    class Described(OwnL1):
        convex = True

        def face_gradient(self, x, subgradient):
            return x != 0, self.strength * x.sign()

        def clip_to_face(self, y, x):
            y.masked_fill_(x * y < 0, 0)

    passes, calls = {}, {}
    for kind in (prox.L1, Named, Described, OwnL1):
        fit = Fit("logistic")
        groups = fit.groups()
        groups[0]["regularizer"] = kind(STRENGTH)
        with mock.patch.object(Penalty, "prox", autospec=True, side_effect=Penalty.prox) as counted:
            passes[kind] = SPIRAL(groups, fit.loader).solve(fit.loss, progress=False).passes
        calls[kind] = counted.call_count
        fit.assert_solved()
    assert passes[prox.L1] == passes[Named] == passes[Described]
    assert max(calls[prox.L1], calls[Named], calls[Described]) < calls[OwnL1] / 3


def test_a_direction_may_spend_passes():
    class Secant(directions.Direction):
        def propose(self, point):
            nearby = yield point.z + 1e-3
            return -1e-3 * point.gradient / (nearby.gradient - point.gradient)

    x = torch.zeros(3, dtype=torch.float64, requires_grad=True)
    opt = SPIRAL([x], [None], direction=Secant())
    opt.step(lambda _: (torch.tensor([1, 10, 100]) * (x - 2).square()).sum())
    assert x.tolist() == pytest.approx([2, 2, 2]) and opt.last.passes == 3


class Modulus:
    def value(self, x):
        return 0.5 * x.abs().sum()

    def prox(self, x, step):
        return x.sgn() * (x.abs() - 0.5 * step).clamp(min=0)


@pytest.mark.parametrize("base", [object, prox.Regularizer])
def test_a_users_regularizer_takes_complex_parameters(base):
    target = torch.tensor([3 + 4j, 0.1j], dtype=torch.complex128)
    z, result = minimise(
        lambda z: (z - target).abs().square().sum() / 2,
        [1.0, 1.0],
        dtype=torch.complex128,
        regularizer=type("Own", (Modulus, base), {})(),
    )
    assert result.status == "converged" and z[1] == 0
    assert z[0].item() == pytest.approx(0.9 * (3 + 4j))


def test_a_subclass_of_newton_may_propose():
    class Knowing(directions.Newton):
        def propose(self, point):
            return 1 - point.z

    x = torch.tensor([0.5, 0.7], dtype=torch.float64, requires_grad=True)
    opt = SPIRAL([x], [None], direction=Knowing())
    opt.step(lambda _: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2)
    assert scipy.optimize.rosen(x.numpy(force=True)) < 1e-28


def test_a_block_sampler_may_choose_other_blocks():
    class Even(BlockSampler):
        def __iter__(self):
            return ([i for i in block if i % 2 == 0] for block in self.blocks)

    fit = Fit()
    opt = SPIRAL(fit.groups(), DataLoader(fit.loader.dataset, batch_sampler=Even(70, 16)))
    assert opt.step(fit.loss).item() == pytest.approx(fit.loss((fit.X[::2], fit.y[::2])).item())
